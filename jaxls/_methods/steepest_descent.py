"""Steepest descent."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector
from jaxls._methods.base import Iterate, Method, Outcome, Step

Memory = tuple[Array, Vector]  # The first trial, and the metric of the last restart.


class SteepestDescent(Method):
    """Searches along −grad, from the step that the last one's curvature suggests.

    That first trial is s·y / y·y, where s is the last step and y the change in the
    gradient over it.

    Barzilai and Borwein, "Two-point step size gradient methods", IMA Journal of
    Numerical Analysis 8(1), 1988.
    """

    _name = "steepest"

    def _init(self, x: Vector) -> Memory:
        return vectors.zero(x), jax.tree.map(jnp.ones_like, x)

    def _restart(self, memory: Memory, metric: Vector) -> Memory:
        return memory[0], metric

    def _direction(self, memory: Memory, iterate: Iterate) -> tuple[Vector, Memory]:
        return jax.tree.map(lambda m, g: -m * g, memory[1], iterate.grad), memory

    def _first_trial(self, memory: Memory) -> Array:
        return memory[0]

    def _update(self, memory: Memory, step: Step, outcome: Outcome) -> Memory:
        trial, metric = memory
        y = vectors.subtract(step.end_grad, step.start_grad)
        length = vectors.norm(vectors.multiply(jax.tree.map(jnp.sqrt, metric), y))
        sy = step.curvature() * step.end.step.astype(length.dtype) ** 2
        return select(
            outcome.is_curved, divide(divide(sy, length), length), trial
        ), metric
