"""Bracket, then zoom (Nocedal and Wright, algorithms 3.5 and 3.6)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import settings
from jaxls._core.codes import first_that_holds
from jaxls._core.fusion import together
from jaxls._core.scalars import select
from jaxls._searches import conditions
from jaxls._searches.base import EXPANSION, BaseSearch, is_narrow
from jaxls._searches.bracket import is_blurred, is_inside, origin
from jaxls._searches.interpolation import between, cubic, quadratic
from jaxls._searches.point import Point, denoise
from jaxls._searches.status import Status

MARGIN = 0.1  # A trial keeps this share of the interval between itself and the ends.


class Interval(NamedTuple):
    best: Point  # The lowest trial with sufficient decrease: the book's α_lo.
    other: Point
    bracketed: Array


class Zoom(BaseSearch):
    """Finds a strong Wolfe step by bracketing it, then zooming in with cubics.

    It accepts φ(t) ≤ φ(0) + c1·t·φ′(0) with |φ′(t)| ≤ c2·|φ′(0)|.

    Nocedal and Wright, "Numerical Optimization", 2006, algorithms 3.5 and 3.6.

    Attributes:
        c1: The share of the predicted decrease that a step must achieve.
        c2: How flat the line must be at the step, in [`c1`, 1).
    """

    c1: ArrayLike = 1e-4
    c2: ArrayLike = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.require_fraction("c1", self.c1)
        settings.require_fraction("c2", self.c2)
        settings.require(lambda a, b: a <= b, "c1 <= c2 < 1", c1=self.c1, c2=self.c2)

    def begin(self, start: Point) -> Interval:
        return Interval(origin(start), origin(start), jnp.array(False))

    def advance(
        self, memory: Interval, start: Point, trial: Point
    ) -> tuple[Array, Array, Interval]:
        best, other, bracketed = memory
        decreased = conditions.armijo(start, trial, self.c1, noise=self.noise)
        is_flat = conditions.curvature(start, trial, self.c2, strong=True)
        status = first_that_holds(
            {
                Status.CONVERGED: decreased & is_flat,
                Status.INTERVAL_TOO_SMALL: bracketed & is_narrow(best.step, other.step),
                Status.ROUNDING: bracketed & is_blurred(best, other, start, self.noise),
            }
        )

        trial = denoise(trial, best, start, self.noise)
        too_far = ~decreased | (trial.value > best.value)
        turned = (trial.slope > 0) == (trial.step > best.step)
        best, other = select(
            too_far, (best, trial), (trial, select(turned, best, other))
        )
        bracketed |= too_far | turned
        best, other, bracketed = together((best, other, bracketed))

        step = jnp.where(bracketed, _interpolate(best, other), EXPANSION * trial.step)
        return status, step, Interval(best, other, bracketed)


def _interpolate(best: Point, other: Point) -> Array:
    """The cubic's minimizer, kept off the ends; the midpoint if it is not inside."""
    near = between(best.step, other.step, MARGIN)
    far = between(other.step, best.step, MARGIN)
    step = cubic(best, other)
    safe = jnp.clip(step, jnp.minimum(near, far), jnp.maximum(near, far))
    step = jnp.where(is_inside(step, best.step, other.step), safe, between(near, far))
    # After a first step far up a steep wall, cubics would keep a third of it each time.
    overshot = (best.step == 0) & is_inside(quadratic(best, other), best.step, near)
    return jnp.where(overshot, near, step)
