"""One step of any method: `begin` before its search, and `finish` after it.

`minimize`, `Minimizer` and `jaxls.lbfgs` all step through these two functions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, counting, vectors
from jaxls._core.scalars import divide, eps, scalar_dtype, select
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods import restart
from jaxls._methods.base import Iterate, Method, Outcome, Proposer, Step
from jaxls._methods.box import Box, chord
from jaxls._searches.status import Status
from jaxls._searches.tolerant import Tolerance, recovery

STRETCH = 2.0  # How the first trial grows while the objective does not curve upwards.
FAR = 1e3  # A direction that still falls at this step is good, and only too short.
PROMISE = 4.0  # In units of the value. A parabola that falls to 0 promises 2.
WARY = 2  # After so many stalls, a run may go to the edge of the objective's domain.
RECOVERY = 10  # After this many good steps in a row, earlier stalls are forgotten.


class MethodState(NamedTuple):
    """What a run has learnt. Users checkpoint it, so its fields never change."""

    memory: Any  # The method's own.
    age: Array  # The curved steps since the last restart.
    fall: Array  # −t·φ′(0) of the last of them; 0 while unknown.
    stretch: Array  # Lengthens the direction after steps that were not curved.
    gained: Array  # The decrease since the start.
    stalls: Array  # The restarts since the method last ran well.
    is_noisy: Array  # Whether a search has ever failed on noise or on a kink.


def init(method: Method, x: Vector) -> MethodState:
    """The state before the first step."""
    dtype = vectors.dtype(x)
    return MethodState(
        memory=method._init(x),
        age=jnp.zeros((), jnp.int32),
        fall=jnp.zeros((), dtype),
        stretch=jnp.ones((), dtype),
        gained=jnp.zeros((), dtype),
        stalls=jnp.zeros((), jnp.int32),
        is_noisy=jnp.zeros((), bool),
    )


def restarts(method: Method, state: MethodState) -> Array:
    """Whether the next direction is steepest descent."""
    return (state.age == 0) & ((state.stalls > 0) | (not method._knows_scale))


def begin(
    method: Method,
    state: MethodState,
    iterate: Iterate,
    box: Box | None,
    params: PyTree,
    *,
    scaled: bool = True,
) -> tuple[Vector, MethodState]:
    """The next direction; if `scaled`, with the length of the best first trial."""

    def stretched(direction: Vector) -> Vector:  # After the branch it would be a pass.
        return vectors.scale(state.stretch, direction) if scaled else direction

    def steepest_descent(old: tuple[Vector, Any]) -> tuple[Vector, Any]:
        direction, trial, metric = restart.steepest_descent(
            iterate, state.stalls, state.fall, scaled=scaled
        )
        return stretched(direction), method._restart(old[1], metric, trial)

    direction, memory = method._direction(state.memory, iterate)
    if scaled:
        trial = jnp.asarray(method._first_trial(memory), state.stretch.dtype)
        direction = vectors.scale(trial, direction)
    direction, memory = batching.where_any(
        restarts(method, state), steepest_descent, (stretched(direction), memory)
    )
    if box is not None:
        direction = vectors.masked(direction, box.can_move(params, direction))
    if box is not None and not isinstance(method, Proposer):
        direction = vectors.masked(direction, iterate.free)
        if scaled and not method._uses_hessian:
            direction = _within_reason(direction, iterate, state)
    return direction, state._replace(memory=memory)


def _within_reason(direction: Vector, iterate: Iterate, state: MethodState) -> Vector:
    """The direction, shortened if it promises far more than the value has to give.

    A parameter that leaves a bound has no learnt unit, and might leap onto a plateau.
    Fletcher, "Practical Methods of Optimization", 1987, section 2.6.
    """
    promise = -vectors.dot(direction, iterate.grad)
    most = PROMISE * jnp.maximum(abs(iterate.value).astype(promise.dtype), state.gained)
    is_rash = (state.age > 0) & (promise > most) & (most > 0)
    return vectors.scale(select(is_rash, divide(most, promise), 1), direction)


def finish(
    method: Method,
    state: MethodState,
    step: Step,
    status: Array,
    bent: tuple[Vector, Vector, Vector] | None,
) -> MethodState:
    """The state after a search has ended with this status; the same if `RUNNING`.

    With bounds, `bent` is the step's start, its end, and the flags of those free.
    """
    if bent is not None:
        step = chord(step, *bent)
    crossed_kink = status == Status.CROSSED_KINK
    is_held_back = (status == Status.AT_MAX_STEP) & (step.end.step > 0)
    is_far = is_held_back & (step.end.step > FAR)
    succeeded = (status == Status.CONVERGED) | crossed_kink | is_far
    is_curved = step.curvature() > 0
    outcome = Outcome(
        succeeded=succeeded,
        is_curved=succeeded & is_curved,
        crossed_kink=crossed_kink & state.is_noisy,
        has_ended=status != Status.RUNNING,
        age=state.age,
        gained=state.gained,
        is_noisy=state.is_noisy,
    )
    memory = method._update(state.memory, step, outcome)

    failed = ~succeeded | method._needs_restart(memory)
    # The age picks the row of a ring, so at the limit it must restart and not stop.
    is_over = failed | (state.age == counting.LIMIT)
    age = select(is_over, 0, counting.add(state.age, is_curved))
    # Steepest descent that runs into `max_step` needs a longer step, not other units.
    stalled = failed & ~(is_held_back & (state.age == 0))
    is_rough = ~succeeded & ~is_held_back & (status < Status.NOT_DESCENT)

    dtype = state.fall.dtype
    length, slope = step.end.step.astype(dtype), step.start.slope.astype(dtype)
    decrease = select(length > 0, step.start.value - step.end.value, 0).astype(dtype)
    stretch = jnp.clip(STRETCH * length * state.stretch, 1, jnp.finfo(dtype).max)
    if (has_radius := method._takes_any_decrease(memory)) is not None:
        stretch = select(has_radius, 1, stretch)
    new = MethodState(
        memory=None,
        age=age,
        fall=select(step.end.slope > step.start.slope, -length * slope, state.fall),
        stretch=select(is_curved | stalled, 1, stretch),
        gained=state.gained + decrease,
        stalls=select(age > RECOVERY, 0, counting.add(state.stalls, stalled)),
        is_noisy=state.is_noisy | is_rough,
    )
    new = select(status == Status.RUNNING, state._replace(memory=None), new)
    return new._replace(memory=memory)


def restarted(state: MethodState, is_wanted: Array, stalls: Array) -> MethodState:
    """The state, made to restart as it would after so many stalls."""
    return state._replace(
        age=select(is_wanted, 0, state.age),
        stalls=select(is_wanted, stalls, state.stalls),
    )


def renewed(state: MethodState) -> MethodState:
    """The state for a new objective. It keeps only the memory and its age."""
    blank = jax.tree.map(jnp.zeros_like, state._replace(memory=None))
    return blank._replace(memory=state.memory, age=state.age, stretch=blank.stretch + 1)


def tolerance(
    method: Method, state: MethodState, value: Array, sensitivity: Array
) -> Tolerance:
    """What a search from `value` may accept, once one has failed.

    Cancellation makes many objectives far noisier than their last digit, so half their
    digits may be noise. That allowance stays below what the run has gained, and so
    cannot lead above the start. `sensitivity` is Σ|grad·x|.
    """
    value = value.astype(scalar_dtype(value))
    gained = state.gained.astype(value.dtype)
    noise = jnp.minimum(eps(value) ** 0.5 * jnp.abs(value), gained)
    allowed = recovery(state.is_noisy, noise, value, sensitivity)
    if (has_radius := method._takes_any_decrease(state.memory)) is not None:
        # A restart would lose the radius, and half a step to a barrier gains little.
        return allowed._replace(takes_any_decrease=has_radius)
    return allowed._replace(keeps_clear=state.stalls < WARY)
