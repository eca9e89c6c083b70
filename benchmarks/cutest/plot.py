"""The performance profile of Dolan and Moré (2002)."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .report import Runs
from .solvers import SOLVERS
from .suites import Suite

MAX_RATIO = 32


def draw_profiles(suite: Suite, runs: dict[str, dict[str, Runs]], path: Path) -> None:
    """Draw one panel for each precision, from runs by precision, solver and problem."""
    figure = Figure(figsize=(5.5 * len(runs), 4.2), layout="constrained")
    panels = figure.subplots(1, len(runs), sharey=True, squeeze=False)[0]
    for axes, (precision, by_solver) in zip(panels, runs.items(), strict=True):
        _draw_profile(axes, suite, precision, by_solver)
    panels[0].set_ylabel("Share of problems solved")
    panels[-1].legend(loc="lower right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)


def _draw_profile(axes, suite: Suite, precision: str, runs: dict[str, Runs]) -> None:
    names = sorted(set.intersection(*(set(own) for own in runs.values())))
    costs = np.array(
        [
            [own[n].num_evals if own[n].solved else np.inf for n in names]
            for own in runs.values()
        ]
    )
    # Where nobody solves, inf / inf is NaN, which is within no factor.
    with np.errstate(invalid="ignore"):
        ratios = costs / costs.min(axis=0)
    factors = np.unique([1, *ratios[ratios < MAX_RATIO], MAX_RATIO])
    for solver, own_ratios in zip(runs, ratios, strict=True):
        axes.step(
            factors,
            np.mean(own_ratios <= factors[:, None], axis=1),
            where="post",
            label=SOLVERS[solver].label,
            color=f"C{suite.solvers.index(solver)}",
            linestyle="--" if solver in suite.peers else "-",
        )
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.set(
        xlim=(1, MAX_RATIO), ylim=(0, 1), title=f"{precision}, {len(names)} problems"
    )
    axes.set_xlabel("Evaluations allowed, relative to the best solver on each problem")
    axes.grid(alpha=0.3)
