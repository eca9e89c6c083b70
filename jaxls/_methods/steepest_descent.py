"""Steepest descent."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector
from jaxls._methods import diagonal
from jaxls._methods.base import Iterate, Method, Outcome, Step

Memory = tuple[Array, Vector, Vector]  # The first trial, the metric, and its estimate.


class SteepestDescent(Method):
    """Searches along −grad, from the step that the last one's curvature suggests.

    That first trial is s·y / y·y, where s is the last step and y the change in the
    gradient over it. Parameters that prove to be in different units are rescaled.

    Barzilai and Borwein, "Two-point step size gradient methods", IMA Journal of
    Numerical Analysis 8(1), 1988.

    Attributes:
        fallback: Whether a quasi-Newton method takes over once the steps show kinks,
            which this method cannot follow. `diagnostics=True` reports it.
    """

    fallback: bool = True

    _name = "steepest"

    def _init(self, x: Vector) -> Memory:
        ones = jax.tree.map(jnp.ones_like, x)
        return vectors.zero(x), ones, ones

    def _restart(self, memory: Memory, metric: Vector, trial: Array) -> Memory:
        return memory[0], metric, metric

    def _direction(self, memory: Memory, iterate: Iterate) -> tuple[Vector, Memory]:
        return jax.tree.map(lambda m, g: -m * g, memory[1], iterate.grad), memory

    def _first_trial(self, memory: Memory) -> Array:
        return memory[0]

    def _update(self, memory: Memory, step: Step, outcome: Outcome) -> Memory:
        trial, metric, estimate = memory
        y = vectors.subtract(step.end_grad, step.start_grad)
        length = vectors.norm(vectors.multiply(jax.tree.map(jnp.sqrt, metric), y))
        sy = step.curvature() * step.end.step.astype(length.dtype) ** 2
        trial = select(outcome.is_curved, divide(divide(sy, length), length), trial)
        metric, estimate, is_new = diagonal.adapted(metric, estimate, step, outcome)
        return select(is_new, 1, trial), metric, estimate
