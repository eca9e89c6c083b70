"""A diagonal estimate of the inverse Hessian, on which L-BFGS builds."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide
from jaxls._core.vectors import Vector

PRIOR_STEPS = 5.0  # The old diagonal weighs at least as much as this many steps.
DISTRUST = 2.0  # And this much for each parameter, if the step's signs refute it.


def updated(diagonal: Vector, s: Vector, y: Vector, sy: Array) -> Vector:
    """D after a step with s·y > 0, scaled so that the old one would give y·D·y = s·y.

    Were D right, each parameter would have the same share in s·D⁻¹·s as in y·D·y, so
    each entry grows by the root of (prior + the first share) / (prior + the second).
    With a prior near 1/2 this is much like the update of Gilbert and Lemaréchal
    (Mathematical Programming 45, 1989), which needs about n steps to learn a scale.
    The prior is small where the terms s_i·y_i agree in sign, as all do if the Hessian
    is diagonal. Rescaling the parameters rescales D to match.
    """
    # Dividing by s·y first keeps the squares in range.
    rho = divide(jnp.ones_like(sy), sy)
    s_terms = jax.tree.map(lambda s, d: s * (s / d), s, diagonal)
    y_terms = jax.tree.map(lambda y, d: y * (y * rho * d), y, diagonal)
    sy_terms = jax.tree.map(lambda s, y: jnp.abs(s * y), s, y)
    per_s, per_y, per_sy = (
        divide(jnp.ones_like(sy), vectors.total(terms))
        for terms in (s_terms, y_terms, sy_terms)
    )
    prior = (
        PRIOR_STEPS / jnp.maximum(jnp.asarray(vectors.size(s) * 1.0, sy.dtype), 1)
        + DISTRUST * (1 - sy * per_sy) ** 2
    )

    def entry(d: Array, s: Array, y: Array) -> Array:
        s_share, y_share = s * (s * per_s) / d, y * (y * (rho * per_y)) * d
        return per_y * d * jnp.sqrt((prior + s_share) / (prior + y_share))

    return jax.tree.map(entry, diagonal, s, y)
