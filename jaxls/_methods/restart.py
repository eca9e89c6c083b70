"""Steepest descent, from which a method starts, and starts again after a failure.

Steepest descent depends on the units of the parameters, and the same restart would
fail in the same way. So successive restarts take turns among three guesses at each
parameter's unit.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, eps, select
from jaxls._core.vectors import Vector
from jaxls._methods.base import Iterate

NUM_GUESSES = 3
BY_GRADIENT, BY_MAGNITUDE = 2, 0  # The count of stalls, modulo the guesses.
SAME_UNITS = 10.0  # Magnitudes within this factor of each other show no units.
WIDEST = 1e15  # The widest ratio of units. Its square fits in float32.
TRIAL_SHARE = 0.01  # The share of the value that a first trial promises after a stall.
DITHER_STRIDE = 97.3  # Any number that is large and far from round.


def steepest_descent(
    iterate: Iterate, stalls: Array, fall: Array
) -> tuple[Vector, Array, Vector]:
    """The direction −metric·grad, the step to try along it, and the diagonal metric.

    `fall` is the decrease that the slope promised for the last step, or 0.
    """
    x, value, grad, peak = iterate[:4]
    value, x, peak = jax.lax.stop_gradient((value.astype(fall.dtype), x, peak))
    moduli = jax.tree.map(jnp.abs, jax.lax.stop_gradient(grad))
    (steepest, top, highest, weightiest), _ = vectors.reductions(
        [moduli, x, peak, vectors.multiply(x, moduli)]
    )
    typical = divide(weightiest, steepest)  # The size of the parameters that matter.
    guess = select(stalls > 0, stalls % NUM_GUESSES, 1)

    def unit(x: Array, g: Array, peak: Array) -> Array:
        # A magnitude may be small by chance, and so may a gradient, but hardly both.
        by_both = jnp.minimum(
            divide(jnp.abs(x), SAME_UNITS * typical), divide(steepest, g)
        )
        by_gradient = divide(highest, peak)
        by_magnitude = select(x == 0, 1, divide(jnp.abs(x), typical))
        ratio = jnp.maximum(select(guess == BY_GRADIENT, by_gradient, by_both), 1)
        ratio = select((guess == BY_MAGNITUDE) & (typical > 0), by_magnitude, ratio)
        return jnp.clip(ratio, 1 / WIDEST, WIDEST)

    units = jax.tree.map(unit, x, moduli, peak)
    weights = jax.tree.map(lambda u, g: u * _dither(g, stalls), units, moduli)
    # Dividing by the largest entry of the gradient keeps the squares in range.
    scaled = jax.tree.map(lambda w, g: w * divide(g, steepest), weights, grad)
    steepness = steepest * jnp.sqrt(
        select(steepest > 0, vectors.dot(scaled, scaled), 1)
    )

    promise = select(stalls > 1, jnp.maximum(fall, TRIAL_SHARE * jnp.abs(value)), fall)
    length = select(
        promise > 0,
        divide(promise, steepness),
        _first_length(typical, divide(2 * jnp.abs(value), steepness), top),
    )
    direction = jax.tree.map(lambda w, g: -w * (w * g), weights, grad)
    return direction, divide(length, steepness), jax.tree.map(jnp.square, units)


def _first_length(typical: Array, to_zero: Array, top: Array) -> Array:
    """1, unless both the parameters and the distance to a value of 0 say otherwise."""
    low, high = jnp.minimum(typical, to_zero), jnp.maximum(typical, to_zero)
    length = jnp.clip(1, TRIAL_SHARE * low, select(high > 0, high, 1))
    return jnp.maximum(length, eps(top) ** 0.5 * jnp.minimum(top, typical))


def _dither(grad: Array, stalls: Array) -> Array:
    """Ones, until every guess has stalled. Then weights that differ each time.

    A step that moves other parameters may yet find a better neighbour among the floats.
    """
    arbitrary = (
        DITHER_STRIDE
        * stalls.astype(grad.dtype)
        * jnp.log(grad + (grad == 0).astype(grad.dtype))
    )
    return select(stalls > NUM_GUESSES, jnp.square(arbitrary - jnp.floor(arbitrary)), 1)
