"""Times `minimize` beside its peers, to the same gradient tolerance, in float32."""

import argparse
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jaxls
from benchmarks import objectives, timing
from benchmarks.minimize_peers import OURS, PEERS, optax_loop, scipy_lbfgsb

GTOL = 1e-4
LANES, SCIPY_LANES = 10_000, 100  # SciPy solves a sample, one lane after another.
STARTS = 5  # The evaluations of one fit vary by a fifth with its start.
SECONDS = 5.0  # For each solver.
SCIPY = "SciPy L-BFGS-B"
MAX_DENSE = 1000  # Beyond this many parameters, dense BFGS is no contender.


class Work(NamedTuple):
    """Many fits. `x0` and each array of `data` have a leading axis for them."""

    loss: Any  # (x, *data) -> value
    x0: Any
    data: tuple
    max_steps: int

    def each(self, fun):
        """Fits with data of their own run as lanes, and the others one by one."""
        return jax.vmap(fun) if self.data else lambda x0: jax.lax.map(fun, x0)


def curve_fits():
    """a·exp(−b·t) + c through 32 noisy points."""
    rng, t = np.random.default_rng(0), jnp.linspace(0, 4, 32)
    a, b, c = rng.uniform([1, 0.5, -1], [3, 2, 1], (LANES, 3)).T[..., None]
    ys = a * np.exp(-b * t) + c + 0.05 * rng.normal(size=(LANES, 32))

    def loss(p, y):
        return jnp.mean((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    x0 = jnp.tile(jnp.array([1.0, 1.0, 0.0]), (LANES, 1))
    return Work(loss, x0, (jnp.asarray(ys, jnp.float32),), 100)


def small_regressions():
    """Ridge logistic regression of 50 samples on 8 features."""
    rng = np.random.default_rng(0)
    xs, truth = rng.normal(size=(LANES, 50, 8)), rng.normal(size=(LANES, 8, 1))
    signs = np.sign((xs @ truth)[..., 0] + rng.logistic(size=(LANES, 50)))

    def loss(w, x, sign):
        return jnp.mean(jax.nn.softplus(-sign * (x @ w))) + 5e-3 * jnp.sum(w**2)

    data = tuple(jnp.asarray(x, jnp.float32) for x in (xs, signs))
    return Work(loss, jnp.zeros((LANES, 8)), data, 100)


def digits(hidden):
    loss, params = objectives.digits_model(hidden)
    starts = (objectives.digits_model(hidden, seed=seed)[1] for seed in range(STARTS))
    x0, unflatten = (
        jnp.stack([ravel_pytree(p)[0] for p in starts]),
        ravel_pytree(params)[1],
    )
    return Work(lambda x: loss(unflatten(x)), x0, (), 2000)


WORKS = {
    "curves": ("10,000 curve fits", curve_fits),
    "regressions": ("10,000 logistic regressions", small_regressions),
    "logistic": ("Logistic regression on the digits", lambda: digits([])),
    "network": ("A network on the digits", lambda: digits([32])),
}


def jitted_program(work, solver):
    def solve(x0, *data):
        return solver(lambda x: work.loss(x, *data), x0, GTOL, work.max_steps)

    return timing.compiled(work.each(solve), work.x0, *work.data)


def scipy_program(work):
    value_and_grad = jax.jit(jax.value_and_grad(work.loss))

    def solve(x0, *data):
        def evaluate(x):
            return value_and_grad(x, *data)

        return scipy_lbfgsb(evaluate, np.asarray(x0), GTOL, work.max_steps)

    columns = (column[:SCIPY_LANES] for column in (work.x0, *work.data))
    fits = list(zip(*columns, strict=True))
    return timing.Program(lambda: np.stack([solve(*fit) for fit in fits]))


def count_solved(work, xs):
    """The fits within the tolerance, by a fresh evaluation, and the fits in all."""
    data = (column[: len(xs)] for column in work.data)
    grads = jax.jit(work.each(jax.grad(work.loss)))(xs, *data)
    # A solver's own gradient is fused differently, and so rounded differently.
    is_solved = np.max(np.abs(grads), axis=-1) <= 1.01 * GTOL
    return is_solved.sum(), is_solved.size


def time_to_tolerance(title, work):
    solvers = {
        name: solver
        for name, solver in (OURS | PEERS).items()
        if work.x0.shape[1] <= MAX_DENSE or not name.endswith(" BFGS")
    }
    programs = {name: jitted_program(work, solver) for name, solver in solvers.items()}
    programs[SCIPY] = scipy_program(work)
    times, outputs = timing.race(programs, SECONDS)

    counts = {name: count_solved(work, xs) for name, xs in outputs.items()}
    lanes = LANES if work.data else 1
    costs = {
        name: times[name] * lanes / solved if solved else np.inf
        for name, (solved, _) in counts.items()
    }
    best_peer = min(cost for name, cost in costs.items() if name not in OURS)
    timing.print_header(title, "Solved", "ms", "Against the fastest peer", "Compile, s")
    for name, (solved, tried) in counts.items():
        timing.print_row(
            name,
            f"{solved / tried:.1%}",
            f"{1e3 * costs[name]:,.0f}",
            f"{best_peer / costs[name]:.2f}×",
            programs[name].compile_seconds,
        )


def time_a_step(size=10**6, steps=50):
    x0 = jax.random.normal(jax.random.key(0), (size,))
    solvers = {
        "jaxls.minimize": OURS["jaxls.minimize"],
        "jaxls.lbfgs": optax_loop(jaxls.lbfgs()),
        "optax.lbfgs": optax_loop(optax.lbfgs()),
    }
    programs = {
        name: timing.compiled(
            functools.partial(solver, objectives.rosenbrock, gtol=0, max_steps=steps),
            x0,
        )
        for name, solver in solvers.items()
    }
    times, outputs = timing.race(programs, SECONDS)
    timing.print_header(
        f"Rosenbrock, {size:,} parameters",
        "ms a step",
        "Against optax",
        "Temporary parameter vectors",
        f"Value after {steps} steps",
    )
    for name, program in programs.items():
        timing.print_row(
            name,
            1e3 * times[name] / steps,
            f"{times['optax.lbfgs'] / times[name]:.2f}×",
            program.temp_bytes / x0.nbytes,
            float(objectives.rosenbrock(outputs[name])),
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    choices = [*WORKS, "step"]
    parser.add_argument("--only", nargs="+", choices=choices, default=choices)
    chosen = parser.parse_args().only
    timing.print_versions("optax", "jaxopt", "optimistix", "scipy")
    for name, (title, build) in WORKS.items():
        if name in chosen:
            time_to_tolerance(title, build())
    if "step" in chosen:
        time_a_step()


if __name__ == "__main__":
    main()
