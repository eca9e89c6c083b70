"""The flat loop of `minimize`.

Each turn makes one evaluation, and then either goes on with the search or starts the
next. So under `vmap` no lane waits for another's search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._adapter import initial_step as rules
from jaxls._driver import lanes, trees
from jaxls._driver.objective import Evaluation, Objective, evaluate
from jaxls._driver.trees import PyTree
from jaxls._methods import course, vectors
from jaxls._methods.base import Method, Move, Place
from jaxls._methods.course import Course
from jaxls._methods.result import History, MinimizeResult, MinimizeStatus
from jaxls._methods.vectors import Vector
from jaxls._methods.watch import CLEAR, Watch
from jaxls._searches.interpolation import divide
from jaxls._searches.point import Point, eps, select
from jaxls._searches.protocol import Search
from jaxls._searches.status import Status, first_that_holds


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
    telling_step: Array  # A trial beyond this one can show that the gradient is wrong.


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


def run(problem: Problem, options: Options) -> MinimizeResult:
    """Minimizes until every lane has ended."""
    end = lanes.while_any(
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
    shapes = jax.eval_shape(problem.objective, problem.x0)
    zero, aux = jax.tree.map(jnp.zeros_like, shapes)
    still = jax.tree.map(jnp.zeros_like, problem.x0)
    state = problem.search.init(zero, zero, 1.0)
    blank = jnp.full(options.max_steps + 1, jnp.nan, zero.dtype)
    count = jnp.zeros((), jnp.int32)
    return Run(
        params=problem.x0,
        here=Evaluation(zero, still, aux),
        leg=Leg(still, state, zero, zero, zero, zero),
        course=course.begin(problem.method, vectors.from_params(problem.x0)),
        watch=Watch.begin(zero),
        status=lanes.vary(count, lanes.varying_axes(zero)),
        num_steps=count,
        num_evals=count,
        history=History(blank, blank, blank, blank) if options.history else None,
    )


def _turn(problem: Problem, options: Options, run: Run) -> Run:
    leg, here = run.leg, run.here
    is_running = run.status == MinimizeStatus.RUNNING
    is_start = run.num_evals == 0
    num_evals = run.num_evals + is_running.astype(jnp.int32)
    is_last = options.max_evals is not None and num_evals >= options.max_evals

    # A search that has failed needs one more turn, if its answer was an earlier trial.
    # The last turn of the budget goes back to the lowest trial, if there is one.
    step = jnp.where(is_start, 0, leg.state.step_size)
    step = jnp.where(is_last & (leg.best_step > 0), leg.best_step, step)
    shift = trees.displacement(step, leg.direction)
    params = trees.add(run.params, shift)
    there = evaluate(problem.objective, params)
    start = Point(jnp.zeros_like(step), here.value, leg.slope)
    slope = trees.inner(there.grad, leg.direction, like=step)
    trial = Point(step, there.value, slope)

    search = course.tolerant(problem.search, run.course, step)
    state = search.step(leg.state, trial.value, trial.slope)
    is_finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
    is_lowest = is_finite & (trial.value <= leg.best_value)
    best = select(is_lowest, (step, trial.value), (leg.best_step, leg.best_value))
    leg = leg._replace(state=state, best_step=best[0], best_value=best[1])

    has_answer = state.status != Status.RUNNING
    arrives = has_answer & (state.step_size == step) & (step > 0)
    # An answer without a finite gradient, from a search that never looked at it, is void.
    fails = has_answer & ((state.step_size == 0) | arrives & ~is_finite)
    leaves_early = is_lowest & (step > 0) & (is_last | (trial.value < run.watch.floor))
    moves = is_running & (arrives & is_finite | leaves_early)
    ended = moves | is_running & fails & ~is_start

    move = Move(
        s=vectors.from_params(
            select(moves, shift, jax.tree.map(jnp.zeros_like, shift))
        ),
        y=vectors.subtract(*map(vectors.from_grad, (there.grad, here.grad))),
        grad=vectors.from_grad(there.grad),
        start=start,
        end=select(moves, trial, start),
    )
    verdict = jnp.where(arrives & ~is_finite, int(Status.NON_FINITE), state.status)
    verdict = jnp.where(ended, verdict, int(Status.RUNNING))
    params, here = select(moves | is_start, (params, there), (run.params, here))
    x = vectors.from_params(params)
    learnt = course.learn(problem.method, run.course, x, move, verdict)

    grad_norm = _grad_norm(here)
    num_steps = run.num_steps + moves.astype(jnp.int32)
    watch = run.watch.see_start(is_start, here.value)
    watch = watch.see_trial(start, trial, leg.telling_step)
    watch = watch.see_step(ended, here.value, grad_norm)
    status = first_that_holds(
        {
            MinimizeStatus.CONVERGED: jnp.isfinite(here.value)
            & (grad_norm <= problem.gtol)
        }
        | watch.endings(learnt.stalls)
        | {
            MinimizeStatus.MAX_STEPS: num_steps >= options.max_steps,
            MinimizeStatus.MAX_EVALS: is_last,
        }
    )
    is_void = ~(jnp.isfinite(here.value) & jnp.isfinite(grad_norm))
    status = jnp.where(is_void, int(MinimizeStatus.NON_FINITE), status)
    status = jnp.where(is_running, status, run.status)

    history = run.history
    if history is not None:
        entry = History(here.value, grad_norm, step, num_evals.astype(step.dtype))
        row = jnp.where(moves | is_start, num_steps, options.max_steps + 1)
        history = jax.tree.map(
            lambda xs, x: xs.at[row].set(x, mode="drop"), history, entry
        )
    if options.report is not None:
        options.report(is_start, status, num_steps, here.value, grad_norm)

    run = Run(params, here, leg, learnt, watch, status, num_steps, num_evals, history)
    starts = (ended | is_start) & (status == MinimizeStatus.RUNNING)
    last = rules.LastSearch(step, leg.slope, start.value - here.value, verdict == 1)
    leg = jax.lax.cond(
        lanes.any_lane(starts),
        lambda: select(starts, _next_leg(problem, run, last), leg),
        lambda: leg,
    )
    watch = select(starts, watch.next_search(learnt.stalls), watch)
    return run._replace(leg=leg, watch=watch)


def _next_leg(problem: Problem, run: Run, last: rules.LastSearch) -> Leg:
    def gradient(x: Vector) -> Vector:
        params = vectors.to_params(x, run.params)
        return vectors.from_grad(evaluate(problem.objective, params).grad)

    value, grad, _ = run.here
    x = vectors.from_params(run.params)
    place = Place(x, vectors.from_grad(grad), gradient)
    heading, trial = course.aim(problem.method, run.course, place)
    if problem.initial_step is None:
        heading = trees.scale(trial, heading)
    direction = vectors.to_params(heading, run.params)
    slope = trees.inner(grad, direction, like=value)
    rule = 1.0 if problem.initial_step is None else problem.initial_step
    search = course.tolerant(problem.search, run.course, value)
    state = search.init(value, slope, rules.first_trial(rule, last, slope))

    # Only steepest descent bears witness, and only by steps that rounding leaves whole.
    whole = CLEAR * eps(trial) * divide(vectors.largest(x), vectors.largest(heading))
    is_witness = course.is_restarting(problem.method, run.course)
    telling_step = jnp.where(is_witness, whole, jnp.inf).astype(value.dtype)
    return Leg(direction, state, slope, jnp.zeros_like(value), value, telling_step)


def _grad_norm(here: Evaluation) -> Array:
    moduli = jax.tree.map(
        lambda leaf: jnp.abs(leaf).astype(here.value.dtype), here.grad
    )
    return vectors.largest(moduli)
