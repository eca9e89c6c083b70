"""Steepest descent, from which a method starts, and starts again after a failure.

`stalls` counts the searches that have failed without a clear decrease. The same restart
would fail in the same way, so each stall changes how it measures the parameters.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, eps
from jaxls._core.vectors import Vector
from jaxls._methods.base import Place

KINDS = 2  # Plain and relative.
RELATIVE_STEP = 0.01  # The relative length of a relative restart's first trial.
DITHER_STRIDE = 97.3  # Any number that is large and far from round.


def aim(place: Place, stalls: Array, fall: Array) -> tuple[Vector, Array]:
    """The direction, and a step that promises the last `fall`, or else has length 1."""
    x, grad, _ = place
    sizes = vectors.multiply(_sizes(x, stalls), _dither(grad, stalls))
    pull = vectors.multiply(sizes, grad)
    steepness = vectors.norm(pull)
    length = jnp.maximum(1, eps(fall) ** 0.5 * vectors.largest(x))
    length = jnp.where(_is_relative(stalls), RELATIVE_STEP, length)
    length = jnp.where((fall > 0) & (stalls < KINDS), divide(fall, steepness), length)
    direction = jax.tree.map(lambda size, pull: -size * pull, sizes, pull)
    return direction, divide(length, steepness)


def metric(x: Vector, stalls: Array) -> Vector:
    """The diagonal matrix with which a quasi-Newton method goes on from there."""
    return jax.tree.map(jnp.square, _sizes(x, stalls))


def _is_relative(stalls: Array) -> Array:
    return (stalls > 0) & (stalls % KINDS == 0)


def _sizes(x: Vector, stalls: Array) -> Vector:
    """Ones, or at every other stall each parameter's own size.

    Plain steepest descent stalls where the stiff parameters allow only steps that
    rounding hides from the large ones.
    """
    is_relative = _is_relative(stalls)
    return jax.tree.map(lambda x: jnp.where(is_relative & (x != 0), jnp.abs(x), 1), x)


def _dither(grad: Vector, stalls: Array) -> Vector:
    """Ones, until both kinds have stalled. Then weights that differ each time.

    A step that moves other parameters may yet find a better neighbour among the floats.
    """

    def weights(leaf: Array) -> Array:
        digits, _ = jnp.frexp(jax.lax.stop_gradient(leaf))
        arbitrary = (DITHER_STRIDE * stalls.astype(leaf.dtype) * digits) % 1
        return jnp.where(stalls > KINDS, arbitrary**2, 1)

    return jax.tree.map(weights, grad)
