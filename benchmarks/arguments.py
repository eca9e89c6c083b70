"""The command-line flags that the benchmarks share."""

import argparse
from collections.abc import Iterable


def add_subset(
    parser: argparse.ArgumentParser, flag: str, choices: Iterable[str]
) -> None:
    """Adds a flag that chooses some of the names, and all of them by default."""
    names = list(choices)
    parser.add_argument(
        flag,
        nargs="+",
        choices=names,
        default=names,
        metavar="NAME",
        help=f"any of {', '.join(names)} (default: all)",
    )
