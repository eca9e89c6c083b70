"""Times a step of L-BFGS on many parameters, and how costs grow with the size."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

import jaxls
from benchmarks import fit_times, fits, objectives, timing
from benchmarks.fit_times import ratio
from benchmarks.minimize_peers import OURS, Counted, Solver, optax_loop

STEPS, SIZES, LANES = 50, (10**5, 10**6), (10**4, 10**5, 10**6)


def _jaxls_lbfgs(fun: Any, x0: Any, gtol: float, max_steps: int, **box: Any) -> Any:
    return optax_loop(jaxls.lbfgs(**box))(fun, x0, gtol, max_steps)


SOLVERS = {
    "jaxls.minimize": OURS["jaxls.minimize"],
    "jaxls.lbfgs": _jaxls_lbfgs,
    "optax.lbfgs": optax_loop(optax.lbfgs()),
}


def _program(solver: Solver, size: int, is_bounded: bool) -> timing.Program:
    """Each variable's box has width 1, and three in four leave out the minimum at 1."""
    x0, box = jax.random.normal(jax.random.key(0), (size,)), {}
    if is_bounded:
        low = jax.random.uniform(jax.random.key(1), (size,), minval=-1.5, maxval=0.5)
        x0, box = jnp.clip(x0, low, low + 1), {"bounds": (low, low + 1)}
    solve = functools.partial(solver, objectives.rosenbrock, gtol=0, max_steps=STEPS)
    return timing.compiled(lambda x0, box: solve(x0, **box), x0, box)


def print_steps(has_bounds: bool, seconds: float) -> None:
    """Compares jaxls with optax, or jaxls with bounds and without."""
    names = [name for name in SOLVERS if not has_bounds or name != "optax.lbfgs"]
    programs = {
        (name, size, is_bounded): _program(SOLVERS[name], size, is_bounded)
        for size in SIZES
        for name in names
        for is_bounded in ((False, True) if has_bounds else (False,))
    }
    times, outputs = timing.race(programs, seconds)
    steps = {
        key: int(found.num_steps) if isinstance(found, Counted) else STEPS
        for key, found in outputs.items()
    }
    costs = {key: times[key] / steps[key] for key in programs}

    timing.print_header(
        "Rosenbrock",
        "Parameters",
        "ms a step",
        "Time against no bounds" if has_bounds else "Against optax",
        "Time against a tenth of the size",
        "Temporary parameter vectors",
        "Steps",
        "Last value",
    )
    for key, program in programs.items():
        (name, size, is_bounded), cost, found = key, costs[key], outputs[key]
        params = found.params if isinstance(found, Counted) else found
        timing.print_row(
            name + ", bounded" * is_bounded,
            f"{size:,}",
            1e3 * cost,
            ratio(cost, costs[name, size, False])
            if has_bounds
            else ratio(costs["optax.lbfgs", size, False], cost),
            ratio(cost, costs.get((name, size // 10, is_bounded), jnp.nan)),
            program.temp_bytes / params.nbytes,
            steps[key],
            float(objectives.rosenbrock(params)),
        )


def print_lanes(gtol: float, seconds: float) -> None:
    """The growth of time and memory with ten times the curve fits."""
    programs = {
        lanes: fit_times.program(fits.curves(lanes), OURS["jaxls.minimize"], gtol)
        for lanes in LANES
    }
    times, _ = timing.race(programs, seconds)
    timing.print_header(
        "Curve fits", "ms", "Growth", "Temporary MB", "Growth", "Compile, s"
    )
    for lanes, program in programs.items():
        tenth = programs.get(lanes // 10, timing.Program(None))
        timing.print_row(
            f"{lanes:,}",
            f"{1e3 * times[lanes]:,.1f}",
            ratio(times[lanes], times.get(lanes // 10, jnp.nan)),
            program.temp_bytes / 1e6,
            ratio(program.temp_bytes, tenth.temp_bytes),
            program.compile_seconds,
        )
