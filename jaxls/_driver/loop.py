"""The loop that feeds a search its trials."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, counting, vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree
from jaxls._driver.result import LineSearchResult
from jaxls._objective.objective import Evaluation, Objective
from jaxls._searches import first_trial
from jaxls._searches.base import BaseSearch
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search, needs_slope
from jaxls._searches.status import Status

WIDE = 64  # With fewer parameters, a branch costs more than the copies that it saves.


class Line(NamedTuple):
    """All that a search depends on. `value` and `grad` are the start's, if known."""

    objective: Objective
    params: PyTree
    direction: PyTree
    search: Search
    initial_step: Array
    value: Array | None
    grad: PyTree
    return_grad: bool = True

    @property
    def needs_slope(self) -> bool:
        return needs_slope(self.search)

    def typed(self) -> "Line":
        """The line with its scalars in the precision of the objective's value."""
        dtype = self.objective.zeros(self.params)[0].dtype
        return self._replace(
            initial_step=jnp.asarray(self.initial_step, dtype),
            value=None if self.value is None else jnp.asarray(self.value, dtype),
        )

    def start(self) -> Evaluation:
        """The objective at step 0, where what the caller gave overrides it."""
        evaluate = self.objective.evaluate if self.grad is None else self.evaluate
        value, grad, aux = evaluate(self.params)
        return Evaluation(
            value if self.value is None else self.value,
            grad if self.grad is None else self.grad,
            aux,
        )

    def evaluate(self, params: PyTree) -> Evaluation:
        """The objective, with its gradient if that is wanted."""
        if self.return_grad:
            return self.objective.evaluate(params)
        value, aux = self.objective(params)
        return Evaluation(value, None, aux)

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
        value, grad, aux = self.objective.trial(params)
        slope = vectors.inner(grad, self.direction, like=value)
        return Point(step, value, slope), grad, aux

    def params_at(self, step: Array) -> PyTree:
        """The parameters at the search's answer."""
        return vectors.add(self.params, vectors.displacement(step, self.direction))


class Tape(NamedTuple):
    """Each trial, and the search's state before it, stacked to length `max_evals`."""

    states: Any
    trials: Point


def run(
    line: Line, *, record: bool, trusts_start: bool = True
) -> tuple[LineSearchResult, Tape | None]:
    """Runs the search to its end.

    At step 0 the result has the value and the gradient that the caller gave, if it
    `trusts_start`, and otherwise those of an evaluation there.
    """
    start = _cheap_start(line)
    state = line.first_state(start.value, start.grad)
    state = batching.per_lane(state, like=state.status)
    tape = _blank_tape(state, start.value, line.search.max_evals) if record else None
    loop = _with_slopes if line.needs_slope else _without_slopes
    start = start if line.return_grad else start._replace(grad=None)
    state, params, end, tape = loop(line, start, state, tape, trusts_start)
    success = state.status == Status.CONVERGED
    result = LineSearchResult(
        state.step_size, params, *end, state.status, success, state.num_evals, None
    )
    return result, tape


class _Carry(NamedTuple):
    told: Array  # The trials that the search has been told of.
    state: Any
    params: PyTree  # The next trial's. A gradient's kernels would each compute them.
    kept: Any  # The step of the search's answer so far, and the evaluation there.
    last: Any  # Whether the last trial was the first and was taken, and its evaluation.
    tape: Tape | None


def _with_slopes(
    line: Line, start: Evaluation, state: Any, tape: Tape | None, trusts_start: bool
) -> tuple[Any, PyTree, Evaluation, Tape | None]:
    """The loop of a search that takes the gradient at every trial."""
    # A `BaseSearch` says which trial would be its answer, so that gradient can be kept.
    keeps = isinstance(line.search, BaseSearch)
    size = vectors.size(line.params)
    is_wide = isinstance(size, int) and size >= WIDE
    is_wide = is_wide and keeps and trusts_start and tape is None

    def tell(found: tuple[Point, PyTree, PyTree], carry: _Carry) -> _Carry:
        trial, grad, aux = found
        state: Any = line.search.step(carry.state, trial.value, trial.slope)
        kept = carry.kept
        if keeps:
            is_answer = (state.best_step == trial.step) & (trial.step > 0)
            if not trusts_start:
                is_answer |= trial.step == 0
            kept = select(is_answer, (trial.step, trial.value, grad, aux), kept)
        return carry._replace(
            told=carry.told + 1,
            state=state,
            params=line.params_at(state.step_size),
            kept=kept,
            tape=_recorded(carry.tape, carry.told, Tape(carry.state, trial)),
        )

    def turn(carry: _Carry) -> _Carry:
        found = trial, grad, aux = line.trial(carry.state.step_size, carry.params)
        if not is_wide:
            return tell(found, carry)
        # If every lane accepts its first trial, the search need not hear of it.
        is_taken = first_trial.is_accepted(line.search, carry.state.start, trial)
        is_taken &= carry.told == 0
        carry = batching.when_any(
            ~is_taken, lambda _, old: tell(found, old), carry._replace(last=None)
        )
        return carry._replace(
            last=(carry.told == 0, Evaluation(trial.value, grad, aux))
        )

    def goes_on(carry: _Carry) -> Array:
        is_open = carry.state.status == Status.RUNNING
        if keeps and not trusts_start:  # One more turn evaluates the start.
            is_open |= carry.kept[0] != carry.state.step_size
        return is_open & ~carry.last[0] if is_wide else is_open

    def answer(carry: _Carry) -> tuple[_Ending, Evaluation]:
        state, kept = carry.state, carry.kept
        end = Evaluation(*kept[1:]) if keeps else line.objective.evaluate(carry.params)
        if trusts_start and keeps:
            end = _with_aux(line, state.step_size, end._replace(value=state.best_value))
        elif trusts_start:
            end = select(state.step_size == 0, start._replace(aux=end.aux), end)
        return _Ending(state.step_size, state.status, state.num_evals), end

    blank = jax.tree.map(jnp.zeros_like, start)
    kept = (jnp.full_like(start.value, -1), *start)
    kept, blank = batching.per_lane((kept, blank), like=state.status)
    carry = _Carry(
        told=jnp.int32(0),
        state=state,
        params=line.params_at(state.step_size),
        kept=kept if keeps else None,
        last=(jnp.zeros((), bool), blank) if is_wide else None,
        tape=tape,
    )
    carry = batching.while_any(goes_on, turn, carry)
    if not is_wide:
        ending, end = answer(carry)
        return ending, carry.params, end, carry.tape
    (is_taken, last), one = carry.last, jnp.ones_like(state.status)
    taken = _Ending(state.step_size, int(Status.CONVERGED) * one, one), last
    ending, end = batching.when_any(~is_taken, lambda *_: answer(carry), taken)
    return ending, carry.params, end, None


def _without_slopes(
    line: Line, start: Evaluation, state: Any, tape: Tape | None, trusts_start: bool
) -> tuple[Any, PyTree, Evaluation, Tape | None]:
    """The loop of a search that reads only values. It runs one backward pass.

    A lane that would accept its trial waits there until all lanes have an answer. Then
    the gradient is taken from that forward pass. If it is not finite, the search is
    told that the trial was not, and goes on. A failed search whose lowest trial has no
    finite gradient starts again, and is wary: it waits at each trial below the start.
    """
    passes = line.objective.passes(line.params, line.return_grad)
    yes = state.status == state.status

    def told(state: Any, value: Array, tape: Tape | None) -> tuple[Any, Tape | None]:
        trial = Point(state.step_size, value, jnp.full_like(value, jnp.nan))
        is_running = state.status == Status.RUNNING
        row = jnp.where(is_running, state.num_evals, counting.LIMIT)
        new = line.search.step(state, trial.value, trial.slope)
        return new, _recorded(tape, row, Tape(state, trial))

    def try_step(is_wary: Array, carry: Any) -> Any:
        _, state, _, tape = carry
        forward = passes.forward(line.params_at(state.step_size))
        new, tape = told(state, forward.value, tape)
        waits = (new.status == Status.CONVERGED) & (new.step_size == state.step_size)
        waits |= is_wary & (forward.value < start.value)
        goes_on = (state.status == Status.RUNNING) & ~waits
        return goes_on, select(goes_on, new, state), forward, tape

    def resume(value: Array, restarts: Array, _: Array, old: Any) -> Any:
        state, tape = told(old[0], value, old[1])
        return select(restarts, line.first_state(*start[:2]), state), tape

    def try_answer(carry: Any) -> Any:
        _, is_wary, state, _, tape = carry
        _, state, forward, tape = batching.while_any(
            lambda carry: carry[0],
            functools.partial(try_step, is_wary),
            (yes, state, passes.blank, tape),
        )
        grad = passes.backward(line.params_at(state.step_size), forward)
        is_void = ~yes if grad is None else ~vectors.all_finite(grad, forward.value)
        is_running = state.status == Status.RUNNING
        restarts = is_void & ~is_running & ~is_wary & (state.step_size != 0)
        goes_on = restarts | is_running & (is_void | is_wary)
        if grad is not None:
            value = jnp.where(is_void, jnp.nan, forward.value)
            state, tape = batching.when_any(
                goes_on, functools.partial(resume, value, restarts), (state, tape)
            )
        end = Evaluation(forward.value, grad, forward.aux)
        return goes_on, is_wary | restarts, state, (end, is_void), tape

    blank = batching.per_lane((jax.tree.map(jnp.zeros_like, start), yes), state.status)
    *_, state, (end, is_void), tape = batching.while_any(
        lambda carry: carry[0], try_answer, (yes, ~yes, state, blank, tape)
    )
    if tape is not None:
        tape = _closed(tape, told(state, end.value, None)[0])
    waits = state.status == Status.RUNNING  # At a trial that is now known to be sound.
    status = jnp.where(waits, int(Status.CONVERGED), state.status)
    # A search of the user's own may still answer with a step that it has not tried.
    step = jnp.where(is_void, 0, state.step_size)
    is_false = is_void & (status == Status.CONVERGED)
    status = jnp.where(is_false, int(Status.NON_FINITE), status)
    state = _Ending(step, status, select(waits, state.num_evals + 1, state.num_evals))
    stays = step == 0 if trusts_start else is_void
    end = select(stays, start._replace(aux=end.aux), end)
    if jax.tree.leaves(end.aux):
        end = end._replace(aux=_aux_at_start(line, is_void, end.aux))
    return state, line.params_at(step), end, tape


class _Ending(NamedTuple):
    step_size: Array
    status: Array
    num_evals: Array


def _recorded(tape: Tape | None, row: Array, entry: Tape) -> Tape | None:
    if tape is None:
        return None
    return jax.tree.map(lambda xs, x: xs.at[row].set(x, mode="drop"), tape, entry)


def _closed(tape: Tape, last: Any) -> Tape:
    """The tape with the last state in its unused rows, for a replay to pass through."""

    def close(row: Array, state: Any) -> Any:
        return select(row < last.num_evals, state, last)

    rows = jnp.arange(len(tape.trials.step), dtype=jnp.result_type(last.num_evals))
    return tape._replace(states=jax.vmap(close)(rows, tape.states))


def _is_given(line: Line) -> bool:
    return line.value is not None and line.grad is not None


def _cheap_start(line: Line) -> Evaluation:
    """The objective at step 0. If the caller gave it, zeros stand in for aux."""
    if line.value is None or line.grad is None:
        return line.start()
    return Evaluation(line.value, line.grad, line.objective.zeros(line.params)[1])


def _with_aux(line: Line, step: Array, end: Evaluation) -> Evaluation:
    """Replaces the stand-in for aux in a search that stayed at its start."""
    if not (_is_given(line) and jax.tree.leaves(end.aux)):
        return end
    return end._replace(aux=_aux_at_start(line, step == 0, end.aux))


def _aux_at_start(line: Line, is_wanted: Array, otherwise: PyTree) -> PyTree:
    return jax.lax.cond(
        batching.any_lane(is_wanted),
        lambda: select(is_wanted, line.objective(line.params)[1], otherwise),
        lambda: otherwise,
    )


def _blank_tape(state: Any, value: Array, length: int) -> Tape:
    entry = Tape(state, Point(state.step_size, value, value))
    row_bytes = sum(jnp.asarray(x).nbytes for x in jax.tree.leaves(entry))
    purpose = "the trace or the derivative of a search"
    counting.require_room("max_evals", length, row_bytes, purpose)
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *jnp.shape(x))), entry)
