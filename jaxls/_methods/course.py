"""What all methods share: the first step, restarts, and what a failure teaches."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._driver import lanes, trees
from jaxls._methods import vectors
from jaxls._methods.base import Lesson, Method, Move, Place
from jaxls._methods.vectors import Vector
from jaxls._searches.base import BaseSearch
from jaxls._searches.interpolation import divide
from jaxls._searches.point import eps, scalar_dtype, select
from jaxls._searches.protocol import Search
from jaxls._searches.status import Status

STRETCH = 2.0  # How the first trial grows while the objective does not curve upwards.
RECOVERY = 10  # After this many good steps in a row, earlier stalls are forgiven.
RELATIVE_STEP = 0.01  # The relative length of a relative restart's first trial.


class Course(NamedTuple):
    """What a run has learnt. Users checkpoint it, so its fields never change."""

    memory: Any  # The method's own.
    age: Array  # The curved moves since the last restart.
    fall: Array  # −t·φ′(0) of the last of them; 0 while unknown.
    stretch: Array  # Lengthens the direction after moves that were not curved.
    stalls: Array  # The failed searches since the last clear decrease.
    is_noisy: Array  # Whether a search has ever stalled.


def begin(method: Method, x: Vector) -> Course:
    dtype = vectors.zero(x).dtype
    return Course(
        memory=method._begin(x),
        age=jnp.zeros((), jnp.int32),
        fall=jnp.zeros((), dtype),
        stretch=jnp.ones((), dtype),
        stalls=jnp.zeros((), jnp.int32),
        is_noisy=jnp.zeros((), bool),
    )


def is_restarting(method: Method, course: Course) -> Array:
    """Whether the next direction is that of steepest descent, not the method's."""
    return (course.age == 0) & (method._has_memory | (course.stalls > 0))


def aim(method: Method, course: Course, place: Place, *, scaled: bool) -> Vector:
    """The next direction; if `scaled`, with the length of the best first trial."""

    def sized(direction: Vector, trial: Array | float) -> Vector:
        return trees.scale(course.stretch * trial, direction) if scaled else direction

    restarts = is_restarting(method, course)
    own = sized(
        method._direction(course.memory, place),
        method._first_trial(course.memory),
    )
    return jax.lax.cond(
        lanes.any_lane(restarts),
        lambda: select(restarts, sized(*_restart(course, place)), own),
        lambda: own,
    )


def _restart(course: Course, place: Place) -> tuple[Vector, Array]:
    """Steepest descent, and a step that falls as the last did, or else has length 1."""
    x, grad, _ = place
    sizes = _sizes(course.stalls, x)
    pull = vectors.multiply(sizes, grad)
    steepness = vectors.norm(pull)
    length = jnp.maximum(1, eps(steepness) ** 0.5 * vectors.largest(x))
    length = jnp.where(_is_relative(course.stalls), RELATIVE_STEP, length)
    is_known = (course.fall > 0) & (course.stalls < 2)
    length = jnp.where(is_known, divide(course.fall, steepness), length)
    trial = divide(length, steepness)
    return jax.tree.map(lambda size, pull: -size * pull, sizes, pull), trial


def _is_relative(stalls: Array) -> Array:
    """Whether to measure each parameter by its own size: every other stall.

    Steepest descent stalls where the stiff parameters allow only steps that rounding
    hides from the large ones.
    """
    return (stalls > 0) & (stalls % 2 == 0)


def _sizes(stalls: Array, x: Vector) -> Vector:
    is_relative = _is_relative(stalls)
    return jax.tree.map(lambda x: jnp.where(is_relative & (x != 0), jnp.abs(x), 1), x)


def learn(
    method: Method, course: Course, x: Vector, move: Move, status: Array
) -> Course:
    """The course after a search has ended at `x`; the same while it is `RUNNING`."""
    ended, succeeded = status != Status.RUNNING, status == Status.CONVERGED
    is_curved = move.curvature() > 0
    age = jnp.where(succeeded, course.age + is_curved.astype(jnp.int32), 0)

    start, end = move.start, move.end
    has_fallen = start.value - end.value > eps(end.value) ** 0.5 * jnp.abs(start.value)
    stalled = ~succeeded & ~has_fallen & (status != Status.AT_MAX_STEP)
    stalls = course.stalls + stalled.astype(jnp.int32)
    stalls = jnp.where(has_fallen | (age > RECOVERY), 0, stalls)

    dtype = course.fall.dtype
    fall = jnp.where(is_curved, -end.step * start.slope, 0).astype(dtype)
    stretch = STRETCH * end.step.astype(dtype) * course.stretch
    stretch = jnp.clip(stretch, 1, jnp.finfo(dtype).max)
    new = Course(
        memory=None,
        age=age,
        fall=jnp.where(is_curved, fall, course.fall),
        stretch=jnp.where(is_curved | stalled, 1, stretch),
        stalls=stalls,
        is_noisy=course.is_noisy | stalled & (status != Status.NOT_DESCENT),
    )
    metric = jax.tree.map(jnp.square, _sizes(stalls, x))
    lesson = Lesson(
        succeeded, succeeded & is_curved, ended & ~succeeded, course.age, metric
    )
    new = select(ended, new, course._replace(memory=None))
    return new._replace(memory=method._learn(course.memory, move, lesson))


def tolerant(search: Search, course: Course, value: Array) -> Search:
    """The search, trusting values to half their digits once one has stalled.

    Cancellation makes many objectives far noisier than their last digit.
    """
    if not isinstance(search, BaseSearch):
        return search
    noise = jnp.asarray(search.noise, scalar_dtype(value))
    raised = jnp.maximum(noise, eps(value) ** -0.5)
    noise = jnp.where(course.is_noisy & (noise > 0), raised, noise)
    return dataclasses.replace(search, noise=noise)
