"""Expansion and bisection to the Goldstein conditions."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import settings
from jaxls._core.codes import first_that_holds
from jaxls._searches import conditions
from jaxls._searches.base import EXPANSION, BaseSearch, is_narrow
from jaxls._searches.interpolation import between
from jaxls._searches.point import Point, noise_band
from jaxls._searches.status import Status


class Interval(NamedTuple):
    short: Array
    long: Array  # 0 until a step has been too long.


class Goldstein(BaseSearch):
    """Finds a step that is neither too long nor too short, from values alone.

    It accepts φ(0) + (1 − c)·t·φ′(0) ≤ φ(t) ≤ φ(0) + c·t·φ′(0). It lengthens the
    step until one is too long, and then bisects.

    Nocedal and Wright, "Numerical Optimization", 2006, section 3.1.

    Attributes:
        c: In (0, 1/2). The nearer to 1/2, the fewer steps pass.
    """

    c: ArrayLike = 0.25

    needs_slope: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.require_fraction("c", self.c, below=0.5)

    def begin(self, start: Point) -> Interval:
        return Interval(start.step, start.step)

    def advance(
        self, memory: Interval, start: Point, trial: Point
    ) -> tuple[Array, Array, Interval]:
        # A step too short to change the value visibly is no evidence either way.
        change = jnp.maximum(-trial.step * start.slope, trial.value - start.value)
        is_invisible = change < noise_band(start, self.noise)
        is_short = is_invisible | conditions.armijo(start, trial, self.c)
        short = jnp.where(is_short, trial.step, memory.short)
        long = jnp.where(is_short, memory.long, trial.step)

        accepted = conditions.goldstein(start, trial, self.c)
        status = first_that_holds(
            {
                Status.CONVERGED: accepted & (trial.value < start.value),
                Status.INTERVAL_TOO_SMALL: is_narrow(short, long),
                Status.ROUNDING: is_invisible & (long > 0),
            }
        )
        step = jnp.where(long > 0, between(short, long), EXPANSION * trial.step)
        return status, step, Interval(short, long)
