"""The command-line flags that the benchmarks share."""

import argparse
from collections.abc import Iterable
from typing import Any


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


def add_race_options(parser: argparse.ArgumentParser) -> None:
    """Adds the flags that choose the contenders, and how long each is timed."""
    parser.add_argument(
        "--solvers",
        nargs="+",
        default=[""],
        metavar="WORD",
        help="only solvers with one of these words in their name (default: all)",
    )
    parser.add_argument(
        "--seconds", type=float, default=1.0, help="to time each solver (default: 1)"
    )


def matching(solvers: dict[str, Any], words: list[str]) -> dict[str, Any]:
    """The solvers that have one of the words in their name."""
    return {n: s for n, s in solvers.items() if any(word in n for word in words)}
