"""The search in progress, which the loop feeds one trial a turn."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods import state as method_state
from jaxls._methods.base import Iterate
from jaxls._minimize import diagnosis
from jaxls._minimize.diagnosis import Evidence
from jaxls._minimize.problem import Problem
from jaxls._minimize.state import MinimizerState, internals, with_internals
from jaxls._searches import initial_step as rules
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search
from jaxls._searches.status import Status
from jaxls._searches.tolerant import tolerant


class Line(NamedTuple):
    direction: PyTree
    search: Any  # The search's state.
    slope: Array  # At step 0.
    best: tuple[Array, Array]  # The step and value of the lowest trial, or the start.
    evidence: Evidence

    def start(self, value: Array) -> Point:
        return Point(jnp.zeros_like(value), value, self.slope)


def blank(problem: Problem, state: MinimizerState) -> Line:
    """A line to carry until the first direction is chosen."""
    zero = jnp.zeros_like(state.value)
    shapes = jax.eval_shape(lambda: _search(problem, state).init(zero, zero, 1.0))
    search = jax.tree.map(jnp.zeros_like, shapes)
    return Line(
        vectors.zeros_like(state.params),
        search,
        zero,
        (zero, zero),
        diagnosis.init(zero),
    )


def free_gradient(
    problem: Problem, params: PyTree, grad: PyTree
) -> tuple[Vector, Vector | None]:
    """The projected gradient, and flags for the parameters that no bound holds."""
    vector = vectors.from_grad(grad)
    free = None if problem.box is None else problem.box.free(params, vector)
    return vectors.masked(vector, free), free


def begin(problem: Problem, state: MinimizerState) -> tuple[MinimizerState, Line]:
    """Lets the method choose a direction, and starts the search along it."""
    params = state.params
    value = state.value
    private = internals(state)
    rule = problem.initial_step
    grad, free = free_gradient(problem, params, state.grad)
    x = vectors.from_params(params)
    hessian = functools.partial(problem.objective.hessian, params)
    iterate = Iterate(x, value, grad, private.peak, free, hessian, problem.gtol)
    vector, method = method_state.direction(
        problem.method, private.method, iterate, scaled=rule is None
    )
    if problem.box is not None:
        vector = vectors.masked(vector, problem.box.can_move(params, vector))
    direction = vectors.to_params(vector, params)
    slope = vectors.dot(grad, vectors.from_params(direction)).astype(value.dtype)

    state = with_internals(state, method=method)
    first_trial = rules.first_trial(1.0 if rule is None else rule, private.last, slope)
    search = _search(problem, state).init(value, slope, first_trial)
    zero = jnp.zeros_like(value)
    return state, Line(direction, search, slope, (zero, value), diagnosis.init(zero))


def advance(
    problem: Problem,
    state: MinimizerState,
    line: Line,
    trial: Point,
    is_bent: Array | bool,
    must_end: Array,
) -> tuple[Line, Array, Array]:
    """Gives the search a trial, whose value is NaN if anything there is not finite.

    Returns:
        The line, the search's status if it has ended here or at step 0, and whether
            the run steps to this trial. A search whose answer is an earlier trial takes
            one more turn to go back there.
    """
    step, is_finite = trial.step, ~jnp.isnan(trial.value)
    search: Any = _search(problem, state, is_bent).step(
        line.search, trial.value, trial.slope
    )
    has_answer, is_here = search.status != Status.RUNNING, search.step_size == step
    is_lowest = (step > 0) & (trial.value <= line.best[1])
    moves = has_answer & is_here & (step > 0) & is_finite | must_end & is_lowest
    ends = moves | has_answer & (is_here | (search.step_size == 0))
    status = select(ends, select(has_answer, search.status, int(Status.MAX_EVALS)), 0)

    # Where rounding holds some parameters still, the rest of a method's own direction
    # may point uphill. No part of steepest descent does.
    method = internals(state).method
    evidence = diagnosis.update(
        line.evidence, line.start(state.value), trial, is_finite
    )
    evidence = evidence._replace(
        rises=evidence.rises & method_state.restarts(problem.method, method)
    )
    best = select(is_lowest, (step, trial.value), line.best)
    return line._replace(search=search, best=best, evidence=evidence), status, moves


def _search(
    problem: Problem, state: MinimizerState, is_bent: Array | bool = False
) -> Search:
    """The search, with what it may accept now. A bound puts a kink in the line."""
    private = internals(state)
    sensitivity = private.convergence.measures.sensitivity
    tolerance = method_state.tolerance(
        problem.method, private.method, state.value, sensitivity
    )
    if is_bent is not False:
        tolerance = tolerance._replace(
            crosses_kinks=jnp.logical_or(tolerance.crosses_kinks, is_bent)
        )
    return tolerant(problem.search, tolerance)
