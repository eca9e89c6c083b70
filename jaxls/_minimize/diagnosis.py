"""The evidence by which a run that is stuck names the cause."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.scalars import divide, eps, select
from jaxls._searches.point import Point

CLEAR = 30.0  # A relative rise of this many eps is more than one rounding.
AGREEMENT = 0.25  # Slopes that differ by less than this share count as equal.
MIN_TRIALS = 3  # The trials that prove a rise.
MIN_SPAN = 30.0  # The ratio of their longest step to their shortest.


class Evidence(NamedTuple):
    """What the trials of one search have shown."""

    chord: Array  # (φ(t) − φ(0)) / t at the first of a series of trials that agree.
    first_step: Array
    length: Array  # The length of that series.
    rises: Array  # Whether φ is proven to rise from 0, where its slope says it falls.
    hit_wall: Array  # Whether a trial was not finite.
    has_turned: Array  # Whether a finite one was higher than the start, or sloped up.


def init(zero: Array) -> Evidence:
    no = jnp.zeros((), bool)
    return Evidence(zero, zero, jnp.zeros((), jnp.int32), no, no, no)


def update(old: Evidence, start: Point, trial: Point) -> Evidence:
    """The evidence with one more trial, whose value is NaN if it is not finite.

    A rise proves nothing by itself. It takes rises in proportion to the step, over a
    wide range of steps, while the slope stays that of the start. Noise and jumps do not
    shrink with the step, and hills and kinks change the slope.
    """
    rise, is_finite = trial.value - start.value, ~jnp.isnan(trial.value)
    chord = divide(rise, trial.step)
    is_steady = jnp.abs(trial.slope - start.slope) < -AGREEMENT * start.slope
    counts = is_finite & is_steady & (rise > CLEAR * eps(rise) * jnp.abs(start.value))
    agrees = counts & (jnp.abs(chord - old.chord) < AGREEMENT * old.chord)
    length = select(agrees, old.length + 1, 1)
    is_proof = (length >= MIN_TRIALS) & (MIN_SPAN * trial.step <= old.first_step)
    return Evidence(
        chord=select(agrees, old.chord, select(counts, chord, 0)),
        first_step=select(agrees, old.first_step, trial.step),
        length=length,
        rises=old.rises | is_proof,
        hit_wall=old.hit_wall | ~is_finite,
        has_turned=old.has_turned | is_finite & ((rise > 0) | (trial.slope > 0)),
    )
