"""Runs every solver on NIST's 27 regressions from both starts.

The objective is the sum of squared residuals, in float64. A run is right if every
parameter has four of the certified digits. A success is false if it is reported at over
1.01 times the certified sum, which a true local minimum can be too. The peers' results
are cached.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

import jaxls
from benchmarks import arguments, cache, timing
from benchmarks.nist import least_squares, peers, problems
from benchmarks.nist.peers import PEERS, Ending, Objective, Solver
from benchmarks.nist.problems import Problem

METHODS = (
    "lbfgs",
    "bfgs",
    "ssbroyden",
    "newton",
    "newton-cg",
    "trust-region",
    "cg",
    "steepest",
)
DIGITS, EXCESS = 4, 1.01


class Run(NamedTuple):
    """One solver on one problem from one start."""

    digits: float
    excess: float  # The sum of squares over the certified one.
    success: bool
    status: str | None
    num_evals: int | None

    @property
    def is_right(self) -> bool:
        return self.digits >= DIGITS

    @property
    def is_false_success(self) -> bool:
        return self.success and not self.excess <= EXCESS


def jaxls_solver(
    method: str, gtol: float | None, fun: Objective
) -> Callable[[Any, Any], Ending]:
    minimize = jax.jit(
        lambda x0, arg: jaxls.minimize(fun, x0, method, args=(arg,), gtol=gtol)
    )

    def solve(x0: Any, arg: Any) -> Ending:
        result = minimize(x0, arg)
        status = jaxls.MinimizeStatus(int(result.status)).name
        return Ending(result.params, result.success, status, result.num_evals)

    return solve


def judged(problem: Problem, end: Ending, sum_of_squares: Any) -> Run:
    return Run(
        problem.right_digits(end.params),
        float(sum_of_squares) / problem.certified_sum,
        bool(end.success),
        end.status,
        None if end.num_evals is None else int(end.num_evals),
    )


def run_group(solver: Solver, group: list[Problem]) -> dict[str, Run]:
    """Problems of one size are branches of one objective, so they compile once."""

    def fun(params: Array, index: Array) -> Array:
        return jax.lax.switch(index, [p.sum_of_squares for p in group], params)

    solve, evaluate, runs = solver(fun), jax.jit(fun), {}
    for index, problem in enumerate(group):
        for number, x0 in enumerate(problem.starts, 1):
            end = solve(x0, index)
            total = evaluate(np.asarray(end.params), index)
            runs[f"{problem.name}/{number}"] = judged(problem, end, total)
    return runs


def run_all(solver: Solver, chosen: list[Problem]) -> dict[str, Run]:
    runs: dict[str, Run] = {}
    for size in {len(p.certified) for p in chosen}:
        runs |= run_group(solver, [p for p in chosen if len(p.certified) == size])
    return dict(sorted(runs.items()))


def run_least_squares(name: str, chosen: list[Problem]) -> dict[str, Run]:
    return {
        f"{p.name}/{number}": judged(p, *least_squares.solve(name, p.name, x0))
        for p in chosen
        for number, x0 in enumerate(p.starts, 1)
    }


def run_peer(name: str, chosen: list[Problem]) -> dict[str, Run]:
    def compute() -> dict[str, Run]:
        everything = list(problems.load().values())
        if name in PEERS:
            return run_all(PEERS[name], everything)
        return run_least_squares(name, everything)

    stored = cache.cached(
        f"nist/{name}",
        compute,
        code=(problems, peers, least_squares, judged, run_group, run_least_squares),
        packages=("scipy", "optax", "optimistix"),
    )
    names = {p.name for p in chosen}
    return {k: Run(*run) for k, run in stored.items() if k.split("/")[0] in names}


def print_summary(name: str, runs: dict[str, Run]) -> None:
    counts = [r.num_evals for r in runs.values() if r.is_right and r.num_evals]
    timing.print_row(
        f"jaxls, {name}" if name in METHODS else name,
        f"{sum(r.is_right for r in runs.values())} of {len(runs)}",
        sum(r.is_false_success for r in runs.values()),
        sum(r.is_right and not r.success for r in runs.values()),
        f"{np.median(counts):.0f}" if counts else "",
    )


def print_false_successes(name: str, runs: dict[str, Run]) -> None:
    listed = [f"{k} ({r.excess:.3g}×)" for k, r in runs.items() if r.is_false_success]
    print(f"- False successes of {name}: {', '.join(listed) or 'none'}")


def print_detail(name: str, runs: dict[str, Run]) -> None:
    timing.print_header(name, "Digits", "Sum / certified", "Evaluations", "Status")
    for key, run in runs.items():
        status = run.status or ("success" if run.success else "failure")
        timing.print_row(key, run.digits, run.excess, run.num_evals or "", status)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.nist", description=__doc__)
    arguments.add_subset(
        parser, "--solvers", [*METHODS, *PEERS, *least_squares.SETTINGS]
    )
    arguments.add_subset(parser, "--problems", problems.MODELS)
    parser.add_argument("--gtol", type=float, help="for jaxls, in place of its default")
    parser.add_argument("--detail", action="store_true", help="print every run")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    chosen = [p for name, p in problems.load().items() if name in options.problems]

    timing.print_versions("optax", "optimistix", "scipy")
    timing.print_header(
        "NIST",
        "Four right digits",
        "False successes",
        "Right, but reported as failed",
        "Median evaluations of a right run",
    )
    runs = {}
    for name in options.solvers:
        if name not in METHODS:
            runs[name] = run_peer(name, chosen)
        else:
            solver = functools.partial(jaxls_solver, name, options.gtol)
            runs[name] = run_all(solver, chosen)
        print_summary(name, runs[name])
    print()
    for name, own in runs.items():
        print_false_successes(name, own)
    if options.detail:
        for name, own in runs.items():
            print_detail(name, own)


if __name__ == "__main__":
    main()
