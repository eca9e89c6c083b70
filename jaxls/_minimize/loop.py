"""The flat loop of `minimize`.

Each turn makes one evaluation, and then either goes on with the search or starts the
next. So under `vmap` no lane waits for another's search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, sharding, vectors
from jaxls._core.codes import first_that_holds
from jaxls._core.fusion import together
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods import course
from jaxls._methods.base import Method, Move, Place
from jaxls._methods.course import Course
from jaxls._minimize.result import History, MinimizeResult, MinimizeStatus
from jaxls._minimize.watch import Watch
from jaxls._objective.objective import Evaluation, Objective
from jaxls._searches import initial_step as rules
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search
from jaxls._searches.status import Status


class Problem(NamedTuple):
    """All that a run depends on, but for its static `Options`."""

    objective: Objective
    x0: PyTree
    method: Method
    search: Search
    initial_step: rules.Rule | Array | None
    gtol: Array


class Options(NamedTuple):
    max_steps: int
    max_evals: int | None
    history: bool
    report: Callable[..., None] | None  # Called each turn, to show progress.


class Leg(NamedTuple):
    """The search in progress."""

    direction: PyTree
    state: Any
    slope: Array  # At its start.
    best_step: Array  # Its lowest finite trial so far, or 0.
    best_value: Array


class Run(NamedTuple):
    params: PyTree
    here: Evaluation
    leg: Leg
    course: Course
    watch: Watch
    status: Array
    num_steps: Array
    num_evals: Array
    history: History | None


class Probe(NamedTuple):
    """One evaluation, and what it means for the run."""

    params: PyTree
    there: Evaluation
    trial: Point
    is_finite: Array
    is_start: Array
    moves: Array  # Whether the run steps there.
    verdict: Array  # How the search has ended with it, or `RUNNING`.


def run(problem: Problem, options: Options) -> MinimizeResult:
    """Minimizes until every lane has ended."""
    end = batching.while_any(
        lambda run: run.status == MinimizeStatus.RUNNING,
        lambda run: _turn(problem, options, run),
        _begin(problem, options),
    )
    success = end.status == MinimizeStatus.CONVERGED
    counts = end.num_steps, end.num_evals
    return MinimizeResult(
        end.params, *end.here, end.status, success, *counts, end.history
    )


def _begin(problem: Problem, options: Options) -> Run:
    """A run whose search has ended at step 0, so that its first turn evaluates x0."""
    zero, aux = problem.objective.zeros(problem.x0)
    still = jax.tree.map(jnp.zeros_like, problem.x0)
    state = problem.search.init(zero, zero, 1.0)
    blank = jnp.full(options.max_steps + 1, jnp.nan, zero.dtype)
    count = jnp.zeros((), jnp.int32)
    return Run(
        params=problem.x0,
        here=Evaluation(zero, still, aux),
        leg=Leg(still, state, zero, zero, zero),
        course=course.begin(problem.method, vectors.from_params(problem.x0)),
        watch=Watch.begin(zero),
        status=sharding.vary(count, sharding.varying_axes(zero)),
        num_steps=count,
        num_evals=count,
        history=History(blank, blank, blank, blank) if options.history else None,
    )


def _turn(problem: Problem, options: Options, run: Run) -> Run:
    run, probe = _probe(problem, options, run)
    run = _conclude(problem, options, run, probe)
    if options.report is not None:
        figures = run.num_steps, run.here.value, _grad_norm(run.here)
        options.report(probe.is_start, run.status, *figures)
    return run


def _probe(problem: Problem, options: Options, run: Run) -> tuple[Run, Probe]:
    """Makes one evaluation, and gives it to the search."""
    leg, is_running = run.leg, run.status == MinimizeStatus.RUNNING
    is_start = run.num_evals == 0
    num_evals = run.num_evals + is_running.astype(jnp.int32)
    is_last = is_running & (num_evals == (options.max_evals or -1))

    # A search whose answer was an earlier trial takes one more turn to go back there.
    # So does the last turn of the budget.
    step = jnp.where(is_start, 0, leg.state.step_size)
    step = jnp.where(is_last & (leg.best_step > 0), leg.best_step, step)
    params = vectors.add(run.params, vectors.displacement(step, leg.direction))
    there = problem.objective.evaluate(params)
    trial = Point(
        step, there.value, vectors.inner(there.grad, leg.direction, like=step)
    )
    is_finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
    # Even a search that needs no slopes must not end where the gradient is not finite.
    value = jnp.where(is_finite, trial.value, jnp.nan)
    search = course.tolerant(problem.search, run.course, run.here.value)
    state = search.step(leg.state, value, trial.slope)

    has_answer = state.status != Status.RUNNING
    is_lowest = (step > 0) & (value <= leg.best_value)
    is_answer = has_answer & (state.step_size == step) & (step > 0) & is_finite
    must_leave = is_last | (value < run.watch.floor)
    moves = is_running & (is_answer | must_leave & is_lowest)
    is_settled = has_answer & ((state.step_size == 0) | (state.step_size == step))
    ends = moves | is_running & ~is_start & is_settled
    verdict = jnp.where(has_answer, state.status, int(Status.MAX_EVALS))
    verdict = jnp.where(ends, verdict, int(Status.RUNNING))

    best = select(is_lowest, (step, trial.value), (leg.best_step, leg.best_value))
    run = run._replace(
        leg=leg._replace(state=state, best_step=best[0], best_value=best[1]),
        watch=run.watch.see_trial(_start(run), trial),
        num_evals=num_evals,
    )
    flags = together((is_finite, is_start, moves, verdict))
    return run, Probe(params, there, trial, *flags)


def _conclude(problem: Problem, options: Options, run: Run, probe: Probe) -> Run:
    """Takes the step of each search that has ended, and ends the run or starts anew."""
    ends, arrives = probe.verdict != Status.RUNNING, probe.moves | probe.is_start
    move = Move(
        direction=vectors.from_params(run.leg.direction),
        start=_start(run),
        end=select(probe.moves, probe.trial, _start(run)),
        start_grad=vectors.from_grad(run.here.grad),
        end_grad=vectors.from_grad(probe.there.grad),
    )
    params, here = select(arrives, (probe.params, probe.there), (run.params, run.here))
    x, grad_norm = vectors.from_params(params), _grad_norm(here)
    is_void = probe.is_start & ~probe.is_finite
    grad_norm = jnp.where(is_void, jnp.nan, grad_norm)  # XLA's maximum may drop a NaN.
    watch = run.watch.see_step(probe.is_start, probe.verdict, here.value, grad_norm)
    run = run._replace(
        params=params,
        here=here,
        course=course.learn(problem.method, run.course, x, move, probe.verdict),
        watch=together(watch),
        num_steps=run.num_steps + probe.moves.astype(jnp.int32),
    )
    run = run._replace(status=_status(problem, options, run, grad_norm))
    if run.history is not None:
        row = jnp.where(arrives, run.num_steps, options.max_steps + 1)
        entry = History(here.value, grad_norm, move.end.step, run.num_evals)
        run = run._replace(history=_written(run.history, row, entry))

    starts = (ends | probe.is_start) & (run.status == MinimizeStatus.RUNNING)
    decrease = move.start.value - here.value
    succeeded = probe.verdict == Status.CONVERGED
    last = rules.LastSearch(move.end.step, move.start.slope, decrease, succeeded)
    old = run.leg, run.watch
    leg, watch = jax.lax.cond(
        batching.any_lane(starts),
        lambda: select(starts, _next_leg(problem, run, last), old),
        lambda: old,
    )
    return run._replace(leg=leg, watch=watch)


def _status(problem: Problem, options: Options, run: Run, grad_norm: Array) -> Array:
    status = first_that_holds(
        {
            MinimizeStatus.CONVERGED: grad_norm <= problem.gtol,
            **run.watch.endings(run.course.stalls, problem.method._patience),
            MinimizeStatus.MAX_STEPS: run.num_steps == options.max_steps,
            MinimizeStatus.MAX_EVALS: run.num_evals == (options.max_evals or -1),
        }
    )
    status = jnp.where(jnp.isnan(grad_norm), int(MinimizeStatus.NON_FINITE), status)
    return jnp.where(run.status == MinimizeStatus.RUNNING, status, run.status)


def _next_leg(problem: Problem, run: Run, last: rules.LastSearch) -> tuple[Leg, Watch]:
    def gradient(x: Vector) -> Vector:
        params = vectors.to_params(x, run.params)
        return vectors.from_grad(problem.objective.evaluate(params).grad)

    (value, grad, _), rule = run.here, problem.initial_step
    place = Place(vectors.from_params(run.params), vectors.from_grad(grad), gradient)
    heading = course.aim(problem.method, run.course, place, scaled=rule is None)
    direction = vectors.to_params(heading, run.params)
    slope = vectors.inner(grad, direction, like=value)
    first_trial = rules.first_trial(1.0 if rule is None else rule, last, slope)
    search = course.tolerant(problem.search, run.course, value)
    state = search.init(value, slope, first_trial)
    leg = Leg(direction, state, slope, jnp.zeros_like(value), value)
    return leg, run.watch.see_aim(run.course.stalls, run.params, direction)


def _written(history: History, row: Array, entry: History) -> History:
    """The history with the entry, unless its row is past the end."""
    return jax.tree.map(
        lambda xs, x: xs.at[row].set(x.astype(xs.dtype), mode="drop"), history, entry
    )


def _start(run: Run) -> Point:
    return Point(jnp.zeros_like(run.leg.slope), run.here.value, run.leg.slope)


def _grad_norm(here: Evaluation) -> Array:
    moduli = jax.tree.map(lambda g: jnp.abs(g).astype(here.value.dtype), here.grad)
    return vectors.largest(moduli)
