"""Times one search beside its peers: jitted, float32, value and gradient given."""

import argparse
import functools
import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import jaxls
from benchmarks import objectives, timing
from benchmarks.search_peers import FAMILIES, bare, evaluations_only, run_ours

SHAPES = [(1, 10**6), (1024, 8), (65536, 2), (4096, 100)]
GROWTH = [
    ((4096, 8), (40960, 8)),
    ((1024, 100), (1024, 1000)),
    ((1, 10**5), (1, 10**6)),
]
TYPICAL_TURNS = 6  # A loop spreads the fixed cost of a call, as a search does.


class Row(NamedTuple):
    name: str
    fun: Any
    inputs: tuple  # params, direction, value, grad

    @property
    def is_batched(self):
        return self.inputs[0].ndim > 1

    def program(self, contender, repeats=1):
        run = functools.partial(contender, self.fun)
        return timing.compiled(
            jax.vmap(run) if self.is_batched else run, *self.inputs, repeats=repeats
        )

    def share_meeting(self, condition, step):
        """The share of lanes whose step passes, by a fresh evaluation."""
        params, direction, value, grad = self.inputs
        start = jaxls.Point(0.0, value, jnp.sum(grad * direction, -1))
        value, grad = evaluate(self.fun, params + step[..., None] * direction)
        end = jaxls.Point(step, value, jnp.sum(grad * direction, -1))
        return float(jnp.mean(condition(start, end) & (step > 0)))


def evaluate(fun, params):
    once = jax.value_and_grad(fun)
    return jax.jit(jax.vmap(once) if params.ndim > 1 else once)(params)


def downhill(name, fun, params, unit=False):
    value, grad = evaluate(fun, params)
    length = jnp.linalg.norm(grad, axis=-1, keepdims=True) if unit else 1
    return Row(name, fun, (params, -grad / length, value, grad))


def rosenbrock_row(lanes, size, unit=False):
    params = jax.random.normal(jax.random.key(0), (lanes, size)[lanes == 1 :])
    name = f"{lanes} × {size}, {'unit' if unit else '−grad'}"
    return downhill(name, objectives.rosenbrock, params, unit)


def network_row():
    loss, params = objectives.digits_model(hidden=[128])
    flat, unravel = ravel_pytree(params)
    return downhill("network", lambda flat: loss(unravel(flat)), flat)


class Measured(NamedTuple):
    seconds: float
    trials: float
    compile_seconds: float
    temp_bytes: float


def measure(family, row):
    """Races a family on one row, and prints a line for each contender."""
    condition, ours, peers = FAMILIES[family]
    # Only the strong Wolfe searches have a target for compile time.
    repeats = 2 if family == "wolfe" else 1
    searches = {name: run_ours(search) for name, search in ours.items()} | peers
    programs = {name: row.program(c, repeats) for name, c in searches.items()}
    for name, search in ours.items():
        turns = int(programs[name].run()[3].max())
        floor = evaluations_only(turns, search.needs_slope)
        programs[f"{name}'s evaluations"] = row.program(floor)
    programs["bare"] = row.program(bare)

    medians, outputs = timing.race(programs)
    results = {}
    for name, (_, compile_seconds, temp_bytes) in programs.items():
        step, _, _, evals = outputs[name]
        trials = float(evals.mean())
        results[name] = Measured(medians[name], trials, compile_seconds, temp_bytes)
        timing.print_row(
            row.name,
            name,
            1e3 * medians[name],
            f"{row.share_meeting(condition, step):.3%}" if name in searches else "",
            trials,
            int(evals.max()),
            compile_seconds,
            temp_bytes / 1e6,
        )
    return results


def compare(family, rows):
    """Prints one family's table, and our ratios to its peers."""
    _, ours, peers = FAMILIES[family]
    timing.print_header(
        family, "search", "ms", "reached", "trials", "most", "compile s", "temp MB"
    )
    table = {row.name: measure(family, row) for row in rows}
    batched = [row.name for row in rows if row.is_batched]
    for name in ours:
        for contender in (name, f"{name}'s evaluations"):
            print(f"\n{contender}:")
            print_speed(table, contender, peers, batched)
            if contender == name:
                print_costs(table, name)


def print_speed(table, name, peers, batched):
    def lead_over(rivals):
        return {
            row: min(results[r].seconds for r in rivals) / results[name].seconds
            for row, results in table.items()
        }

    for peer in peers:
        mean = statistics.geometric_mean(lead_over([peer]).values())
        print(f"  {mean:.2f}× as fast as {peer}, geometric mean of all rows")
    lead = lead_over(peers)
    mean = statistics.geometric_mean(lead[row] for row in batched)
    print(f"  {mean:.2f}× the fastest peer, geometric mean of the batched rows")
    worst = min(lead, key=lead.get)
    print(f"  {lead[worst]:.2f}× the fastest peer in the worst row, {worst}")


def print_costs(table, name):
    network = table["network"]
    cost = network[name].seconds / network[name].trials / network["bare"].seconds
    print(f"  a network trial costs {cost:.2f} bare evaluations")
    if "optax" not in network:
        return
    for field, label in {
        "compile_seconds": "compile time",
        "temp_bytes": "memory",
    }.items():
        share = {
            row: getattr(results[name], field) / getattr(results["optax"], field)
            for row, results in table.items()
        }
        worst = max(share, key=share.get)
        print(f"  {share[worst]:.2f}× optax's {label} in the worst row, {worst}")


def growth():
    """Prints how time and memory grow with ten times the lanes or the parameters."""
    timing.print_header("from", "to", "program", "time a turn", "temp memory")
    search = FAMILIES["wolfe"][1]["MoreThuente"]
    contenders = {
        "MoreThuente": run_ours(search),
        f"{TYPICAL_TURNS} evaluations": evaluations_only(TYPICAL_TURNS, True),
        "bare": bare,
    }
    for shapes in GROWTH:
        rows = [rosenbrock_row(*shape) for shape in shapes]
        programs = {
            (n, r.name): r.program(c) for n, c in contenders.items() for r in rows
        }
        medians, outputs = timing.race(programs)
        for name in contenders:
            small, large = ((name, row.name) for row in rows)
            turns = float(outputs[large][3].max() / outputs[small][3].max())
            timing.print_row(
                *(row.name for row in rows),
                name,
                medians[large] / medians[small] / turns,
                programs[large].temp_bytes / programs[small].temp_bytes,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[*FAMILIES, "growth"], help="run one part")
    only = parser.parse_args().only
    timing.print_versions("optax", "jaxopt")
    rows = [rosenbrock_row(*shape, unit) for shape in SHAPES for unit in (False, True)]
    rows.append(network_row())
    for family in FAMILIES:
        if only in (None, family):
            compare(family, rows)
    if only in (None, "growth"):
        growth()


if __name__ == "__main__":
    main()
