"""The derivative of the step that a search chose, from the tape of its trials.

Throughout, `at(x)` gives a `Record` from the leaves `x` that are being differentiated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, sharding, vectors
from jaxls._core.autodiff import Leaves, Rebuild, gate, partition_floats, with_rule
from jaxls._driver.loop import Line, Tape
from jaxls._searches.point import Point


class Record(NamedTuple):
    """A search that has run. Its line has the start's `value` and `grad`."""

    line: Line
    tape: Tape
    step: Array
    num_trials: Array


def chosen_step(record: Record) -> Array:
    """`record.step`, as a function of the line."""
    return with_rule(lambda record: record.step, _step_jvp, record)


def replayed_trials(record: Record, hold_steps: bool) -> Point:
    """The tape's trials, as functions of the line."""

    def rule(at: Rebuild, x: Leaves, dx: Leaves) -> tuple[Point, Point]:
        return jax.jvp(lambda x: _replay(at, x, hold_steps)[1], (x,), (dx,))

    return with_rule(lambda record: record.tape.trials, rule, record)


def _step_jvp(at: Rebuild, x: Leaves, dx: Leaves) -> tuple[Array, Array]:
    record = at(x)
    if any(
        sharding.varying_axes(record.step) - sharding.varying_axes(leaf) for leaf in x
    ):
        # The lanes of a `shard_map` share this leaf, so none has its own gradient.
        return jax.jvp(lambda x: _replay(at, x)[0], (x,), (dx,))
    # An inner product is linear in the tangents, so reverse mode can transpose it.
    gradient = with_rule(lambda both: _walk_back(*both), _gradient_jvp, (at, x))
    return chosen_step(record), vectors.inner(gradient, dx, like=record.step)


def _gradient_jvp(both: Rebuild, y: Leaves, dy: Leaves) -> tuple[Leaves, Leaves]:
    """Higher derivatives go through `_replay`, which either mode can differentiate."""

    def gradient(y: Leaves) -> Leaves:
        at, x = both(y)
        return _if_moved(at(x), jax.grad(lambda x: _replay(at, x)[0])(x))

    return jax.jvp(gradient, (y,), (dy,))


def _walk_back(at: Rebuild, x: Leaves) -> Leaves:
    """The step's gradient, by the chain rule from the last trial to the first."""
    record: Record = at(x)
    first, as_state = partition_floats(_first_state(at, x))

    def turn(carry: tuple[Array, Leaves, Leaves]) -> tuple[Array, Leaves, Leaves]:
        index, d_state, d_x = carry
        state, with_floats = partition_floats(_entry(record.tape.states, index))

        def advance(state: Leaves, x: Leaves) -> Leaves:
            return partition_floats(_turn(at, x, index, with_floats(state))[0])[0]

        d_state, more = jax.vjp(advance, state, x)[1](d_state)
        return index - 1, d_state, vectors.add(d_x, more)

    # Under `vmap` all lanes walk back together; a finished state passes through.
    last = (
        batching.while_any(
            lambda n: n < record.num_trials, lambda n: n + 1, jnp.int32(0)
        )
        - 1
    )
    first = sharding.vary(first, sharding.varying_axes(record.step))
    d_state = jax.grad(lambda state: as_state(state).step_size)(first)
    carry = (last, d_state, jax.tree.map(jnp.zeros_like, x))
    _, d_state, d_x = batching.while_any(lambda carry: carry[0] >= 0, turn, carry)

    (more,) = jax.vjp(lambda x: partition_floats(_first_state(at, x))[0], x)[1](d_state)
    return _if_moved(record, vectors.add(d_x, more))


def _if_moved(record: Record, gradient: Leaves) -> Leaves:
    """Zeros at step 0. It also batches all leaves alike, as a `custom_jvp` needs."""
    return [jnp.where(record.step == 0, 0, leaf) for leaf in gradient]


def _replay(at: Rebuild, x: Leaves, hold_steps: bool = False) -> tuple[Array, Point]:
    """The search again as a `scan` over `max_evals` turns: its step and its trials."""
    record: Record = at(x)

    @jax.checkpoint
    def turn(state: Any, index: Array) -> tuple[Any, Point]:
        return jax.lax.cond(
            batching.anywhere(index < record.num_trials),
            lambda: _turn(
                at, x, index, jax.lax.stop_gradient(state) if hold_steps else state
            ),
            lambda: (state, _entry(record.tape.trials, index)),
        )

    indices = jnp.arange(record.line.search.max_evals, dtype=jnp.int32)
    state, trials = jax.lax.scan(turn, _first_state(at, x), indices)
    return _pin(record.step, state.step_size, record.step != 0), trials


def _first_state(at: Rebuild, x: Leaves) -> Any:
    record = at(x)
    line = at(gate(record.num_trials > 0, x)).line
    return sharding.vary(
        line.first_state(line.value, line.grad), sharding.varying_axes(record.step)
    )


def _turn(at: Rebuild, x: Leaves, index: Array, state: Any) -> tuple[Any, Point]:
    """One trial and the state after it. A trial that was not finite is a constant."""
    record = at(x)
    taped = _entry(record.tape.trials, index)
    is_trial = index < record.num_trials
    counts = is_trial & jnp.isfinite(taped.value)
    if record.line.needs_slope:
        counts &= jnp.isfinite(taped.slope)

    step = _pin(taped.step, state.step_size, is_trial)
    trial, _, _ = at(gate(counts, x)).line.trial(jnp.where(counts, step, 0))
    value = _pin(taped.value, trial.value, counts)
    slope = _pin(taped.slope, trial.slope, counts)
    search = at(gate(is_trial, x)).line.search
    return search.step(state, value, slope), Point(step, value, slope)


def _pin(taped: Array, recomputed: Array, counts: Array) -> Array:
    """The taped number, so that rounding takes no other branch, with the derivative."""
    return taped + jnp.where(counts, recomputed - jax.lax.stop_gradient(recomputed), 0)


def _entry(stacked: Any, index: Array) -> Any:
    return jax.tree.map(lambda column: column[index], stacked)
