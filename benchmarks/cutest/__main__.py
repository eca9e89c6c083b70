"""Compare L-BFGS solvers on unconstrained CUTEst problems.

One evaluation is one value and gradient. Solved means max|grad| <= 1e-6 in float64, or
1e-3 in float32, at an accepted iterate within 1,000 evaluations. Results are stored as
they come, so an interrupted benchmark resumes. The report covers every solver that has
stored results.
"""

import argparse
import os
from pathlib import Path

import jax

from . import measure, plot, problems, report, results
from .solvers import SOLVERS


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.cutest", description=__doc__
    )

    def add_subset(flag, choices, **options):
        parser.add_argument(
            flag, nargs="+", choices=choices, default=list(choices), **options
        )

    add_subset("--solvers", SOLVERS, help="the solvers to run (default: all)")
    add_subset("--precisions", problems.PRECISIONS, help="(default: both)")
    add_subset(
        "--problems",
        problems.NAMES,
        metavar="NAME",
        help="(default: all of problems.txt)",
    )
    parser.add_argument(
        "--rerun",
        action="store_true",
        help="discard the stored results of the chosen runs",
    )
    parser.add_argument(
        "--plot",
        type=Path,
        default=problems.CACHE / "profile.png",
        help="where to draw the performance profile (default: %(default)s)",
    )
    return parser.parse_args()


def configure_jax() -> None:
    jax.config.update("jax_platforms", "cpu")
    # A solver's callback runs the compiled problem, and must not queue behind it. That
    # takes spare threads in XLA's pool: on one core, the default pool deadlocks.
    os.environ.setdefault("PJRT_NPROC", "4")
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_compilation_cache_dir", str(problems.CACHE / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def stored_runs(precision: str, names: list[str]) -> dict[str, report.Runs]:
    runs = {}
    for solver in SOLVERS:
        stored = results.read(solver, precision)
        if chosen := {name: stored[name] for name in names if name in stored}:
            runs[solver] = chosen
    return runs


def main() -> None:
    arguments = parse_arguments()
    configure_jax()
    for precision in arguments.precisions:
        problems.export_missing(arguments.problems, precision)

    jobs = [(s, p) for s in arguments.solvers for p in arguments.precisions]
    if arguments.rerun:
        for solver, precision in jobs:
            results.forget(solver, precision, arguments.problems)
    for solver, precision in jobs:
        measure.run_missing(solver, precision, arguments.problems)

    runs = {p: stored_runs(p, arguments.problems) for p in arguments.precisions}
    for precision, by_solver in runs.items():
        print(report.markdown(precision, by_solver), end="\n\n")
    plot.draw_profiles(runs, arguments.plot)
    print(f"Performance profile: {arguments.plot}")


if __name__ == "__main__":
    main()
