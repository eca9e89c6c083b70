"""Newton's method with a modified Hessian."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxls._methods.base import Place
from jaxls._methods.dense import DenseMethod
from jaxls._methods.hessian.cholesky import shifted_cholesky
from jaxls._methods.hessian.factorization import Factorization
from jaxls._methods.vectors import Vector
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
    _has_memory = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.modification):
            raise TypeError(
                "`modification` must be a function, such as "
                f"`jaxls.hessian.clip_eigenvalues`, but is {self.modification!r}."
            )

    def _direction(self, memory: Any, place: Place) -> Vector:
        x, unflatten = ravel_pytree(place.x)
        gradient = place.gradient
        assert gradient is not None
        hessian = jax.jacfwd(lambda x: ravel_pytree(gradient(unflatten(x)))[0])(x)
        step = self.modification(hessian).solve(-ravel_pytree(place.grad)[0])
        return unflatten(step.astype(x.dtype))
