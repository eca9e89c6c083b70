"""Newton's method with a modified Hessian."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxls._core import vectors
from jaxls._core.vectors import Vector
from jaxls._linalg.hessian.cholesky import shifted_cholesky
from jaxls._linalg.hessian.factorization import Factorization
from jaxls._methods.base import Lesson, Move, Place
from jaxls._methods.dense import DenseMethod
from jaxls._searches.more_thuente import MoreThuente


class Newton(DenseMethod):
    """Searches along −M⁻¹·g, where M is JAX's Hessian, made positive definite.

    Where the Hessian is not finite, or the search stalls, it takes a step of steepest
    descent. Its search is `MoreThuente()`. Hessians do not count as evaluations.

    Nocedal and Wright, "Numerical Optimization", 2006, section 3.4.

    Attributes:
        modification: A function of `jaxls.hessian`, or any other from a matrix to a
            `Factorization`. Give it settings with `functools.partial`.
        max_size: It refuses more real parameters than this: 10,000.
    """

    modification: Callable[[Array], Factorization] = dataclasses.field(
        default=shifted_cholesky, metadata={"static": True}
    )

    _search = MoreThuente()
    _patience = 5
    _has_memory = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.modification):
            raise TypeError(
                "`modification` must be a function, such as "
                f"`jaxls.hessian.clip_eigenvalues`, but is {self.modification!r}."
            )

    def _begin(self, x: Vector) -> Array:
        super()._begin(x)
        return vectors.zero(x) + 1

    def _learn(self, memory: Array, move: Move, lesson: Lesson) -> Array:
        """The factor on the Hessian. It grows while searches go beyond the step 1.

        A modification's floor is absolute, and would hold back every step along a
        direction that is flatter. A positive definite Hessian is not affected.
        """
        factor = jnp.maximum(memory * move.end.step.astype(memory.dtype), 1)
        return jnp.where(lesson.succeeded | lesson.failed, factor, memory)

    def _direction(self, memory: Array, place: Place) -> Vector:
        x, unflatten = ravel_pytree(place.x)
        gradient = place.gradient
        assert gradient is not None
        hessian = jax.jacfwd(lambda x: ravel_pytree(gradient(unflatten(x)))[0])(x)
        step = self.modification(memory * hessian).solve(-ravel_pytree(place.grad)[0])
        return unflatten(memory * step.astype(x.dtype))
