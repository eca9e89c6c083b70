"""A Wolfe search, made to get past the noise, kinks and edges that stall a run."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core.codes import first_that_holds
from jaxls._core.fusion import together
from jaxls._core.scalars import divide, eps, select
from jaxls._searches import conditions
from jaxls._searches.base import BaseSearch, Domain, State, is_narrow
from jaxls._searches.interpolation import between
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search
from jaxls._searches.status import Status

STEADY = 0.9  # A shorter trial that keeps this share of a positive slope shows a kink.
RESOLUTION = 8.0  # The rounding errors, in eps, that a value may collect.
PINNED = 0.99  # A line that is lowest at this share of the way to NaN ends at the edge,
CLEARANCE = 0.5  # and this share keeps clear of that.


class Tolerance(NamedTuple):
    """What a search may accept beyond its own condition."""

    noise: ArrayLike  # The change in value that may be noise.
    crosses_kinks: ArrayLike  # Whether the weak Wolfe conditions suffice.
    resolution: ArrayLike  # The change in value from rounding the parameters.
    takes_any_decrease: ArrayLike | None = None  # As a trust region does.
    keeps_clear: ArrayLike | None = None  # Of the edge of the objective's domain.


def recovery(
    has_stalled: Array, noise: Array, value: Array, sensitivity: Array
) -> Tolerance:
    """The tolerance of a run that may have stalled. `sensitivity` is Σ|grad·x|."""
    size = jnp.maximum(jnp.abs(value), sensitivity.astype(value.dtype))
    resolution = RESOLUTION * eps(value) * size
    return Tolerance(select(has_stalled, noise, 0), has_stalled, resolution)


class Memory(NamedTuple):
    inner: Any
    rising_slope: Array  # Of the last trial that had a positive one; at first infinite.
    longest: Array
    has_fallen: Array  # Whether a trial had a negative slope.
    was_in_vain: Array  # Whether one was too short to change anything.


class Tolerant(BaseSearch):
    """The `inner` search, with four more rules.

    Noise. A convex line that still falls at a trial is lower there than at its start.
    If its values disagree by no more than the noise, only its slopes count.

    Kinks. No step may be flat enough, and closing in on a kink would teach a
    quasi-Newton method nothing. So it accepts a lower trial beyond the kink (Lewis and
    Overton, Mathematical Programming 141, 2013). From a start on a kink it takes the
    shortest step across, whose rise is lost to rounding.

    Edges. On the edge of the objective's domain, every way down may lead out of it. So
    a search that falls all the way there fails, and ends halfway.

    Rounding. It gives up once its trials are too short to change anything.
    """

    inner: Any
    tolerance: Tolerance

    def __post_init__(self) -> None:
        """The inner search has been checked."""

    def begin(self, start: Point) -> Memory:
        never, no = jnp.full_like(start.slope, jnp.inf), jnp.array(False)
        return Memory(self.inner.begin(start), never, start.step, no, no)

    def advance(
        self, memory: Memory, start: Point, trial: Point
    ) -> tuple[Array, Array, Memory]:
        noise, crosses_kinks, resolution, takes_any_decrease, _ = self.tolerance
        rise = trial.value - start.value
        change = jnp.maximum(jnp.abs(rise), -trial.step * start.slope)
        is_noise = (trial.slope <= 0) & (change < noise)
        by_slopes = start.value + trial.step * (start.slope + trial.slope) / 2
        seen = trial._replace(value=select(is_noise, by_slopes, trial.value))
        own, proposal, inner = self.inner.advance(memory.inner, start, seen)

        c1, rises = self.inner.c1, trial.slope > 0
        is_void = (rise == 0) & (trial.slope == start.slope)
        may_cross = rises & (crosses_kinks != 0)
        is_kink = may_cross & (trial.slope >= STEADY * memory.rising_slope)
        is_lower = conditions.armijo(start, trial, c1) & (rise < 0)
        is_level = rise <= select(memory.has_fallen, resolution, jnp.zeros_like(rise))
        has_crossed = may_cross & is_lower | is_kink & is_level
        suffices = own == Status.CONVERGED
        if takes_any_decrease is not None:
            suffices |= self._has_decreased(start, trial, seen)

        # Next to a kink, one trial that is too short may precede the step across.
        is_in_vain = is_void & (trial.step < memory.longest)
        may_retry = (crosses_kinks != 0) & (memory.rising_slope < jnp.inf)
        has_failed = is_in_vain & (memory.was_in_vain | ~may_retry)
        status = first_that_holds(
            {
                Status.CONVERGED: suffices,
                Status.CROSSED_KINK: has_crossed,
                Status.ROUNDING: has_failed,
            }
        )
        aims_across = (
            is_kink & ~memory.has_fallen & (rise > 0) & (own == Status.RUNNING)
        )
        across = _just_across(start, trial)
        proposal = select(aims_across & (across < proposal), across, proposal)
        new = Memory(
            inner,
            select(rises, trial.slope, memory.rising_slope),
            jnp.maximum(memory.longest, trial.step),
            memory.has_fallen | (trial.slope < 0),
            memory.was_in_vain | is_in_vain,
        )
        return select(status == Status.RUNNING, own, status), proposal, new

    @functools.partial(jax.jit, inline=True)
    def step(self, state: State, value: ArrayLike, slope: ArrayLike) -> State:
        new = super().step(state, value, slope)
        if self.tolerance.keeps_clear is None:
            return new
        # A domain with no room left ends the search at its next trial.
        step, wall = state.step_size, new.domain.wall
        search, value = self._astype(step.dtype), jnp.asarray(value, step.dtype)
        is_back = is_narrow(*state.domain) & is_narrow(*new.domain)
        is_back &= (state.status == Status.RUNNING) & (value < new.start.value)
        taken = new._replace(step_size=step, best_step=step, best_value=value)
        back = new._replace(
            step_size=search._clip(CLEARANCE * wall),
            domain=Domain((1 - eps(wall)) * wall, wall),
        )
        is_pinned = (new.status == Status.RUNNING) & (new.best_step > PINNED * wall)
        is_pinned &= search.tolerance.keeps_clear != 0
        new = select(is_pinned, back, select(is_back, taken, new))
        progress, domain = together((new.progress, new.domain))
        return new._replace(**progress._asdict(), domain=domain)

    def _has_decreased(self, start: Point, trial: Point, seen: Point) -> Array:
        """Whether a trust region takes the trial. Beside a maximum only slopes show."""
        decreased = conditions.armijo(start, seen, self.inner.c1, noise=self.noise)
        is_real = (trial.value < start.value) | (trial.slope < 1.5 * start.slope)
        return (self.tolerance.takes_any_decrease != 0) & decreased & is_real


def _just_across(start: Point, trial: Point) -> Array:
    """A step between the kink and the return to the start's value, by two tangents."""
    level = trial.step - divide(trial.value - start.value, trial.slope)
    kink = level * divide(trial.slope, trial.slope - start.slope)
    unseen = divide(eps(start.value) / 8 * jnp.abs(start.value), trial.slope)
    return jnp.maximum(
        between(kink, level), jnp.maximum(unseen, eps(level) * trial.step / 8)
    )


def tolerant(search: Search, tolerance: Tolerance) -> Search:
    """The search with that tolerance, if it is one of the Wolfe searches."""
    is_wolfe = hasattr(search, "c1") and hasattr(search, "c2")
    if not (is_wolfe and isinstance(search, BaseSearch) and search.needs_slope):
        return search
    if (
        type(search).step is not BaseSearch.step
        or type(search).init is not BaseSearch.init
    ):
        return search
    is_on = jnp.asarray(search.noise) > 0
    noise, resolution = (
        jnp.where(is_on, x, 0) for x in (tolerance.noise, tolerance.resolution)
    )
    return Tolerant(
        inner=search,
        tolerance=jax.lax.stop_gradient(
            tolerance._replace(noise=noise, resolution=resolution)
        ),
        min_step=search.min_step,
        max_step=search.max_step,
        max_evals=search.max_evals,
        noise=search.noise,
    )
