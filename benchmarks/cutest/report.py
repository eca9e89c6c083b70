"""The results of one precision as Markdown."""

from statistics import geometric_mean

from .results import Run
from .solvers import SOLVERS
from .suites import Suite

Runs = dict[str, Run]


def markdown(suite: Suite, precision: str, runs: dict[str, Runs]) -> str:
    """A table of the solvers, then the problems on which each falls short."""
    baseline = suite.peers[0]
    solved_by_peers = [_solved(runs.get(peer, {})) for peer in suite.peers]
    most = max(map(len, solved_by_peers))
    lines = [
        f"## {precision}",
        "",
        "| Solver | Solved | Against the best peer "
        f"| Evaluations against {SOLVERS[baseline].label} "
        "| Ended on NaN or above start |",
        "|---|--:|--:|--:|--:|",
    ]
    for solver, own in runs.items():
        ratio = _relative_evals(own, runs.get(baseline, {}))
        num_bad = sum(run.ended_badly for run in own.values())
        solved = f"{len(_solved(own))} of {len(own)}"
        lead = f"{len(_solved(own)) / most:.3f}×" if most else "n/a"
        label = SOLVERS[solver].label
        lines.append(f"| {label} | {solved} | {lead} | {ratio} | {num_bad} |")
    lines.append("")

    solved_by_a_peer = set().union(*solved_by_peers)
    for solver, own in runs.items():
        label = SOLVERS[solver].label
        missed = sorted((solved_by_a_peer & own.keys()) - _solved(own))
        if missed and solver not in suite.peers:
            lines.append(f"- Solved by a peer, not by {label}: {', '.join(missed)}")
        if bad := [name for name, run in own.items() if run.ended_badly]:
            lines.append(f"- {label} ended on NaN or above the start: {', '.join(bad)}")
    return "\n".join(lines).rstrip()


def detail(runs: dict[str, Runs], sizes: dict[str, int]) -> str:
    """A row for each problem: the evaluations, and max|grad| where it is unsolved."""

    def cell(run: Run | None) -> str:
        if run is None:
            return ""
        return f"{run.num_evals}" + ("" if run.solved else f" ({run.max_grad:.0e})")

    rows = [["Problem", "Variables", *runs], ["---", *["--:"] * (len(runs) + 1)]]
    for name, size in sizes.items():
        rows.append([name, str(size), *(cell(own.get(name)) for own in runs.values())])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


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
