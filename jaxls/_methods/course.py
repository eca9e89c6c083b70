"""What all methods share: the first step, restarts, and what a failure teaches."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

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
RELATIVE_STEP = 0.01  # The largest relative change in a relative restart's first trial.


class Course(NamedTuple):
    """What a run has learnt. Users checkpoint it, so its fields never change."""

    memory: Any  # The method's own.
    age: Array  # The curved moves since the last restart.
    scale: Array  # s·s / s·y of the last of them; 0 while unknown.
    stretch: Array  # Lengthens the direction after moves that were not curved.
    stalls: Array  # The failed searches since the last clear decrease.
    is_noisy: Array  # Whether a search has ever stalled.


def begin(method: Method, x: Vector) -> Course:
    dtype = vectors.zero(x).dtype
    return Course(
        memory=method._begin(x),
        age=jnp.zeros((), jnp.int32),
        scale=jnp.zeros((), dtype),
        stretch=jnp.ones((), dtype),
        stalls=jnp.zeros((), jnp.int32),
        is_noisy=jnp.zeros((), bool),
    )


def is_restarting(method: Method, course: Course) -> Array:
    """Whether the next direction is that of steepest descent, not the method's."""
    return (course.age == 0) & (method._has_memory | (course.stalls > 0))


def aim(method: Method, course: Course, place: Place) -> tuple[Vector, Array]:
    """The next direction, and the first trial along it."""
    restarts = is_restarting(method, course)
    own = method._direction(course.memory, course.age, place)
    own_trial = method._first_trial(course.memory, course.scale)
    steepest, steepest_trial = _restart(course, place)
    trial = jnp.where(restarts, steepest_trial, own_trial)
    return select(restarts, steepest, own), course.stretch * trial


def _restart(course: Course, place: Place) -> tuple[Vector, Array]:
    """Steepest descent, with the last curvature's step, or else one of length 1."""
    x, grad, _ = place
    length = jnp.maximum(1, eps(course.scale) ** 0.5 * vectors.largest(x))
    is_known = (course.scale > 0) & (course.stalls < 2)
    trial = jnp.where(is_known, course.scale, divide(length, vectors.norm(grad)))

    sizes = _sizes(course, x)
    pull = vectors.multiply(sizes, grad)
    relative = divide(jnp.full_like(trial, RELATIVE_STEP), vectors.largest(pull))
    direction = jax.tree.map(lambda size, pull: -size * pull, sizes, pull)
    return direction, jnp.where(_is_relative(course), relative, trial)


def _is_relative(course: Course) -> Array:
    """Whether to measure each parameter by its own size: every other stall.

    Steepest descent stalls where the stiff parameters allow only steps that rounding
    hides from the large ones.
    """
    return (course.stalls > 0) & (course.stalls % 2 == 0)


def _sizes(course: Course, x: Vector) -> Vector:
    is_relative = _is_relative(course)
    return jax.tree.map(lambda x: jnp.where(is_relative & (x != 0), jnp.abs(x), 1), x)


def learn(
    method: Method, course: Course, x: Vector, move: Move, status: Array
) -> Course:
    """The course after a search from `x` has ended; the same while it is `RUNNING`."""
    ended, succeeded = status != Status.RUNNING, status == Status.CONVERGED
    scale = divide(vectors.dot(move.s, move.s), vectors.dot(move.s, move.y))
    is_curved = scale > 0
    sizes = _sizes(course, x)
    lesson = Lesson(
        succeeded, succeeded & is_curved, course.age, vectors.multiply(sizes, sizes)
    )
    age = jnp.where(succeeded, course.age + is_curved.astype(jnp.int32), 0)

    start, end = move.start.value, move.end.value
    has_fallen = start - end > eps(start) ** 0.5 * jnp.abs(start)
    stalled = ~succeeded & ~has_fallen & (status != Status.AT_MAX_STEP)
    stalls = course.stalls + stalled.astype(jnp.int32)
    stretch = STRETCH * move.end.step.astype(scale.dtype) * course.stretch
    stretch = jnp.clip(stretch, 1, jnp.finfo(scale.dtype).max)
    new = Course(
        memory=None,
        age=age,
        scale=jnp.where(is_curved, scale, course.scale),
        stretch=jnp.where(is_curved | stalled, 1, stretch),
        stalls=jnp.where(has_fallen | (age > RECOVERY), 0, stalls),
        is_noisy=course.is_noisy | stalled & (status != Status.NOT_DESCENT),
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
