"""Times `minimize` beside its peers, to the same gradient tolerance, in float32."""

import argparse

from benchmarks import arguments, fit_times, fits, step_times, timing
from benchmarks.fits import Work
from benchmarks.minimize_peers import BOUNDED_PEERS, OURS, PEERS, Solver

GTOL = 1e-4
MAX_DENSE = 1000  # Beyond this many parameters, dense BFGS is no contender.
WORKS = {
    "curves": ("10,000 curve fits", fits.curves),
    "regressions": ("10,000 logistic regressions", fits.regressions),
    "extremes": ("40,000 Gumbel laws of 2 parameters", fits.extremes),
    "rates": ("500 smooth rates of 100 parameters", fits.rates),
    "bounded-curves": ("10,000 bounded curve fits", fits.bounded_curves),
    "logistic": ("Logistic regression on the digits", lambda: fits.digits([])),
    "network": ("A network on the digits", lambda: fits.digits([32])),
}


def contenders(work: Work) -> dict[str, Solver]:
    """The solvers that suit the work."""
    return {
        name: solver
        for name, solver in (OURS | (BOUNDED_PEERS if work.box else PEERS)).items()
        if work.x0.shape[1] <= MAX_DENSE or not name.endswith(" BFGS")
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.minimize", description=__doc__
    )
    arguments.add_subset(parser, "--only", [*WORKS, "step", "bounded-step", "lanes"])
    arguments.add_race_options(parser)
    options = parser.parse_args()
    timing.print_versions("optax", "jaxopt", "optimistix", "scipy")
    for row in options.only:
        if row in WORKS:
            title, build = WORKS[row]
            work = build()
            solvers = arguments.matching(contenders(work), options.solvers)
            fit_times.print_table(title, work, solvers, GTOL, options.seconds)
        elif row == "lanes":
            step_times.print_lanes(GTOL, options.seconds)
        else:
            step_times.print_steps(row == "bounded-step", options.seconds)


if __name__ == "__main__":
    main()
