"""Backtracking to the Armijo condition (Nocedal and Wright, sections 3.1 and 3.5)."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import settings
from jaxls._core.codes import first_that_holds
from jaxls._core.scalars import divide
from jaxls._searches import conditions
from jaxls._searches.base import BaseSearch
from jaxls._searches.interpolation import chord, cubic, quadratic
from jaxls._searches.point import Point, noise_band
from jaxls._searches.status import Status

MIN_CUT, MAX_CUT = 0.1, 0.9  # The share of a step that interpolation may keep.


class Memory(NamedTuple):
    last: Point | None  # For interpolation: the trial before, or the start at first.
    has_risen: Array  # Whether a trial was higher than the start, beyond noise.


class Backtracking(BaseSearch):
    """Shrinks the step until φ(t) ≤ φ(0) + c1·t·φ′(0). It needs no trial slopes.

    It never lengthens a step, so the first one must be long enough.

    Nocedal and Wright, "Numerical Optimization", 2006, algorithm 3.1 and section 3.5.

    Attributes:
        c1: The share of the predicted decrease that a step must achieve.
        shrink: The factor by which a refused step shrinks, in (0, 1).
        interpolate: Cut by a quadratic at first, then by the cubic through the last
            two values, instead of by `shrink`. A cut to less than 0.1 or more than 0.9
            of the step becomes a halving. It is static.
    """

    c1: ArrayLike = 1e-4
    shrink: ArrayLike = 0.5
    interpolate: bool = False

    needs_slope: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.require_fraction("c1", self.c1)
        settings.require_fraction("shrink", self.shrink)

    def begin(self, start: Point) -> Memory:
        return Memory(start if self.interpolate else None, jnp.array(False))

    def advance(
        self, memory: Memory, start: Point, trial: Point
    ) -> tuple[Array, Array, Memory]:
        # Any step that is short enough ties with the start, and rounding lets a tie
        # pass. After a real rise that would call a wrong gradient a success.
        band = noise_band(start, self.noise)
        is_credible = ~memory.has_risen | (trial.value < start.value)
        is_invisible = -trial.step * start.slope < band
        decreased = conditions.armijo(start, trial, self.c1)
        status = first_that_holds(
            {
                Status.CONVERGED: decreased & is_credible,
                Status.ROUNDING: memory.has_risen & is_invisible,
            }
        )
        has_risen = memory.has_risen | (trial.value > start.value + band)
        if memory.last is None:
            return status, trial.step * self.shrink, Memory(None, has_risen)
        return status, _interpolate(start, memory.last, trial), Memory(trial, has_risen)


def _interpolate(start: Point, last: Point, trial: Point) -> Array:
    """The minimizer of the model through the start and the last one or two values."""
    # On the cubic φ(0) + φ′(0)·t + q(t)·t², q is linear, so two values give q′ and
    # with it the slope at the trial.
    q_last, q = (divide(chord(start, p) - start.slope, p.step) for p in (last, trial))
    q_slope = divide(q - q_last, trial.step - last.step)
    slope = start.slope + trial.step * (2 * q + q_slope * trial.step)
    by_cubic = cubic(start, trial._replace(slope=slope))
    step = jnp.where(last.step > 0, by_cubic, quadratic(start, trial))
    is_safe = (step >= MIN_CUT * trial.step) & (step <= MAX_CUT * trial.step)
    return jnp.where(is_safe, step, trial.step / 2)
