"""The outcome of each run, kept on disk so that an interrupted benchmark resumes."""

import json
import math
from pathlib import Path
from typing import NamedTuple

from benchmarks import cache

from .problems import CACHE


class Run(NamedTuple):
    """One solver on one problem, at its last accepted iterate within the budget."""

    solved: bool
    num_evals: int
    start_value: float
    value: float
    max_grad: float

    @property
    def ended_badly(self) -> bool:
        return math.isnan(self.value) or self.value > self.start_value


def read(solver: str, precision: str) -> dict[str, Run]:
    """The stored runs of a solver, by problem."""
    path = _path(solver, precision)
    stored = json.loads(path.read_text()) if path.exists() else {}
    return {name: Run(**fields) for name, fields in stored.items()}


def write(solver: str, precision: str, runs: dict[str, Run]) -> None:
    stored = {name: run._asdict() for name, run in runs.items()}
    cache.write_json(_path(solver, precision), stored)


def forget(solver: str, precision: str, names: list[str]) -> None:
    runs = read(solver, precision)
    write(
        solver,
        precision,
        {name: run for name, run in runs.items() if name not in names},
    )


def _path(solver: str, precision: str) -> Path:
    return CACHE / "results" / f"{solver}-{precision}.json"
