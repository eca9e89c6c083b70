"""The search of Moré and Thuente (1994)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import settings
from jaxls._core.codes import first_that_holds
from jaxls._core.fusion import together
from jaxls._searches import conditions
from jaxls._searches.base import BaseSearch, is_narrow
from jaxls._searches.bracket import is_blurred, is_inside, origin
from jaxls._searches.cstep import (
    OPPOSITE,
    SHRINK,
    anchors,
    classify,
    new_ends,
    next_trial,
)
from jaxls._searches.interpolation import between
from jaxls._searches.point import Point, denoise
from jaxls._searches.status import Status

MIN_EXTRAPOLATION, MAX_EXTRAPOLATION = 1.1, 4.0  # In units of the last advance.
UNBRACKETED = -1.0


class Interval(NamedTuple):
    best: Point
    other: Point
    first_stage: Array
    earlier_width: Array  # The width before the last trial, or `UNBRACKETED`.

    @property
    def bracketed(self) -> Array:
        return self.earlier_width != UNBRACKETED


class MoreThuente(BaseSearch):
    """Finds a strong Wolfe step by safeguarded cubic and quadratic interpolation.

    It accepts φ(t) ≤ φ(0) + c1·t·φ′(0) with |φ′(t)| ≤ c2·|φ′(0)|. On finite functions,
    above rounding noise, its trials are those of MINPACK-2 and SciPy's L-BFGS-B. The
    exception needs c2 < c1: if a step would leave the bracket, they stop; it bisects.

    Moré and Thuente, "Line search algorithms with guaranteed sufficient decrease",
    ACM Transactions on Mathematical Software 20(3), 1994.

    Attributes:
        c1: The share of the predicted decrease that a step must achieve.
        c2: How flat the line must be at the step. It may be below `c1`.
        xtol: The relative width of the interval at which the search gives up.
    """

    c1: ArrayLike = 1e-4
    c2: ArrayLike = 0.9
    xtol: ArrayLike = 1e-8

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.require_fraction("c1", self.c1)
        settings.require_fraction("c2", self.c2)
        settings.require_non_negative("xtol", self.xtol)

    def begin(self, start: Point) -> Interval:
        end = origin(start)
        return Interval(end, end, jnp.array(True), jnp.full_like(end.step, UNBRACKETED))

    def advance(
        self, memory: Interval, start: Point, trial: Point
    ) -> tuple[Array, Array, Interval]:
        best, other, first_stage, _ = memory
        decreased = conditions.armijo(start, trial, self.c1, noise=self.noise)
        change = denoise(trial, best, start, self.noise).value

        # The first stage works on ψ(t) = φ(t) − φ(0) − c1·t·φ′(0), but as in MINPACK-2
        # only for a trial that is lower without being low enough.
        first_stage &= ~(decreased & (trial.slope >= 0))
        use_psi = first_stage & ~decreased & (change <= best.value)
        tilt = jnp.where(use_psi, self.c1 * start.slope, 0)
        decreased, change, first_stage, tilt = together(
            (decreased, change, first_stage, tilt)
        )

        status = self._judge(memory, start, trial, decreased)
        trial = trial._replace(value=change)
        x, y, t = (
            Point(p.step, p.value - tilt * p.step, p.slope - tilt)
            for p in (best, other, trial)
        )
        case = classify(x, t)
        status, case, through = together((status, case, anchors(case, x, y, t)))

        steps, bounds = (x.step, y.step, t.step), _bounds(memory, t.step)
        step = next_trial(case, through, steps, memory.bracketed, bounds)
        ends = new_ends(case, best, other, trial)
        new = Interval(*ends, first_stage, self._width(memory, case))
        return status, self._safeguard(memory, new, step), new

    def _width(self, interval: Interval, case: Array) -> Array:
        """The `earlier_width` after a trial of this case."""
        whole = jnp.subtract(self.max_step, self.min_step)
        return jnp.where(
            interval.bracketed,
            jnp.abs(interval.other.step - interval.best.step),
            jnp.where(case <= OPPOSITE, whole, UNBRACKETED),
        )

    def _judge(
        self, interval: Interval, start: Point, trial: Point, decreased: Array
    ) -> Array:
        """The ending, if any, that a trial in this interval brings."""
        best, other, bracketed = interval.best, interval.other, interval.bracketed
        is_flat = conditions.curvature(start, trial, self.c2, strong=True)
        wants_longer = decreased & (trial.slope <= self.c1 * start.slope)
        return first_that_holds(
            {
                Status.CONVERGED: decreased & is_flat,
                Status.INTERVAL_TOO_SMALL: self._is_closed(interval),
                Status.AT_MIN_STEP: (trial.step <= self.min_step) & ~wants_longer,
                Status.AT_MAX_STEP: (trial.step >= self.max_step) & wants_longer,
                Status.ROUNDING: bracketed & is_blurred(best, other, start, self.noise),
            }
        )

    def _safeguard(self, old: Interval, new: Interval, step: Array) -> Array:
        """Bisects if two trials have cut too little, or rounding spoilt the step."""
        best, other = new.best.step, new.other.step
        is_slow = old.bracketed & (jnp.abs(other - best) >= SHRINK * old.earlier_width)
        bisect = new.bracketed & (is_slow | ~is_inside(step, best, other))
        step = jnp.where(bisect, between(best, other), step)
        # In a closed interval, MINPACK-2's last trial is the best end.
        return jnp.where(self._is_closed(new), best, step)

    def _is_closed(self, interval: Interval) -> Array:
        best, other = interval.best.step, interval.other.step
        return interval.bracketed & is_narrow(best, other, self.xtol)


def _bounds(interval: Interval, step: Array) -> tuple[Array, Array]:
    """Where the trial after `step` may lie: in the bracket, or some way beyond."""
    best, other = interval.best.step, interval.other.step
    low = jnp.where(best > 0, step + MIN_EXTRAPOLATION * (step - best), 0)
    high = step + MAX_EXTRAPOLATION * (step - best)
    return (
        jnp.where(interval.bracketed, jnp.minimum(best, other), low),
        jnp.where(interval.bracketed, jnp.maximum(best, other), high),
    )
