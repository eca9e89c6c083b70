"""The loop that feeds a search its trials."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree
from jaxls._driver.result import LineSearchResult, Trace
from jaxls._objective.objective import Evaluation, Objective, evaluate
from jaxls._searches.base import BaseSearch
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search
from jaxls._searches.status import Status


class Line(NamedTuple):
    """All that a search depends on. `value` and `grad` are the start's, if known."""

    objective: Objective
    params: PyTree
    direction: PyTree
    search: Search
    initial_step: Array
    value: Array | None
    grad: PyTree

    @property
    def needs_slope(self) -> bool:
        return getattr(self.search, "needs_slope", True)

    def start(self) -> Evaluation:
        """The objective at step 0, where what the caller gave overrides it."""
        value, grad, aux = evaluate(self.objective, self.params)
        return Evaluation(
            value if self.value is None else self.value,
            grad if self.grad is None else self.grad,
            aux,
        )

    def first_state(self, value: Array, grad: PyTree) -> Any:
        """The search's state before its first trial."""
        slope = vectors.inner(grad, self.direction, like=value)
        return self.search.init(value, slope, self.initial_step)

    def trial(self, step: Array, params: PyTree = None) -> tuple[Point, PyTree, PyTree]:
        """The point at `step`, with the gradient, if the search needs it, and aux.

        `params` are the parameters there, if they are known.
        """
        if params is None:
            params = vectors.add(self.params, vectors.scale(step, self.direction))
        if not self.needs_slope:
            value, aux = self.objective(params)
            return Point(step, value, jnp.full_like(value, jnp.nan)), None, aux
        value, pull_back, aux = jax.vjp(self.objective, params, has_aux=True)
        # A seed that waits for the value lets XLA reuse the forward pass's memory.
        (grad,) = pull_back(jnp.isfinite(value).astype(value.dtype))
        slope = vectors.inner(grad, self.direction, like=value)
        return Point(step, value, slope), grad, aux

    def params_at(self, step: Array) -> PyTree:
        """The parameters at the search's answer."""
        return vectors.add(self.params, vectors.displacement(step, self.direction))


class Tape(NamedTuple):
    """Each trial, and the search's state before it, stacked to length `max_evals`."""

    states: Any
    trials: Point


def run(line: Line, *, record: bool) -> tuple[LineSearchResult, Tape | None]:
    """Runs the search to its end."""
    search = line.search
    start = _cheap_start(line)
    state = line.first_state(start.value, start.grad)
    # A `BaseSearch` says which trial would be its answer, so that gradient can be kept.
    keeps = isinstance(search, BaseSearch) and line.needs_slope

    # A gradient's kernels would each compute the trial's parameters again, which can
    # double its time. What a loop carries is computed once.
    def next_params(state: Any) -> PyTree:
        return line.params_at(state.step_size) if line.needs_slope else None

    def turn(carry: Any) -> Any:
        index, state, params, kept, tape = carry
        trial, grad, aux = line.trial(state.step_size, params)
        new: Any = search.step(state, trial.value, trial.slope)
        if keeps:
            is_answer = (new.best_step == trial.step) & (trial.step > 0)
            kept = select(is_answer, (grad, aux), kept)
        if record:
            entry = Tape(state, trial)
            tape = jax.tree.map(lambda xs, x: xs.at[index].set(x), tape, entry)
        return index + 1, new, next_params(new), kept, tape

    kept: Any = (start.grad, start.aux) if keeps else None
    state, kept = batching.per_lane((state, kept), like=state.status)
    tape = _blank_tape(state, start.value, search.max_evals) if record else None
    _, state, params, kept, tape = batching.while_any(
        lambda carry: carry[1].status == Status.RUNNING,
        turn,
        (jnp.int32(0), state, next_params(state), kept, tape),
    )

    if params is None:
        params = line.params_at(state.step_size)
    if keeps:
        end = _with_aux(line, state.step_size, Evaluation(state.best_value, *kept))
    else:
        end = evaluate(line.objective, params)
        if isinstance(search, BaseSearch):  # XLA then drops what only the value needs.
            end = end._replace(value=state.best_value)
        given = end._replace(value=start.value, grad=start.grad)
        end = select(state.step_size == 0, given, end)
    success = state.status == Status.CONVERGED
    result = LineSearchResult(
        state.step_size, params, *end, state.status, success, state.num_evals, None
    )
    return result, tape


def as_trace(trials: Point, num_evals: Array) -> Trace:
    """The recorded trials, NaN past the last."""
    is_trial = jnp.arange(len(trials.step), dtype=num_evals.dtype) < num_evals
    return Trace(*(jnp.where(is_trial, column, jnp.nan) for column in trials))


def _is_given(line: Line) -> bool:
    return line.value is not None and line.grad is not None


def _cheap_start(line: Line) -> Evaluation:
    """The objective at step 0. If the caller gave it, zeros stand in for aux."""
    if line.value is None or line.grad is None:
        return line.start()
    _, aux = jax.eval_shape(line.objective, line.params)
    return Evaluation(line.value, line.grad, jax.tree.map(jnp.zeros_like, aux))


def _with_aux(line: Line, step: Array, end: Evaluation) -> Evaluation:
    """Replaces the stand-in for aux in a search that stayed at its start."""
    if not (_is_given(line) and jax.tree.leaves(end.aux)):
        return end
    aux = jax.lax.cond(
        batching.any_lane(step == 0),
        lambda: select(step == 0, line.objective(line.params)[1], end.aux),
        lambda: end.aux,
    )
    return end._replace(aux=aux)


def _blank_tape(state: Any, value: Array, length: int) -> Tape:
    entry = Tape(state, Point(state.step_size, value, value))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *jnp.shape(x))), entry)
