"""Counts the evaluations that jaxls needs to reach the loss that `optax.lbfgs` reaches.

optax gets 500 evaluations from each start. Its lowest loss, short of rounding, is the
goal, and its count is that of its first step to meet the goal. A ratio is the geometric
mean over the starts. A run that has not met the goal in three times optax's count is a
miss, and counts as 3×. optax's results are cached.
"""

import argparse
from statistics import geometric_mean

import jax
import optax

import jaxls
from benchmarks import arguments, cache, networks, timing
from benchmarks.workloads import descent, problems
from benchmarks.workloads.descent import Mark
from benchmarks.workloads.problems import WORKLOADS, Workload

PATIENCE = 3
OPTIMIZERS = {
    "lbfgs": ("jaxls.lbfgs", jaxls.lbfgs()),
    "upgrade": (
        "optax.lbfgs with the jaxls search",
        optax.lbfgs(linesearch=jaxls.scale_by_line_search()),
    ),
}


def optax_goals(name: str, work: Workload, starts: int, precision: str) -> list[Mark]:
    run = descent.descent(optax.lbfgs(), work.loss)

    def goal(seed: int) -> list[float]:
        return cache.cached(
            f"workloads/{name}-{precision}-{seed}",
            lambda: descent.goal(run, work.start(seed), precision),
            code=(problems, networks, descent),
            packages=("optax",),
        )

    return [Mark(*goal(seed)) for seed in range(starts)]


def chase(optimizer: str, work: Workload, goals: list[Mark]) -> list[Mark]:
    """Where the optimizer ends from each start."""
    run = descent.descent(OPTIMIZERS[optimizer][1], work.loss)
    return [
        run(work.start(seed), goal.value, PATIENCE * goal.num_evals)[-1]
        for seed, goal in enumerate(goals)
    ]


def compare(ends: list[Mark], goals: list[Mark], detail: bool) -> tuple[float, str]:
    """The ratio of evaluations, and its cell in the table."""
    ratios, notes = [], []
    for end, goal in zip(ends, goals, strict=True):
        if end.value <= goal.value:
            ratios.append(end.num_evals / goal.num_evals)
            notes += [f"{end.num_evals}/{goal.num_evals}"] if detail else []
        else:
            ratios.append(PATIENCE)
            notes.append(f"missed {goal.value:.6g} at {end.value:.6g}")
    ratio = geometric_mean(ratios)
    return ratio, f"{ratio:.2f}×" + (f" ({', '.join(notes)})" if notes else "")


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.workloads", description=__doc__
    )
    arguments.add_subset(parser, "--only", WORKLOADS)
    arguments.add_subset(parser, "--solvers", OPTIMIZERS)
    parser.add_argument("--precision", choices=descent.SLACK, default="float64")
    parser.add_argument("--starts", type=int, default=3, help="(default: 3)")
    parser.add_argument("--detail", action="store_true", help="print every count")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.precision == "float64")

    timing.print_versions("optax")
    timing.print_header(
        f"Workload, {options.precision}",
        "optax's evaluations",
        *(OPTIMIZERS[solver][0] for solver in options.solvers),
    )
    rows = []
    for name in options.only:
        work = WORKLOADS[name]()
        goals = optax_goals(name, work, options.starts, options.precision)
        ends = [chase(solver, work, goals) for solver in options.solvers]
        ratios, cells = zip(
            *(compare(own, goals, options.detail) for own in ends), strict=True
        )
        rows.append(ratios)
        timing.print_row(
            name, round(geometric_mean(g.num_evals for g in goals)), *cells
        )
    for title, summary in (("Geometric mean", geometric_mean), ("Worst", max)):
        columns = zip(*rows, strict=True)
        timing.print_row(title, "", *(f"{summary(c):.2f}×" for c in columns))


if __name__ == "__main__":
    main()
