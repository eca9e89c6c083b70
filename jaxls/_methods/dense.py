"""What the methods that hold an n × n matrix share."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxls._core import settings, vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import Vector
from jaxls._methods.base import Iterate, Method, Outcome, Step


class DenseMethod(Method):
    """A method that refuses a matrix too large for memory."""

    max_size: int = 10_000

    def __post_init__(self) -> None:
        settings.require_count("max_size", self.max_size)

    def _check_size(self, x: Vector) -> None:
        size = vectors.size(x)
        if isinstance(size, int) and size > self.max_size:
            gigabytes = size**2 * vectors.dtype(x).itemsize / 1e9
            raise ValueError(
                f"{type(self).__name__} needs dense {size} × {size} matrices, of "
                f"{gigabytes:.3g} GB each, and refuses more than `max_size`="
                f'{self.max_size} parameters. Use L-BFGS (`method="lbfgs"`), or raise '
                "`max_size`."
            )


class InverseHessianMethod(DenseMethod):
    """A quasi-Newton method whose memory is the inverse Hessian H."""

    @abc.abstractmethod
    def _updated(self, h: Array, step: Step, outcome: Outcome) -> Array:
        """H after a step with s·y > 0."""

    def _init(self, x: Vector) -> Array:
        self._check_size(x)
        return jnp.eye(vectors.size(x), dtype=vectors.dtype(x))

    def _restart(self, memory: Array, metric: Vector, trial: Array) -> Array:
        return jnp.diag(vectors.ravel(metric))

    def _direction(self, memory: Array, iterate: Iterate) -> tuple[Vector, Array]:
        step = -vectors.dots(memory, vectors.ravel(iterate.grad))
        return vectors.unravel(step, iterate.x), memory

    def _update(self, memory: Array, step: Step, outcome: Outcome) -> Array:
        return select(outcome.is_curved, self._updated(memory, step, outcome), memory)

    def _preconditioner(self, memory: Array) -> Callable[[Vector], Vector]:
        return lambda v: vectors.unravel(vectors.dots(memory, vectors.ravel(v)), v)
