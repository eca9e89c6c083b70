"""BFGS with a dense matrix."""

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide
from jaxls._methods.base import Outcome, Step
from jaxls._methods.dense import InverseHessianMethod


class BFGS(InverseHessianMethod):
    """Searches along −H·g, where H learns the inverse Hessian from each step.

    H ← (I − ρ·s·yᵀ)·H·(I − ρ·y·sᵀ) + ρ·s·sᵀ, where s is the step, y the change in the
    gradient, and ρ = 1 / s·y. A step with s·y ≤ 0 is skipped. The first H is scaled by
    s·y / y·H·y, and so is a later one that proves too small, which the update would be
    slow to mend. The step's values correct y for the change in curvature along it.

    Nocedal and Wright, "Numerical Optimization", 2006, section 6.1.

    Attributes:
        max_size: It refuses more real parameters than this: 10,000.
    """

    _name = "bfgs"

    def _updated(self, h: Array, step: Step, outcome: Outcome) -> Array:
        secant = step.secant()
        s, y = vectors.ravel(secant.s), vectors.ravel(secant.y)
        y = divide(y, secant.sy)  # Now s·y = 1, and y·H·y cannot overflow.
        hy = vectors.dots(h, y)
        fit = divide(divide(jnp.ones_like(secant.sy), vectors.dot(y, hy)), secant.sy)
        factor = jnp.where(outcome.age == 0, fit, jnp.maximum(fit, 1))
        v = divide(1 + divide(factor, fit), 2 * secant.sy) * s - factor * hy
        return factor * h + (jnp.outer(s, v) + jnp.outer(v, s))
