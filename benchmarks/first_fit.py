"""Times what a person at a prompt waits for: tracing and compiling a small fit.

The fit is a logistic regression of 200 × 20, in float32, to max|grad| ≤ 1e-4. Each
solver runs in new processes of its own, in turns, and a time is the median over them.
A process times the first fit, the same call again, and the same code as a new closure
over new data. Imports and the start of JAX's backend are left out.
"""

import argparse
import functools
import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxls
from benchmarks import arguments, program_size, timing
from benchmarks.minimize_peers import PEERS

Loss = Callable[[Array], Array]
Fit = Callable[[Array], Array]
SAMPLES, FEATURES, GTOL = 200, 20, 1e-4
REPEATS, PATIENCE = 20, 0.3  # A fit is repeated this often, or for these seconds.


def regression(seed: int) -> Loss:
    """A new closure over new data."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(SAMPLES, FEATURES))
    signs = np.sign(x @ rng.normal(size=FEATURES) + rng.logistic(size=SAMPLES))
    x, signs = jax.device_put((x.astype("float32"), signs.astype("float32")))
    return lambda w: jnp.mean(jax.nn.softplus(-signs * (x @ w))) + 5e-3 * jnp.sum(w**2)


def start() -> Array:
    return jax.device_put(np.zeros(FEATURES, "float32"))


def _jaxls(loss: Loss) -> Fit:
    return lambda x0: jaxls.minimize(loss, x0).params


def _peer(name: str, loss: Loss) -> Fit:
    return lambda x0: PEERS[name](loss, x0, GTOL, 1000)


def _jitted_peer(name: str, loss: Loss) -> Fit:
    return jax.jit(_peer(name, loss))


SOLVERS: dict[str, tuple[str, Callable[[Loss], Fit]]] = {
    "jaxls": ("jaxls.minimize", _jaxls),
    "jaxls-jit": ("jaxls.minimize of a jitted loss", lambda f: _jaxls(jax.jit(f))),
    "optax": (
        "optax.lbfgs in a jitted loop",
        functools.partial(_jitted_peer, "optax.lbfgs"),
    ),
    "optax-eager": (
        "optax.lbfgs in a bare while_loop",
        functools.partial(_peer, "optax.lbfgs"),
    ),
    "optimistix-lbfgs": (
        "optimistix LBFGS, jitted",
        functools.partial(_jitted_peer, "optimistix LBFGS"),
    ),
    "optimistix-bfgs": (
        "optimistix BFGS, jitted",
        functools.partial(_jitted_peer, "optimistix BFGS"),
    ),
}


def time_fits(solver: str) -> tuple[float, float, float]:
    """The seconds of the first fit, of a repeated one and of a new closure's."""
    x0, build = start(), SOLVERS[solver][1]

    def seconds(fit: Fit) -> float:
        began = time.perf_counter()
        jax.block_until_ready(fit(x0))
        return time.perf_counter() - began

    fit = build(regression(0))
    first = seconds(fit)
    again: list[float] = []
    while len(again) < REPEATS and sum(again) < PATIENCE:
        again.append(seconds(fit))
    return first, statistics.median(again), seconds(build(regression(1)))


def in_new_process(fun: Callable[..., Any], *inputs: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(fun, *inputs).result()


def print_times(solvers: list[str], processes: int) -> None:
    rounds = [[in_new_process(time_fits, s) for s in solvers] for _ in range(processes)]
    times = dict(zip(solvers, np.median(rounds, axis=0), strict=True))
    timing.print_header(
        "Solver",
        "First fit, s",
        "Against optax",
        "Again, ms",
        "Of the first",
        "New closure, ms",
        "Of the first",
    )
    for solver, (first, *later) in times.items():
        timing.print_row(
            SOLVERS[solver][0],
            first,
            f"{first / times['optax'][0]:.2f}×" if "optax" in times else "",
            *(cell for t in later for cell in (f"{1e3 * t:,.1f}", f"{t / first:.1%}")),
        )


def print_sizes(solvers: list[str]) -> None:
    timing.print_header(
        "Solver", "Equations", "In the loop", "Fusions", "Largest gradient"
    )
    loss = regression(0)
    for solver in solvers:
        label, build = SOLVERS[solver]
        fit = jax.jit(build(loss))
        steepness = float(jnp.max(jnp.abs(jax.grad(loss)(fit(start())))))
        timing.print_row(label, *program_size.measure(fit, start()), steepness)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.first_fit", description=__doc__
    )
    arguments.add_subset(parser, "--solvers", SOLVERS)
    arguments.add_subset(parser, "--only", ["times", "sizes"])
    parser.add_argument("--processes", type=int, default=3, help="(default: 3)")
    options = parser.parse_args()
    timing.print_versions("optax", "optimistix")
    if "times" in options.only:
        print_times(options.solvers, options.processes)
    if "sizes" in options.only:
        print_sizes(options.solvers)


if __name__ == "__main__":
    main()
