"""The results of one precision as Markdown."""

from statistics import geometric_mean

from .results import Run
from .solvers import BASELINE, LABELS, PEERS

Runs = dict[str, Run]


def markdown(precision: str, runs: dict[str, Runs]) -> str:
    """A table of the solvers, then the problems on which each falls short."""
    lines = [
        f"## {precision}",
        "",
        "| Solver | Solved | Evaluations against optax | Ended on NaN or above start |",
        "|---|--:|--:|--:|",
    ]
    for solver, own in runs.items():
        ratio = _relative_evals(own, runs.get(BASELINE, {}))
        num_bad = sum(run.ended_badly for run in own.values())
        solved = f"{len(_solved(own))} of {len(own)}"
        lines.append(f"| {LABELS[solver]} | {solved} | {ratio} | {num_bad} |")
    lines.append("")

    solved_by_a_peer = set().union(*(_solved(runs.get(peer, {})) for peer in PEERS))
    for solver, own in runs.items():
        missed = sorted((solved_by_a_peer & own.keys()) - _solved(own))
        if missed and solver not in PEERS:
            lines.append(
                f"- Solved by a peer, not by {LABELS[solver]}: {', '.join(missed)}"
            )
        if bad := [name for name, run in own.items() if run.ended_badly]:
            lines.append(
                f"- {LABELS[solver]} ended on NaN or above the start: {', '.join(bad)}"
            )
    return "\n".join(lines).rstrip()


def _solved(runs: Runs) -> set[str]:
    return {name for name, run in runs.items() if run.solved}


def _relative_evals(runs: Runs, baseline: Runs) -> str:
    """The geometric mean ratio of evaluations, on the problems that both solve."""
    both = _solved(runs) & _solved(baseline)
    if not both:
        return "n/a"
    mean = geometric_mean(
        runs[name].num_evals / baseline[name].num_evals for name in both
    )
    return f"{mean:.2f}× on {len(both)}"
