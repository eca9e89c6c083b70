"""A diagonal estimate of the inverse Hessian, on which L-BFGS builds."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._driver import trees
from jaxls._methods import vectors
from jaxls._methods.vectors import Vector, dot
from jaxls._searches.interpolation import divide

PRIOR_STEPS = 5.0  # The old diagonal weighs at least as much as this many steps.
DISTRUST = 2.0  # And this much for each parameter, if the step's signs refute it.


def fitted(diagonal: Vector, y: Vector, sy: Array) -> Vector:
    """The multiple of D for which y·D·y = s·y."""
    return trees.scale(divide(sy, dot(y, vectors.multiply(diagonal, y))), diagonal)


def updated(diagonal: Vector, s: Vector, y: Vector, sy: Array) -> Vector:
    """D after a step, up to a factor.

    Were D right, each parameter would have the same share in s·D⁻¹·s as in y·D·y, so
    each entry grows by the root of (prior + the first share) / (prior + the second).
    With a prior near 1/2 this is much like the update of Gilbert and Lemaréchal
    (Mathematical Programming 45, 1989), which needs about n steps to learn a scale.
    The prior is small where the terms s_i·y_i agree in sign, as all do if the Hessian
    is diagonal. Rescaling the parameters rescales D to match.
    """
    inverse_s = jax.tree.map(divide, s, diagonal)
    times_y = vectors.multiply(diagonal, y)
    s_total, y_total = dot(s, inverse_s), dot(y, times_y)
    discord = 1 - divide(sy, dot(*jax.tree.map(jnp.abs, (s, y))))
    prior = PRIOR_STEPS / vectors.size(s) + DISTRUST * discord**2

    def entry(d: Array, s: Array, inverse_s: Array, y: Array, times_y: Array) -> Array:
        s_share, y_share = divide(s * inverse_s, s_total), divide(y * times_y, y_total)
        return d * jnp.sqrt((prior + s_share) / (prior + y_share))

    return jax.tree.map(entry, diagonal, s, inverse_s, y, times_y)
