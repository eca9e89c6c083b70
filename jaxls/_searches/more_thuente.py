"""The search of Moré and Thuente (1994)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._searches import conditions, settings
from jaxls._searches.base import BaseSearch, is_narrow
from jaxls._searches.bracket import is_blurred, is_inside, origin
from jaxls._searches.cstep import OPPOSITE, SHRINK, classify, new_ends, next_trial
from jaxls._searches.fusion import once
from jaxls._searches.interpolation import between
from jaxls._searches.point import Point, denoise
from jaxls._searches.status import Status, first_that_holds

MIN_EXTRAPOLATION, MAX_EXTRAPOLATION = 1.1, 4.0  # In units of the last advance.


class Interval(NamedTuple):
    best: Point
    other: Point
    bracketed: Array
    first_stage: Array
    earlier_width: Array  # The width before the last trial.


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
        width = 2 * jnp.subtract(self.max_step, self.min_step)
        end = origin(start)
        return Interval(end, end, jnp.array(False), jnp.array(True), width)

    def advance(
        self, memory: Interval, start: Point, trial: Point
    ) -> tuple[Array, Array, Interval]:
        best, other, bracketed, first_stage, _ = memory
        decreased = once(conditions.armijo(start, trial, self.c1, noise=self.noise))
        status = self._judge(memory, start, trial, decreased)
        trial = denoise(trial, best, start, self.noise)

        # The first stage works on ψ(t) = φ(t) − φ(0) − c1·t·φ′(0), but as in MINPACK-2
        # only for a trial that is lower without being low enough.
        first_stage &= ~(decreased & (trial.slope >= 0))
        use_psi = first_stage & ~decreased & (trial.value <= best.value)
        tilt = once(jnp.where(use_psi, self.c1 * start.slope, 0))
        x, y, t = (
            Point(p.step, p.value - tilt * p.step, p.slope - tilt)
            for p in (best, other, trial)
        )
        case = classify(x, t)
        step = next_trial(case, x, y, t, bracketed, _bounds(memory, trial.step))

        new = Interval(
            *new_ends(case, best, other, trial),
            bracketed=bracketed | (case <= OPPOSITE),
            first_stage=first_stage,
            earlier_width=memory.earlier_width,
        )
        whole = jnp.subtract(self.max_step, self.min_step)
        width = jnp.where(bracketed, jnp.abs(other.step - best.step), whole)
        width = jnp.where(new.bracketed, width, memory.earlier_width)
        return status, self._safeguard(new, step), new._replace(earlier_width=width)

    def _judge(
        self, interval: Interval, start: Point, trial: Point, decreased: Array
    ) -> Array:
        """The ending, if any, that a trial in this interval brings."""
        best, other, bracketed, *_ = interval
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

    def _safeguard(self, interval: Interval, step: Array) -> Array:
        """Bisects if two trials have cut too little, or rounding spoilt the step."""
        best, other = interval.best.step, interval.other.step
        is_slow = jnp.abs(other - best) >= SHRINK * interval.earlier_width
        bisect = interval.bracketed & (is_slow | ~is_inside(step, best, other))
        step = jnp.where(bisect, between(best, other), step)
        # In a closed interval, MINPACK-2's last trial is the best end.
        return jnp.where(self._is_closed(interval), best, step)

    def _is_closed(self, interval: Interval) -> Array:
        best, other, bracketed, *_ = interval
        return bracketed & is_narrow(best.step, other.step, self.xtol)


def _bounds(interval: Interval, step: Array) -> tuple[Array, Array]:
    """Where the trial after `step` may lie: in the bracket, or some way beyond."""
    best, other = interval.best.step, interval.other.step
    low = jnp.where(best > 0, step + MIN_EXTRAPOLATION * (step - best), 0)
    high = step + MAX_EXTRAPOLATION * (step - best)
    return (
        jnp.where(interval.bracketed, jnp.minimum(best, other), low),
        jnp.where(interval.bracketed, jnp.maximum(best, other), high),
    )
