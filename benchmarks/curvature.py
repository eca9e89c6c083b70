"""Compares the methods that use curvature with their peers, in float64.

The rows are a physics-informed network, a minimal surface and many small fits. For the
test sets, run `benchmarks.cutest --suite small` and `benchmarks.nist`.
"""

import argparse
import time

import jax
import numpy as np

import jaxls
from benchmarks import arguments, fit_times, fits, networks, surface, timing
from benchmarks.minimize_peers import SECOND_ORDER_PEERS, jaxls_solver

GTOL, BURGERS_EVALS = 1e-6, 3000


def _jaxls_methods(*methods: str) -> dict[str, str]:
    return {f"jaxls, {method}": method for method in methods}


def print_burgers(words: list[str], seed: int) -> None:
    """The loss that each quasi-Newton method reaches in the same evaluations."""
    start = networks.init(networks.BURGERS_WIDTHS, seed)
    timing.print_header(
        "Burgers' equation, 2-16-16-16-1",
        "Loss",
        "Times lower than BFGS",
        "Evaluations",
        "Status",
        "s, with compiling",
    )
    losses: dict[str, float] = {}
    methods = _jaxls_methods("bfgs", "ssbroyden", "lbfgs")
    for name, method in arguments.matching(methods, words).items():
        began = time.perf_counter()
        result = jaxls.minimize(
            networks.burgers_loss,
            start,
            method,
            gtol=0,
            max_steps=BURGERS_EVALS,
            max_evals=BURGERS_EVALS,
        )
        losses[method] = float(result.value)
        timing.print_row(
            name,
            losses[method],
            fit_times.ratio(losses.get("bfgs", np.nan), losses[method]),
            int(result.num_evals),
            jaxls.MinimizeStatus(int(result.status)).name,
            time.perf_counter() - began,
        )


def print_fits(words: list[str], seconds: float) -> None:
    """optimistix's least-squares solvers get the residuals, and all others the loss."""
    methods = _jaxls_methods("trust-region", "newton", "newton-cg", "ssbroyden", "bfgs")
    ours = {name: jaxls_solver(method) for name, method in methods.items()}
    solvers = arguments.matching(ours | SECOND_ORDER_PEERS, words)
    fit_times.print_table("10,000 curve fits", fits.curves(), solvers, GTOL, seconds)


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.curvature", description=__doc__
    )
    arguments.add_subset(parser, "--only", ["burgers", "surface", "fits"])
    arguments.add_race_options(parser)
    parser.add_argument("--seed", type=int, default=0, help="of the network's start")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    timing.print_versions("optimistix", "scipy")
    if "burgers" in options.only:
        print_burgers(options.solvers, options.seed)
    if "surface" in options.only:
        surface.print_table(options.solvers, options.seconds)
    if "fits" in options.only:
        print_fits(options.solvers, options.seconds)


if __name__ == "__main__":
    main()
