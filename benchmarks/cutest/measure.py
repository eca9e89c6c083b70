"""Run the solvers, and judge them all by one rule."""

import jax
import numpy as np
from tqdm import tqdm

from . import problems, results
from .objective import CountedObjective
from .results import Run
from .solvers import MAX_EVALS, SOLVERS

GTOL = {"float64": 1e-6, "float32": 1e-3}


def run_missing(solver: str, precision: str, names: list[str]) -> None:
    """Run a solver on those of the problems for which no result is stored."""
    runs = results.read(solver, precision)
    missing = [name for name in names if name not in runs]
    if not missing:
        return
    # The callback runs on a thread of XLA's, which sees the global setting only.
    jax.config.update("jax_enable_x64", precision == "float64")
    objective = CountedObjective()
    solve = SOLVERS[solver].build(objective)
    for name in (progress := tqdm(missing, desc=f"{solver}, {precision}")):
        progress.set_postfix_str(name)
        objective.start(problems.load(name, precision))
        runs[name] = _run(solve, objective, GTOL[precision])
        results.write(solver, precision, runs)


def _run(solve, objective: CountedObjective, gtol: float) -> Run:
    problem = objective.problem
    start_value = float(problem.value_and_grad(problem.x0)[0])

    def judge(x, num_evals: int) -> Run:
        # No solver's word is taken for its gradient. This evaluation is not counted.
        x = np.asarray(x, problem.x0.dtype)
        value, grad = problem.value_and_grad(x)
        max_grad = problem.max_grad(x, grad)
        solved = max_grad <= gtol and bool(np.isfinite(value))
        return Run(solved, num_evals, start_value, float(value), max_grad)

    def accept(x) -> bool:
        nonlocal run
        if objective.num_evals <= MAX_EVALS:
            run = judge(x, objective.num_evals)
        return run.solved or objective.num_evals >= MAX_EVALS

    run = judge(problem.x0, num_evals=1)
    if not run.solved:
        solve(problem.x0, gtol, accept)
    return run
