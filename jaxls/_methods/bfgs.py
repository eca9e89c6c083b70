"""BFGS with a dense matrix."""

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxls._core import vectors
from jaxls._core.scalars import divide
from jaxls._core.vectors import Vector
from jaxls._methods.base import Lesson, Move, Place
from jaxls._methods.dense import DenseMethod


class BFGS(DenseMethod):
    """Searches along −H·g, where H learns the inverse Hessian from each step.

    H ← (I − ρ·s·yᵀ)·H·(I − ρ·y·sᵀ) + ρ·s·sᵀ, where s is the step, y the change in the
    gradient, and ρ = 1 / s·y. A step with s·y ≤ 0 is skipped. The first H is scaled by
    s·y / y·H·y, and so is a later one that proves too small, which the update would be
    slow to mend. The step's values correct y for the change in curvature along it.

    Nocedal and Wright, "Numerical Optimization", 2006, section 6.1.

    Attributes:
        max_size: It refuses more real parameters than this: 10,000.
    """

    def _begin(self, x: Vector) -> Array:
        super()._begin(x)
        return jnp.eye(vectors.size(x), dtype=vectors.zero(x).dtype)

    def _learn(self, memory: Array, move: Move, lesson: Lesson) -> Array:
        secant = move.secant()
        s, y, metric = (ravel_pytree(v)[0] for v in (secant.s, secant.y, lesson.metric))
        y = divide(y, secant.sy)  # Now s·y = 1, and y·H·y cannot overflow.
        hy = vectors.dots(memory, y)
        fit = divide(divide(jnp.ones_like(secant.sy), vectors.dot(y, hy)), secant.sy)
        factor = jnp.where(lesson.age == 0, fit, jnp.maximum(fit, 1))
        v = divide(1 + divide(factor, fit), 2 * secant.sy) * s - factor * hy
        updated = factor * memory + (jnp.outer(s, v) + jnp.outer(v, s))
        kept = jnp.where(lesson.failed, jnp.diag(metric), memory)
        return jnp.where(lesson.is_curved, updated, kept)

    def _direction(self, memory: Array, place: Place) -> Vector:
        grad, unflatten = ravel_pytree(place.grad)
        return unflatten(-vectors.dots(memory, grad))
