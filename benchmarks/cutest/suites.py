"""The sets of problems, each with the solvers that are compared on it."""

import math
from pathlib import Path
from typing import NamedTuple

from .problems import MAX_DENSE, PRECISIONS


class Suite(NamedTuple):
    """Problems and solvers. Evaluations are given against the first of the peers."""

    listing: str
    ours: tuple[str, ...]
    peers: tuple[str, ...]
    precisions: tuple[str, ...] = ("float64",)
    max_size: float = math.inf

    @property
    def names(self) -> list[str]:
        return Path(__file__).with_name(self.listing).read_text().split()

    @property
    def solvers(self) -> tuple[str, ...]:
        return self.ours + self.peers


SUITES = {
    "unconstrained": Suite(
        "problems.txt",
        ours=("jaxls-lbfgs", "jaxls-search", "jaxls-minimize"),
        peers=("optax", "scipy"),
        precisions=PRECISIONS,
    ),
    "bounded": Suite(
        "bounded.txt",
        ours=("jaxls-lbfgs", "jaxls-minimize"),
        peers=("scipy", "scipy-tnc", "jaxopt"),
    ),
    "small": Suite(
        "problems.txt",
        ours=(
            "jaxls-trust-region",
            "jaxls-newton-cg",
            "jaxls-newton",
            "jaxls-ssbroyden",
            "jaxls-bfgs",
        ),
        peers=("scipy-trust-exact", "scipy-trust-krylov"),
        max_size=MAX_DENSE,
    ),
}
