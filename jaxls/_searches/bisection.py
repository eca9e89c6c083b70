"""An exact search: bisection on the sign of the slope."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import settings
from jaxls._core.codes import first_that_holds
from jaxls._core.scalars import select
from jaxls._searches.base import EXPANSION, BaseSearch, is_narrow
from jaxls._searches.interpolation import between, secant
from jaxls._searches.point import Point, noise_band
from jaxls._searches.status import Status


class Interval(NamedTuple):
    low: Point  # It falls, and is no higher than the start.
    high: Point  # It rises, or is higher than the start. The start until one does.


class Bisection(BaseSearch):
    """Finds a local minimizer below the start, by bisection on the sign of φ′.

    It lengthens the step until the line rises or is higher than at the start. Once a
    sign change is enclosed, its last trial is the secant step of that interval, which
    on a smooth line is accurate far beyond `tol`. The derivative of its step is that
    of the solution of φ′(t) = 0, or on a kink, that of the kink's place.

    Attributes:
        tol: The width of the enclosing interval. Below a step of 1 it is relative.
    """

    tol: ArrayLike = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.require_non_negative("tol", self.tol)

    def begin(self, start: Point) -> Interval:
        return Interval(start, start)

    def advance(
        self, memory: Interval, start: Point, trial: Point
    ) -> tuple[Array, Array, Interval]:
        low, high = memory
        is_low = trial.value <= start.value + noise_band(start, self.noise)
        is_closed = (high.step > 0) & is_narrow(low.step, high.step)
        status = first_that_holds(
            {
                Status.CONVERGED: self._encloses(low, high) & is_low,
                Status.INTERVAL_TOO_SMALL: self._encloses(low, high) | is_closed,
            }
        )
        low, high = select(is_low & (trial.slope < 0), (trial, high), (low, trial))
        step = jnp.where(
            high.step > 0, between(low.step, high.step), EXPANSION * low.step
        )
        step = jnp.where(self._encloses(low, high), secant(low, high), step)
        return status, step, Interval(low, high)

    def _encloses(self, low: Point, high: Point) -> Array:
        tolerance = self.tol / jnp.maximum(high.step, 1)
        return (high.slope >= 0) & is_narrow(low.step, high.step, tolerance)
