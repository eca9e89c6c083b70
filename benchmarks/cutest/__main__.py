"""Compare solvers on CUTEst problems: unconstrained, bounded, or small.

One evaluation is one value and gradient; Hessians are not counted. Solved means
max|grad| <= 1e-6 in float64, or 1e-3 in float32, at an accepted iterate within 1,000
evaluations. With bounds, the gradient is the projected one. The small problems are the
unconstrained ones of up to 200 variables. Results are stored as they come, so an
interrupted benchmark resumes. The report covers every solver that has stored results.
"""

import argparse
import os
from pathlib import Path

import jax

from benchmarks.arguments import add_subset

from . import measure, plot, problems, report, results
from .suites import SUITES, Suite


def parse_arguments() -> argparse.Namespace:
    first = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    first.add_argument("--suite", choices=SUITES, default="unconstrained")
    suite = SUITES[first.parse_known_args()[0].suite]
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.cutest", description=__doc__, parents=[first]
    )
    add_subset(parser, "--solvers", suite.solvers)
    add_subset(parser, "--precisions", suite.precisions)
    parser.add_argument(
        "--problems",
        nargs="+",
        default=suite.names,
        metavar="NAME",
        help=f"any of the suite's kind in sif2jax (default: all of {suite.listing})",
    )
    parser.add_argument("--detail", action="store_true", help="print every run")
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


def stored_runs(
    suite: Suite, precision: str, names: list[str]
) -> dict[str, report.Runs]:
    runs = {}
    for solver in suite.solvers:
        stored = results.read(solver, precision)
        if chosen := {name: stored[name] for name in names if name in stored}:
            runs[solver] = chosen
    return runs


def main() -> None:
    arguments = parse_arguments()
    configure_jax()
    for precision in arguments.precisions:
        problems.export_missing(arguments.problems, precision)
    suite = SUITES[arguments.suite]
    sizes = {n: problems.size(n, arguments.precisions[0]) for n in arguments.problems}
    names = [name for name, size in sizes.items() if size <= suite.max_size]

    jobs = [(s, p) for s in arguments.solvers for p in arguments.precisions]
    if arguments.rerun:
        for solver, precision in jobs:
            results.forget(solver, precision, names)
    for solver, precision in jobs:
        measure.run_missing(solver, precision, names)

    runs = {p: stored_runs(suite, p, names) for p in arguments.precisions}
    for precision, by_solver in runs.items():
        print(report.markdown(suite, precision, by_solver), end="\n\n")
        if arguments.detail:
            print(report.detail(by_solver, {n: sizes[n] for n in names}), end="\n\n")
    plot.draw_profiles(suite, runs, arguments.plot)
    print(f"Performance profile: {arguments.plot}")


if __name__ == "__main__":
    main()
