"""A step for minibatches, which judges each update on the batch after it.

A search on the batch that gave the direction fits that batch's noise. The next batch
had no part in the update. Along it, with the update ending at t = 1, that batch gives
φ(0), φ(1) and φ′(1), and so a parabola. The step drifts towards the longest at which
the mean of these parabolas still falls.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxls._core import counting
from jaxls._core.scalars import divide, select

FIRST_STEP, MIN_STEP, MAX_STEP = 1e-5, 1e-20, 1e10
DECAY, WARM_DECAY = 0.95, 0.9  # Of the running means.
OUTLIER = 5.0  # A sample counts as at most so many times the running size.
AIM = 1.9  # In steps to the parabola's minimum. At 2 the loss would stop falling.
WARM_UP, WARM_RANGE = 30, (0.9, 1.3)  # The first samples, and their factors.
GAIN, RANGE = 0.01, (1 / 30, 30.0)  # Later the factor is so low a power of the ratio.
BRAKE, RETREAT = 0.8, 0.3  # The factors after a surge, and an update taken back.


class Gauge(NamedTuple):
    """The step, and what is known of it. Users checkpoint it, so its fields stay."""

    step: Array  # Before the schedule.
    share: Array  # The schedule's value for the last update.
    end_slope: Array  # The running mean of φ′(1).
    rise: Array  # That of φ(1) − φ(0).
    size: Array  # That of their moduli.
    level: Array  # The largest |φ(0)|.
    num_samples: Array


def init(dtype: DTypeLike) -> Gauge:
    """The gauge before the first update."""
    scalars = (jnp.full((), x, dtype) for x in (FIRST_STEP, 1, 0, 0, 0, 0))
    return Gauge._make((*scalars, jnp.zeros((), jnp.int32)))


def step(
    old: Gauge, before: Array, after: Array, end_slope: Array, precision: float
) -> tuple[Gauge, Array]:
    """The gauge after φ(0), φ(1) and φ′(1), and whether to take the update back.

    That is for an update that made the loss NaN, or raised it by more than it has ever
    been. A batch that is NaN at both ends says nothing. `precision` is the loss's eps.
    """
    rise, is_sound = after - before, jnp.isfinite(before)
    level = select(is_sound, jnp.maximum(old.level, abs(before)), old.level)
    is_ruin = is_sound & (~jnp.isfinite(after) | (rise > level) & (level > 0))
    size = abs(end_slope) + abs(rise)
    counts = jnp.isfinite(size) & (end_slope != 0)

    is_warm = old.num_samples >= WARM_UP
    weight = select(is_warm, jnp.minimum(divide(OUTLIER * old.size, size), 1), 1)
    decay = select(is_warm, DECAY, jnp.full_like(size, WARM_DECAY))
    end_slope, rise, size = (
        decay * mean + (1 - decay) * weight * sample
        for mean, sample in zip(old[2:5], (end_slope, rise, size), strict=True)
    )
    # The step grows if it is too short before the schedule, and shrinks if it is too
    # long after it. So it neither undoes the schedule nor adds to it.
    ratio = AIM * _best_share(end_slope, rise, precision * abs(after))
    ratio = jnp.maximum(old.share * ratio, jnp.minimum(ratio, 1))
    factor = select(
        is_warm, jnp.clip(ratio, *RANGE) ** GAIN, jnp.clip(ratio, *WARM_RANGE)
    )
    # With momentum, a step that is unstable shows as a rise that outgrows the means.
    factor = select((weight < 1) & (after > before) & (rise > 0), BRAKE, factor)
    count = counting.add(old.num_samples, 1)
    new = Gauge(old.step * factor, old.share, end_slope, rise, size, level, count)
    new = select(counts, new, old)
    new = select(is_ruin, old._replace(step=RETREAT * old.step), new)
    return new._replace(step=jnp.clip(new.step, MIN_STEP, MAX_STEP)), is_ruin


def _best_share(end_slope: Array, rise: Array, noise: Array) -> Array:
    """Where the parabola is least. If no curvature shows, the slope decides."""
    curvature = 2 * (end_slope - rise)
    is_curved = curvature > select(end_slope < 0, noise, 0)
    unbounded = select(end_slope < 0, jnp.full_like(rise, jnp.inf), 0)
    return select(is_curved, 1 - divide(end_slope, curvature), unbounded)
