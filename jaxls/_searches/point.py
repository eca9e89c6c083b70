"""A point on the line, and the rounding noise in its value."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core.scalars import eps

T = TypeVar("T")


class Point(NamedTuple):
    """What is known of the line at one step.

    Attributes:
        step: The step t.
        value: The objective φ(t) = f(x + t·d).
        slope: Its derivative φ′(t).
    """

    step: Array
    value: Array
    slope: Array


def noise_band(start: Point, noise: ArrayLike) -> Array:
    """The change in value below which values say nothing."""
    return jnp.abs(start.value) * (noise * eps(start.value))


def is_noise(change: Array, start: Point, noise: ArrayLike) -> Array:
    """Whether a change in value lies in the noise band. None does in an empty one."""
    band = noise_band(start, noise)
    return (jnp.abs(change) <= band) & (band > 0)


def denoise(trial: Point, near: Point, start: Point, noise: ArrayLike) -> Point:
    """The trial, its value measured from the start's as `near`'s already is.

    Where the two values differ by rounding noise, the trapezoid rule on their slopes
    gives the difference instead. Measuring from the start keeps it representable.
    """
    measured = trial.value - start.value
    integrated = near.value + (trial.step - near.step) * (near.slope + trial.slope) / 2
    says_nothing = is_noise(measured - near.value, start, noise)
    return trial._replace(value=jnp.where(says_nothing, integrated, measured))
