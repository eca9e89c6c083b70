"""The truncated Newton method."""

import jax.numpy as jnp
from jax import Array

from jaxls._core import counting, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector
from jaxls._linalg import conjugate_gradient
from jaxls._methods import inexact
from jaxls._methods.base import Iterate, Method, Outcome, Step
from jaxls._methods.inexact import Preconditioner


class NewtonCG(Method):
    """Searches along a Newton direction that conjugate gradients find, with no matrix.

    The solve grows more exact as the gradient falls, and stops at negative curvature.
    Where parameters differ in their units, a diagonal from a few random products
    preconditions it. The gradient is linearized once a step, for all of its products.

    Nocedal and Wright, "Numerical Optimization", 2006, algorithm 7.1.

    Attributes:
        fallback: Whether a quasi-Newton method takes over once the steps show kinks,
            which this method cannot follow. `diagnostics=True` reports it.
    """

    fallback: bool = True

    _name = "newton-cg"
    _patience = 10

    @property
    def _uses_hessian(self) -> bool:
        return True

    def _init(self, x: Vector) -> Preconditioner:
        return inexact.init(x)

    def _direction(
        self, memory: Preconditioner, iterate: Iterate
    ) -> tuple[Vector, Preconditioner]:
        product, grad, forcing, memory = inexact.scaled_system(memory, iterate)
        size: Array = vectors.norm(grad)
        b = vectors.scale(divide(-jnp.ones_like(size), size), grad)
        limit = conjugate_gradient.iteration_limit(b, sweeps=1)
        found = conjugate_gradient.solve(
            product, b, lambda v: v, tolerance=forcing, max_iterations=limit
        )
        # Negative curvature at once leaves steepest descent, in the scaled parameters.
        step = select(vectors.dot(found.x, b) > 0, found.x, b)
        direction = vectors.scale(size, vectors.multiply(memory.diagonal, step))
        return direction, self._with_products(memory, found.num_products)

    def _update(
        self, memory: Preconditioner, step: Step, outcome: Outcome
    ) -> Preconditioner:
        return memory

    def _num_products(self, memory: Preconditioner) -> Array:
        return memory.num_products

    def _with_products(self, memory: Preconditioner, more: Array) -> Preconditioner:
        return memory._replace(num_products=counting.add(memory.num_products, more))
