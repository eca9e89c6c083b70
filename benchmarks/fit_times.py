"""Times solvers on a set of fits, side by side, to the same gradient tolerance."""

import time
from typing import Any

import jax
import numpy as np

from benchmarks import timing
from benchmarks.fits import Work
from benchmarks.minimize_peers import (
    Counted,
    OnResiduals,
    Solver,
    max_grad,
    scipy_lbfgsb,
)

SCIPY_LANES = 100  # SciPy solves a sample, one lane after another.
EVALUATION = "one evaluation"
SLOW = 1.0  # Seconds. A peer this slow, and twice as slow as another, runs only once.


def program(work: Work, solver: Solver, gtol: float) -> timing.Program:
    if solver is scipy_lbfgsb:
        return _scipy_program(work, gtol)
    fun: Any = work.residuals if isinstance(solver, OnResiduals) else work.loss

    def solve(x0: Any, *data: Any) -> Any:
        return solver(lambda x: fun(x, *data), x0, gtol, work.max_steps, **work.box)

    return timing.compiled(work.each(solve), work.x0, *work.data)


def _scipy_program(work: Work, gtol: float) -> timing.Program:
    value_and_grad = jax.jit(jax.value_and_grad(work.loss))
    box = jax.device_get(work.box)

    def solve(x0: Any, *data: Any) -> np.ndarray:
        def evaluate(x: np.ndarray) -> Any:
            return value_and_grad(x, *data)

        return scipy_lbfgsb(evaluate, np.asarray(x0), gtol, work.max_steps, **box)

    columns = (column[:SCIPY_LANES] for column in (work.x0, *work.data))
    fits = list(zip(*columns, strict=True))
    solve(*fits[0])  # This compiles the evaluation.
    return timing.Program(lambda: np.stack([solve(*fit) for fit in fits]))


def _are_solved(work: Work, found: Any, gtol: float) -> np.ndarray:
    """Which fits are within the tolerance, by a fresh evaluation."""
    xs = found.params if isinstance(found, Counted) else found
    data = (column[: len(xs)] for column in work.data)
    grads = jax.jit(work.each(jax.grad(work.loss)))(xs, *data)
    # A solver's own gradient is fused differently, and so rounded differently.
    return np.asarray(max_grad(xs, grads, **work.box) <= 1.01 * gtol)


def _race(programs: dict[str, timing.Program], seconds: float) -> tuple[dict, dict]:
    """Rounds of the peers that are out of the running would take most of the time."""
    times, outputs = {}, {}
    for name, own in programs.items():
        began = time.perf_counter()
        outputs[name] = jax.block_until_ready(own.run())
        times[name] = time.perf_counter() - began
    peers = [name for name, found in outputs.items() if not isinstance(found, tuple)]
    limit = max(SLOW, 2 * min((times[name] for name in peers), default=0))
    close = {n: p for n, p in programs.items() if n not in peers or times[n] < limit}
    return times | timing.race(close, seconds)[0], outputs


def print_table(
    title: str, work: Work, solvers: dict[str, Solver], gtol: float, seconds: float
) -> None:
    """Only solved fits count: a time is divided by the share that are solved.

    The floor of a jaxls solver is the mean evaluations of its lanes, times one
    evaluation of all lanes.
    """
    programs = {name: program(work, solver, gtol) for name, solver in solvers.items()}
    programs[EVALUATION] = timing.compiled(
        work.each(jax.value_and_grad(work.loss)), work.x0, *work.data
    )
    times, outputs = _race(programs, seconds)

    solved = {name: _are_solved(work, outputs[name], gtol) for name in solvers}
    lanes = len(work.x0) if work.data else 1
    costs = {
        name: times[name] * lanes / np.sum(own) if np.any(own) else np.inf
        for name, own in solved.items()
    }
    peers = [name for name in solvers if not isinstance(outputs[name], Counted)]
    best_peer = min((costs[name] for name in peers), default=np.nan)
    optax = programs.get("optax.lbfgs", timing.Program(None))

    timing.print_header(
        title,
        "Solved",
        "ms",
        "Against the fastest peer",
        "Evaluations, mean (most)",
        "Time over the floor",
        "Compile, s",
        "Compile against optax",
    )
    for name in solvers:
        evaluations, floor = "", np.nan
        if name not in peers:
            counts = np.asarray(outputs[name].num_evals)
            evaluations = f"{counts.mean():.1f} ({counts.max()})"
            floor = counts.mean() * times[EVALUATION]
        compile_seconds = programs[name].compile_seconds
        timing.print_row(
            name,
            f"{solved[name].mean():.1%}",
            f"{1e3 * costs[name]:,.0f}",
            ratio(best_peer, costs[name]),
            evaluations,
            ratio(times[name], floor),
            "" if np.isnan(compile_seconds) else compile_seconds,
            ratio(compile_seconds, optax.compile_seconds),
        )


def ratio(top: float, bottom: float) -> str:
    """A table's cell, which is empty if a side was not measured."""
    return "" if np.isnan(top / bottom) else f"{top / bottom:.2f}×"
