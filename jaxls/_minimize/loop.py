"""The loop of every run: choose a direction, evaluate, search, update, terminate.

Each turn makes one evaluation, and then either goes on with the search or ends it. So
under `vmap` no lane waits for another's search.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, counting, vectors
from jaxls._core.codes import ExplainedCode, first_that_holds
from jaxls._core.fusion import together
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods import box, restart
from jaxls._methods import state as method_state
from jaxls._methods.base import Step
from jaxls._minimize import convergence, line, termination
from jaxls._minimize import state as states
from jaxls._minimize.convergence import Measures
from jaxls._minimize.line import Line
from jaxls._minimize.problem import Options, Problem, Request
from jaxls._minimize.result import History, MinimizeStatus
from jaxls._minimize.state import MinimizerState, internals, with_internals
from jaxls._objective.objective import Evaluation
from jaxls._searches.initial_step import LastSearch
from jaxls._searches.point import Point
from jaxls._searches.status import Status

# What a lane does next. If its start is not finite, it tries again off the bounds.
DONE, START, START_INSIDE, CHOOSE, SEARCH = range(5)


class Run(NamedTuple):
    state: MinimizerState
    line: Line
    phase: Array


class Trial(NamedTuple):
    """One evaluation."""

    params: PyTree
    evaluation: Evaluation
    grad: Vector  # Projected.
    point: Point  # Its value is NaN if the gradient is not finite.
    measures: Measures
    is_bent: Array | bool  # Whether a bound has stopped a parameter on the way.


class Verdict(NamedTuple):
    """What a trial means for the run."""

    status: Array  # How the search has ended with it, or `RUNNING`.
    moves: Array  # Whether it is a step.
    starts: Array  # Whether it is the start.


def run(
    problem: Problem, options: Options, state: MinimizerState, request: Request | None
) -> MinimizerState:
    """Goes on until every lane has ended or pauses. No request means a new run."""
    phase, last_step = state.status + START, None
    if request is not None:
        phase = select(
            request.afresh,
            START,
            select(state.status == MinimizeStatus.RUNNING, CHOOSE, 0 * phase),
        )
        counts = state.num_steps, state.num_evals
        counts = select(request.afresh, counts, internals(state).budget_start)
        state = with_internals(state, budget_start=counts)
        last_step = _steps_taken(state) + request.num_steps
    is_valid = None
    if problem.box is not None:
        is_valid, bounds = problem.box.is_valid(), problem.box.or_open()
        problem = problem._replace(box=bounds)
        state = state._replace(
            params=select(phase == START, bounds.clip(state.params), state.params)
        )

    def turn(run: Run) -> Run:
        first_phase = run.phase
        run = _choose_direction(problem, run)
        trial = _evaluate(problem, options, run)
        run, verdict = _search(problem, options, run, trial)
        if request is not None:
            run = run._replace(state=_resume(problem, run.state, trial, verdict))
        run = _update(problem, options, run, trial, verdict)
        run = _terminate(problem, options, run, trial, verdict, last_step, is_valid)
        if options.report is not None:
            figures = (
                run.state.num_steps,
                run.state.value,
                internals(run.state).convergence.measures.norm,
            )
            options.report(first_phase == START, run.phase != DONE, *figures)
        return run

    first = Run(state, line.blank(problem, state), phase)
    return batching.while_any(lambda run: run.phase != DONE, turn, first).state


def _choose_direction(problem: Problem, run: Run) -> Run:
    """Starts a search in each lane that has none."""
    chooses = run.phase == CHOOSE
    state, new = batching.where_any(
        chooses, lambda: line.begin(problem, run.state), run[:2]
    )
    return Run(state, new, select(chooses, SEARCH, run.phase))


def _evaluate(problem: Problem, options: Options, run: Run) -> Trial:
    """The objective at the search's next trial, or at the start."""
    state, direction, bounds = run.state, run.line.direction, problem.box
    step, best_step = run.line.search.step_size, run.line.best[0]
    if options.max_evals is not None:  # The last one goes back to the best trial.
        is_last = _evals_left(options, state) == 1
        step = select(is_last & (best_step > 0), best_step, step)
    step = select(run.phase == SEARCH, step, 0)
    params = vectors.add(state.params, vectors.displacement(step, direction))
    tangent = vectors.from_params(direction)
    is_bent: Array | bool = False
    if bounds is not None:
        params = select(
            run.phase == START_INSIDE, bounds.inside(params), bounds.clip(params)
        )
        straight = tangent
        tangent = vectors.masked(tangent, bounds.can_move(params, tangent))
        is_bent = vectors.largest(vectors.subtract(straight, tangent)) > 0

    evaluation = problem.objective.evaluate(params)
    grad, _ = line.free_gradient(problem, params, evaluation.grad)
    slope = vectors.dot(grad, tangent).astype(step.dtype)
    measures = convergence.measure(
        vectors.from_params(params), grad, internals(state).peak, like=step
    )
    value = select(
        jnp.isfinite(evaluation.value) & jnp.isfinite(slope), evaluation.value, jnp.nan
    )
    return Trial(params, evaluation, grad, Point(step, value, slope), measures, is_bent)


def _search(
    problem: Problem, options: Options, run: Run, trial: Trial
) -> tuple[Run, Verdict]:
    """Gives the trial to the search."""
    state, private, value = run.state, internals(run.state), trial.point.value
    must_end = value < private.termination.floor
    if options.max_evals is not None:
        must_end |= _evals_left(options, state) == 1
    new, status, moves = line.advance(
        problem, state, run.line, trial.point, trial.is_bent, must_end
    )
    if options.is_relative:  # No gain that rounding can fake is worth losing success.
        was_small, is_small = (
            m.norm <= problem.gtol
            for m in (private.convergence.measures, trial.measures)
        )
        is_slight = state.value - value <= convergence.negligible(
            private.convergence, state.value
        )
        stays = moves & was_small & ~is_small & is_slight
        status, moves = select(stays, int(Status.ROUNDING), status), moves & ~stays

    searches = run.phase == SEARCH
    starts = (run.phase == START) | (run.phase == START_INSIDE) & ~jnp.isnan(value)
    verdict = Verdict(select(searches, status, 0), searches & moves, starts)
    verdict, best, evidence = together((verdict, new.best, new.evidence))
    return run._replace(line=new._replace(best=best, evidence=evidence)), verdict


def _resume(
    problem: Problem, state: MinimizerState, trial: Trial, verdict: Verdict
) -> MinimizerState:
    """Adapts an old state to the objective, if the trial is the start of a `run`."""

    def adapted() -> MinimizerState:
        change = vectors.from_params(
            vectors.subtract(trial.evaluation.grad, state.grad)
        )
        is_same = (trial.evaluation.value == state.value) & (
            vectors.largest(change) == 0
        )
        has_failed = state.status > MinimizeStatus.MAX_EVALS
        new = states.renewed(state, has_failed | ~is_same)
        method = internals(new).method
        memory = problem.method._at_new_gradient(method.memory, trial.grad)
        return with_internals(new, method=method._replace(memory=memory))

    return batching.where_any(verdict.starts, adapted, state)


def _update(
    problem: Problem, options: Options, run: Run, trial: Trial, verdict: Verdict
) -> Run:
    """Takes the step of each search that has ended, and learns from it."""
    state, old, (status, moves, starts) = run.state, internals(run.state), verdict
    arrives, step = moves | starts, _step(problem, run, trial, moves)
    here = select(arrives, (trial.params, *trial.evaluation), tuple(state[:4]))
    value, measures = here[1], select(arrives, trial.measures, old.convergence.measures)
    learnt = method_state.update(problem.method, old.method, step, status)

    step = step._replace(end=step.end._replace(value=value))
    converging = old.convergence._replace(measures=measures)
    evidence, patience = run.line.evidence, problem.method._patience
    ending, is_idle = termination.update(
        old.termination, step, measures, status, evidence, patience
    )
    method = method_state.restarted(learnt, is_idle, counting.add(learnt.stalls, 1))
    if options.is_relative:
        converging = convergence.update(
            old.convergence, measures, step, status, old.method.age, problem.gtol
        )
        doubts = convergence.wants_restart(old.convergence, converging)
        method = method_state.restarted(method, doubts, jnp.int32(restart.BY_GRADIENT))

    last = LastSearch(
        step.end.step, run.line.slope, state.value - value, status == Status.CONVERGED
    )
    last = select(status != Status.RUNNING, last, old.last)
    steps = counting.spend(state.num_steps, old.budget_start[0], moves)
    evals = counting.spend(state.num_evals, old.budget_start[1], run.phase != DONE)
    counts, budget_start = zip(steps, evals, strict=True)
    converging, ending, last, counts, budget_start, age, stalls = together(
        (converging, ending, last, counts, budget_start, method.age, method.stalls)
    )
    entry = History(value, measures.norm, last.step, counts[1])
    state = with_internals(
        MinimizerState._make((*here, state.status, *counts, state.internals)),
        method=method._replace(age=age, stalls=stalls),
        backup=states.backed_up(old, learnt, age == 0),
        peak=jax.tree.map(
            lambda p, g: select(arrives & (jnp.abs(g) > p), jnp.abs(g), p),
            old.peak,
            trial.grad,
        ),
        last=last,
        convergence=converging,
        termination=ending,
        budget_start=budget_start,
        history=old.history and states.recorded(old.history, counts[0], entry, arrives),
    )
    return run._replace(state=state)


def _step(problem: Problem, run: Run, trial: Trial, moves: Array) -> Step:
    """The step to the trial, or a step of 0 if the run does not move."""
    state, start = run.state, run.line.start(run.state.value)
    grads = vectors.from_grad(state.grad), vectors.from_grad(trial.evaluation.grad)
    step = Step(
        vectors.from_params(run.line.direction),
        start,
        select(moves, trial.point, start),
        *grads,
    )
    if problem.box is None:
        return step
    step = step._replace(end_grad=select(moves, grads[1], grads[0]))
    ends = vectors.from_params(state.params), vectors.from_params(trial.params)
    return box.chord(step, *ends, problem.box.free(state.params, grads[0]))


def _terminate(
    problem: Problem,
    options: Options,
    run: Run,
    trial: Trial,
    verdict: Verdict,
    last_step: Array | None,
    has_valid_bounds: Array | None,
) -> Run:
    """Decides whether the run ends, and what it does next if not."""
    state, phase = run.state, run.phase
    is_start = (phase == START) | (phase == START_INSIDE)
    is_void = is_start & jnp.isnan(trial.point.value)
    is_out = _evals_left(options, state) <= 0
    endings: dict[ExplainedCode, Array] = {MinimizeStatus.NON_FINITE: is_void}
    follows = select(is_start | (verdict.status != Status.RUNNING), CHOOSE, phase)
    if last_step is not None:
        follows = select(_steps_taken(state) == last_step, DONE, follows)
    status = _status(problem, options, state)
    if problem.box is not None and has_valid_bounds is not None:
        on_bound = vectors.largest(problem.box.active(state.params)) > 0
        retries = is_void & (phase == START) & on_bound & ~is_out
        status, follows = select(retries, (0, START_INSIDE), (status, follows))
        endings = {
            MinimizeStatus.INVALID_BOUNDS: ~has_valid_bounds,
            MinimizeStatus.NON_FINITE: is_void & ~retries,
        }
    status = select(
        phase == DONE, state.status, first_that_holds(endings, otherwise=status)
    )
    status, phase = together(
        (
            status,
            select((status == MinimizeStatus.RUNNING) & (phase != DONE), follows, DONE),
        )
    )
    return Run(state._replace(status=status), run.line, phase)


def _status(problem: Problem, options: Options, state: MinimizerState) -> Array:
    private = internals(state)
    budgets: dict[ExplainedCode, Array] = {
        MinimizeStatus.MAX_STEPS: _steps_taken(state) >= options.max_steps,
        MinimizeStatus.MAX_EVALS: _evals_left(options, state) <= 0,
    }
    measures = private.convergence.measures
    succeeds = measures.norm <= problem.gtol
    if options.is_relative:
        is_out = budgets[MinimizeStatus.MAX_STEPS] | budgets[MinimizeStatus.MAX_EVALS]
        is_near = is_out & (measures.decay <= convergence.DECAY)
        succeeds &= (
            private.convergence.is_settled
            | termination.is_stuck(private.termination)
            | is_near
        )
    return first_that_holds(
        {
            MinimizeStatus.CONVERGED: succeeds,
            **termination.endings(private.termination),
            **budgets,
        }
    )


def _steps_taken(state: MinimizerState) -> Array:
    return state.num_steps - internals(state).budget_start[0]


def _evals_left(options: Options, state: MinimizerState) -> Array:
    if options.max_evals is None:
        return jnp.int32(1)
    return options.max_evals - (state.num_evals - internals(state).budget_start[1])
