"""Times one search beside its peers: jitted, float32, start value and gradient given."""

import argparse
import functools
import statistics
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import jaxls
from benchmarks import objectives, timing
from benchmarks.search_peers import FAMILIES, bare

SHAPES = [(1, 10**6), (1024, 8), (65536, 2), (4096, 100)]
GROWTH = [
    ((4096, 8), (40960, 8)),
    ((1024, 100), (1024, 1000)),
    ((1, 10**5), (1, 10**6)),
]


class Row(NamedTuple):
    name: str
    fun: Any
    inputs: tuple  # params, direction, value, grad

    @property
    def is_batched(self):
        return self.inputs[0].ndim > 1

    def program(self, contender):
        run = functools.partial(contender, self.fun)
        return timing.compiled(
            jax.vmap(run) if self.is_batched else run, *self.inputs, repeats=2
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


def compare(family, rows):
    """Prints one family's table, and our ratios to its peers."""
    condition, ours, peers = FAMILIES[family]
    timing.print_header(
        family, "search", "ms", "reached", "trials", "most", "compile s", "temp MB"
    )
    medians, trials = {}, {}
    for row in rows:
        programs = {
            n: row.program(c) for n, c in {**ours, **peers, "bare": bare}.items()
        }
        medians[row.name], outputs = timing.race(programs)
        for name, program in programs.items():
            step, _, _, evals = outputs[name]
            trials[row.name, name] = float(evals.mean())
            timing.print_row(
                row.name,
                name,
                1e3 * medians[row.name][name],
                "" if name == "bare" else f"{row.share_meeting(condition, step):.2%}",
                trials[row.name, name],
                int(evals.max()),
                program.compile_seconds,
                program.temp_bytes / 1e6,
            )

    batched = [row.name for row in rows if row.is_batched]
    for name in ours:
        print(f"\n{name}:")
        for peer in peers:
            mean = statistics.geometric_mean(
                t[peer] / t[name] for t in medians.values()
            )
            print(f"  {mean:.2f}× {peer}, geometric mean of all rows")
        lead = {row: min(t[p] for p in peers) / t[name] for row, t in medians.items()}
        mean = statistics.geometric_mean(lead[row] for row in batched)
        print(f"  {mean:.2f}× the fastest peer, geometric mean of the batched rows")
        print(
            f"  {min(lead.values()):.2f}× in the worst row, {min(lead, key=lead.get)}"
        )
        cost = medians["network"][name] / trials["network", name]
        print(
            f"  a network trial costs {cost / medians['network']['bare']:.2f} bare ones"
        )


def growth():
    """Prints how time and memory grow with ten times the lanes or the parameters."""
    timing.print_header("from", "to", "program", "time a turn", "temp memory")
    contenders = {"MoreThuente": FAMILIES["wolfe"][1]["MoreThuente"], "bare": bare}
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
