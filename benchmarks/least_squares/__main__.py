"""Measures `least_squares` beside its peers.

For laboratory fits, run `benchmarks.everyday --method least-squares`.
"""

import argparse

import jax

from benchmarks import arguments, timing
from benchmarks.least_squares import accuracy, times


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.least_squares", description=__doc__
    )
    tables = {
        "batches": lambda: times.print_batches(options.seconds),
        "one-fit": lambda: times.print_one_fit(options.seconds),
        "nist": accuracy.print_nist,
        "classics": accuracy.print_classics,
    }
    arguments.add_subset(parser, "--only", tables)
    parser.add_argument("--seconds", type=float, default=1.0, help="to time each")
    options = parser.parse_args()
    timing.print_versions("optimistix", "scipy")
    for name in options.only:
        jax.config.update("jax_enable_x64", name in ("nist", "classics"))
        tables[name]()


if __name__ == "__main__":
    main()
