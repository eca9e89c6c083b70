"""What all methods share: when to restart, and what a failure teaches."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, vectors
from jaxls._core.fusion import together
from jaxls._core.scalars import eps, scalar_dtype, select
from jaxls._core.vectors import Vector
from jaxls._methods import restart
from jaxls._methods.base import Lesson, Method, Move, Place
from jaxls._searches.base import BaseSearch
from jaxls._searches.protocol import Search
from jaxls._searches.status import Status

STRETCH = 2.0  # How the first trial grows while the objective does not curve upwards.
RECOVERY = 10  # After this many good steps in a row, earlier stalls are forgiven.


class Course(NamedTuple):
    """What a run has learnt. Users checkpoint it, so its fields never change."""

    memory: Any  # The method's own.
    age: Array  # The curved moves since the last restart.
    fall: Array  # −t·φ′(0) of the last of them; 0 while unknown.
    stretch: Array  # Lengthens the direction after moves that were not curved.
    gained: Array  # The decrease since the start.
    stalls: Array  # The failed searches since the last clear decrease.
    is_noisy: Array  # Whether a search has ever stalled.


def begin(method: Method, x: Vector) -> Course:
    dtype = vectors.zero(x).dtype
    return Course(
        memory=method._begin(x),
        age=jnp.zeros((), jnp.int32),
        fall=jnp.zeros((), dtype),
        stretch=jnp.ones((), dtype),
        gained=jnp.zeros((), dtype),
        stalls=jnp.zeros((), jnp.int32),
        is_noisy=jnp.zeros((), bool),
    )


def aim(method: Method, course: Course, place: Place, *, scaled: bool) -> Vector:
    """The next direction; if `scaled`, with the length of the best first trial."""

    def sized(direction: Vector, trial: Array | float) -> Vector:
        return vectors.scale(course.stretch * trial, direction) if scaled else direction

    def restarted() -> Vector:
        steepest = sized(*restart.aim(place, course.stalls, course.fall))
        return select(restarts, steepest, own)

    memory = course.memory
    own = sized(method._direction(memory, place), method._first_trial(memory))
    restarts = (course.age == 0) & (method._has_memory | (course.stalls > 0))
    return jax.lax.cond(batching.any_lane(restarts), restarted, lambda: own)


def learn(
    method: Method, course: Course, x: Vector, move: Move, status: Array
) -> Course:
    """The course after a search has ended at `x`; the same while it is `RUNNING`."""
    ended, succeeded = status != Status.RUNNING, status == Status.CONVERGED
    failed, is_curved = ended & ~succeeded, move.curvature() > 0
    age = jnp.where(succeeded, course.age + is_curved.astype(jnp.int32), 0)

    start, end = move.start, move.end
    decrease = jnp.where(end.step > 0, start.value - end.value, 0)
    has_fallen = decrease > eps(decrease) ** 0.5 * jnp.abs(start.value)
    is_held_back = (status == Status.AT_MAX_STEP) & (end.step > 0)
    stalled = failed & ~has_fallen & ~is_held_back
    stalls = course.stalls + stalled.astype(jnp.int32)
    stalls = jnp.where(has_fallen | (age > RECOVERY), 0, stalls)

    dtype = course.fall.dtype
    step, slope, decrease = (x.astype(dtype) for x in (end.step, start.slope, decrease))
    stretch = jnp.clip(STRETCH * step * course.stretch, 1, jnp.finfo(dtype).max)
    new = Course(
        memory=None,
        age=age,
        fall=jnp.where(is_curved, -step * slope, course.fall),
        stretch=jnp.where(is_curved | stalled, 1, stretch),
        gained=course.gained + decrease,
        stalls=stalls,
        is_noisy=course.is_noisy | stalled & (status != Status.NOT_DESCENT),
    )
    new = together(select(ended, new, course._replace(memory=None)))
    metric = restart.metric(x, stalls)
    lesson = Lesson(succeeded, succeeded & is_curved, failed, course.age, metric)
    return new._replace(memory=method._learn(course.memory, move, lesson))


def tolerant(search: Search, course: Course, value: Array) -> Search:
    """The search from `value`, trusting only half its digits once one has stalled.

    Cancellation makes many objectives far noisier than their last digit. The allowance
    stays below what the run has gained, so that it cannot lead above the start.
    """
    if not isinstance(search, BaseSearch):
        return search
    dtype = scalar_dtype(value)
    noise, gained, value = (
        jnp.asarray(x, dtype) for x in (search.noise, course.gained, value)
    )
    raised = jnp.fmin(eps(value) ** -0.5, gained / jnp.abs(value) / eps(value))
    is_raised = course.is_noisy & (noise > 0) & (raised > noise)
    noise = jnp.where(is_raised, jax.lax.stop_gradient(raised), noise)
    return dataclasses.replace(search, noise=noise)
