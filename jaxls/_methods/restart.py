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


def steepest_descent(
    iterate: Iterate, stalls: Array, fall: Array, *, scaled: bool
) -> tuple[Vector, Array, Vector]:
    """The direction −metric·grad, the step to try along it, and the diagonal metric.

    If `scaled`, the direction includes that step, which alone may underflow. `fall` is
    the decrease that the slope promised for the last step, or 0.
    """
    value, x = jax.lax.stop_gradient((iterate.value.astype(fall.dtype), iterate.x))
    moduli = jax.tree.map(jnp.abs, jax.lax.stop_gradient(iterate.grad))
    steepest, top = vectors.largest(moduli), vectors.largest(x)
    # Dividing by the largest entry of the gradient keeps products in range.
    shares = jax.tree.map(lambda g: divide(g, steepest), moduli)
    typical = vectors.largest(vectors.multiply(x, shares))  # Of those that matter.

    units = _units(x, shares, typical, stalls)
    down = jax.tree.map(lambda u, g: -u * divide(g, steepest), units, iterate.grad)
    norm = jnp.sqrt(select(steepest > 0, vectors.dot(down, down), 1))
    steepness = steepest * norm

    promise = select(stalls > 1, jnp.maximum(fall, TRIAL_SHARE * jnp.abs(value)), fall)
    first = _first_length(typical, divide(2 * jnp.abs(value), steepness))
    length = select(promise > 0, divide(promise, steepness), first)
    # A trial that rounding leaves at the start shows nothing.
    shortest = eps(top) ** 0.5 * jnp.minimum(top, typical)
    length = select((promise > 0) & (stalls < 2), length, jnp.maximum(length, shortest))
    factor = divide(length, norm) if scaled else steepest
    direction = jax.tree.map(lambda u, d: u * (factor * d), units, down)
    return direction, divide(length, steepness), jax.tree.map(jnp.square, units)


def _units(x: Vector, shares: Vector, typical: Array, stalls: Array) -> Vector:
    """The guess whose turn it is."""
    guess = stalls % NUM_GUESSES

    def unit(x: Array, share: Array) -> Array:
        by_gradient = divide(jnp.ones_like(share), share)
        by_magnitude = select(x == 0, 1, divide(jnp.abs(x), typical))
        # A magnitude may be small by chance, and so may a gradient, but hardly both.
        by_both = jnp.minimum(by_magnitude / SAME_UNITS, by_gradient)
        ratio = jnp.maximum(select(guess == BY_GRADIENT, by_gradient, by_both), 1)
        is_turn = (guess == BY_MAGNITUDE) & (stalls > 0) & (typical > 0)
        return select(is_turn, by_magnitude, ratio)

    units = jax.tree.map(unit, x, shares)
    return jax.tree.map(lambda u: jnp.clip(u, 1 / WIDEST, WIDEST), units)


def _first_length(typical: Array, to_zero: Array) -> Array:
    """1, unless both the parameters and the distance to a value of 0 say otherwise.

    That distance is endless from a minimum, where a trial must not leap out of sight.
    """
    low, high = jnp.minimum(typical, to_zero), jnp.maximum(typical, to_zero)
    high = select(typical > 0, jnp.minimum(high, typical / TRIAL_SHARE), high)
    return jnp.clip(1, TRIAL_SHARE * low, select(high > 0, high, 1))
