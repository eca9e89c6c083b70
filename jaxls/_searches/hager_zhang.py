"""The search of Hager and Zhang (2006). Labels such as U1 are the paper's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import settings
from jaxls._core.codes import first_that_holds
from jaxls._core.fusion import together
from jaxls._core.scalars import eps, select
from jaxls._searches import conditions
from jaxls._searches.base import BaseSearch, is_narrow
from jaxls._searches.bracket import is_inside
from jaxls._searches.interpolation import between, secant
from jaxls._searches.point import Point
from jaxls._searches.status import Status

RHO = 5.0  # How the step grows while bracketing.
GAMMA = 0.66  # Bisect if a double secant step leaves more of the interval than this.


class Interval(NamedTuple):
    low: Point  # It falls, and is no higher than the start.
    high: Point  # The start, until there is a bracket.
    secants: Array  # Which step of a double secant is on trial: 1, 2, or 0 for neither.
    width: Array  # The width when that double secant began.


class HagerZhang(BaseSearch):
    """Finds a Wolfe or approximate Wolfe step by secant steps on the slope.

    The approximate conditions are (2·c1 − 1)·φ′(0) ≥ φ′(t) ≥ c2·φ′(0) with
    φ(t) ≤ φ(0) + `epsilon`·|φ(0)|. They stay accurate where values have lost their
    digits, and may accept a step that is that much higher than the start.

    Hager and Zhang, "Algorithm 851: CG_DESCENT, a conjugate gradient method with
    guaranteed descent", ACM Transactions on Mathematical Software 32(1), 2006.

    Attributes:
        c1: The paper's δ, in (0, 1/2).
        c2: The paper's σ, in [`c1`, 1).
        epsilon: The relative error that values are taken to have.
    """

    c1: ArrayLike = 0.1
    c2: ArrayLike = 0.9
    epsilon: ArrayLike = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        settings.require_fraction("c1", self.c1, below=0.5)
        settings.require_fraction("c2", self.c2)
        settings.require(lambda a, b: a <= b, "c1 <= c2 < 1", c1=self.c1, c2=self.c2)
        settings.require_non_negative("epsilon", self.epsilon)

    def begin(self, start: Point) -> Interval:
        return Interval(start, start, jnp.int32(0), start.step)

    def advance(
        self, memory: Interval, start: Point, trial: Point
    ) -> tuple[Array, Array, Interval]:
        low, high, *_ = memory
        epsilon = jnp.maximum(self.epsilon, self.noise * eps(start.value))
        accepted = conditions.wolfe(start, trial, self.c1, self.c2, noise=self.noise)
        accepted |= conditions.approximate_wolfe(
            start, trial, self.c1, self.c2, epsilon
        )
        is_closed = (high.step > 0) & is_narrow(low.step, high.step)
        status = first_that_holds(
            {
                Status.CONVERGED: accepted,
                Status.INTERVAL_TOO_SMALL: is_closed,
            }
        )

        # U1 to U3, and B1 to B3: the trial replaces one end.
        ceiling = start.value + epsilon * jnp.abs(start.value)
        is_low = (trial.slope < 0) & (trial.value <= ceiling)
        replaced = select(is_low, low, high)
        low, high = select(is_low, (trial, high), (low, trial))
        low, high, replaced = together((low, high, replaced))

        memory = memory._replace(low=low, high=high)
        step, memory = _refine(memory, secant(trial, replaced))
        return status, jnp.where(high.step > 0, step, RHO * trial.step), memory


def _refine(interval: Interval, second_secant: Array) -> tuple[Array, Interval]:
    """The next trial within a bracket."""
    low, high, secants, earlier_width = interval
    first_secant, width = secant(low, high), high.step - low.step
    has_turned = high.slope >= 0  # U3 bisects until it has.
    is_slow = (secants > 0) & (width > GAMMA * earlier_width)  # L2

    take_second = (secants == 1) & is_inside(second_secant, low.step, high.step)  # S4
    take_first = ~is_slow & is_inside(first_secant, low.step, high.step)  # S1
    secants = jnp.where(take_second, 2, take_first.astype(jnp.int32))
    secants = jnp.where(has_turned, secants, 0)
    step = jnp.where(secants == 1, first_secant, between(low.step, high.step))
    step = jnp.where(secants == 2, second_secant, step)
    width = jnp.where(secants == 1, width, earlier_width)
    return step, interval._replace(secants=secants, width=width)
