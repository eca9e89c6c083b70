"""Steepest descent."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide
from jaxls._core.vectors import Vector
from jaxls._methods.base import Lesson, Method, Move, Place


class SteepestDescent(Method):
    """Searches along −grad, from the step that the last one's curvature suggests.

    That first trial is s·y / y·y, where s is the last step and y the change in the
    gradient over it.

    Barzilai and Borwein, "Two-point step size gradient methods", IMA Journal of
    Numerical Analysis 8(1), 1988.
    """

    def _begin(self, x: Vector) -> Array:
        return vectors.zero(x)

    def _learn(self, memory: Array, move: Move, lesson: Lesson) -> Array:
        y = vectors.subtract(move.end_grad, move.start_grad)
        length = vectors.norm(y)
        sy = move.curvature() * move.end.step.astype(length.dtype) ** 2
        return jnp.where(lesson.is_curved, divide(divide(sy, length), length), memory)

    def _direction(self, memory: Array, place: Place) -> Vector:
        return jax.tree.map(jnp.negative, place.grad)

    def _first_trial(self, memory: Array) -> Array:
        return memory
