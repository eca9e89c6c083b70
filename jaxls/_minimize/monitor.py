"""Watches a run: is it going on, stuck, or perhaps at its minimum?"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.codes import first_that_holds
from jaxls._core.scalars import eps, select
from jaxls._core.vectors import Vector
from jaxls._minimize.diagnosis import Evidence
from jaxls._minimize.result import MinimizeStatus

DEPTH = 1e20  # A value below −DEPTH·max(1, |f(x0)|) shows that there is no minimum.
OVERFLOW_SHARE = 1e-8  # This share of that depth shows it too, if the fall ends in NaN.
SHRUNK = 1e-4  # Once all parameters are below this share of x0, the origin is tried.
MAX_FAILURES = 5  # So many failed searches, or as many idle steps, and a run is stuck.
MAX_WALLS = 4  # Searches in a row that fail at the edge of the objective's domain.


class Monitor(NamedTuple):
    norm: Array  # max|g| of the projected gradient g. Infinite before the start.
    sensitivity: Array  # Σ|g·x|. Rounding x changes the value by eps times this.
    first_size: Array  # max|x0|, or 0 once the origin has been tried.
    floor: Array  # Below this value the objective counts as unbounded.
    lowest: Array
    mark: tuple[Array, Array]  # The value and the norm at the last clear progress.
    idle: Array  # The steps since then that set no record. A failure counts as many.
    walls: Array
    is_refuted: Array  # Whether the gradient has been proven wrong since then.
    next_check: Array  # The sensitivity below which the run may test for success.


def start(x: Vector, value: Array, grad: Vector) -> Monitor:
    """The monitor at the first point. `grad` is projected."""
    norm, sensitivity = sizes(x, grad, value)
    deepest = float(jnp.finfo(value.dtype).max) / 16
    floor = -jnp.minimum(DEPTH * jnp.maximum(1, jnp.abs(value)), deepest)
    size, count = vectors.largest(x).astype(value.dtype), jnp.zeros((), jnp.int32)
    troubles = count, count, jnp.zeros((), bool), jnp.full_like(value, jnp.inf)
    return Monitor(norm, sensitivity, size, floor, value, (value, norm), *troubles)


def sizes(x: Vector, grad: Vector, like: Array) -> tuple[Array, Array]:
    """The norm and the sensitivity."""
    (norm,), (sensitivity,) = vectors.reductions([grad], [vectors.multiply(grad, x)])
    return norm.astype(like.dtype), sensitivity.astype(like.dtype)


def moved(old: Monitor, x: Vector, value: Array, grad: Vector, cost: Array) -> Monitor:
    """The monitor at the next point, after a step that counts as `cost` idle ones.

    Only clear progress wipes out that count, and there can be only so much of it. So no
    run goes round in circles.
    """
    norm, sensitivity = sizes(x, grad, value)
    is_lower = value + eps(value) ** 0.5 * jnp.abs(value) < old.mark[0]
    is_clear = is_lower | (norm < old.mark[1] / 2)
    return old._replace(
        norm=norm,
        sensitivity=sensitivity,
        lowest=jnp.minimum(value, old.lowest),
        mark=select(is_clear, (value, norm), old.mark),
        idle=select(is_clear, 0, old.idle + cost),
        is_refuted=old.is_refuted & ~is_clear,
    )


def is_shrinking(monitor: Monitor, x: Vector) -> Array:
    """Whether the minimum may be the origin, where there are no digits to get right."""
    size = vectors.largest(x).astype(monitor.first_size.dtype)
    return size < SHRUNK * monitor.first_size


def after_failure(old: Monitor, evidence: Evidence) -> Monitor:
    """The monitor with what the trials of a failed search have shown."""
    return old._replace(
        walls=select(evidence.hit_wall & ~evidence.has_turned, old.walls + 1, 0),
        is_refuted=old.is_refuted | evidence.rises,
    )


def ending(monitor: Monitor, patience: int) -> Array:
    """The status of a run that cannot get further, with the cause; or `RUNNING`."""
    failures = monitor.idle // patience
    is_refuted = monitor.is_refuted & (failures > 1)
    is_stuck = (failures >= MAX_FAILURES) | (monitor.walls >= MAX_WALLS)
    at_wall = is_stuck & (monitor.walls > 1)  # One search may meet NaN by chance.
    # In float32, the squares in an objective may overflow on the way down.
    overflows = at_wall & (monitor.lowest < OVERFLOW_SHARE * monitor.floor)
    return first_that_holds(
        {
            MinimizeStatus.UNBOUNDED: (monitor.lowest < monitor.floor) | overflows,
            MinimizeStatus.WRONG_GRADIENT: is_refuted,
            MinimizeStatus.NON_FINITE: at_wall,
            MinimizeStatus.PRECISION_LIMIT: is_stuck,
        }
    )
