"""Newton's method with a modified Hessian."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import Vector
from jaxls._linalg import scaling
from jaxls._linalg.hessian.cholesky import shifted_cholesky
from jaxls._linalg.hessian.factorization import Factorization
from jaxls._methods import inexact
from jaxls._methods.base import Iterate, Outcome, Step
from jaxls._methods.dense import DenseMethod
from jaxls._searches.more_thuente import MoreThuente


class Newton(DenseMethod):
    """Searches along −M⁻¹·g, where M is JAX's Hessian, made positive definite.

    Where the Hessian is not finite, or the search stalls, it takes a step of steepest
    descent. Its search is `MoreThuente()`. Hessians do not count as evaluations.

    Nocedal and Wright, "Numerical Optimization", 2006, section 3.4.

    Attributes:
        modification: A function of `jaxls.hessian`, or any other from a matrix to a
            `Factorization`. Give it settings with `functools.partial`. The default
            works on the Hessian scaled to a unit diagonal, so that units do not matter.
        max_size: It refuses more real parameters than this: 10,000.
        fallback: Whether a quasi-Newton method takes over once the steps show kinks,
            which this method cannot follow. `diagnostics=True` reports it.
    """

    modification: Callable[[Array], Factorization] = dataclasses.field(
        default=shifted_cholesky, metadata={"static": True}
    )
    fallback: bool = True

    _name = "newton"
    _search = MoreThuente()
    _patience = 5

    @property
    def _uses_hessian(self) -> bool:
        return True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.modification):
            raise TypeError(
                "`modification` must be a function, such as "
                f"`jaxls.hessian.clip_eigenvalues`, but is {self.modification!r}."
            )

    def _init(self, x: Vector) -> Array:
        self._check_size(x)
        return vectors.zero(x) + 1

    def _direction(self, memory: Array, iterate: Iterate) -> tuple[Vector, Array]:
        hessian = scaling.matrix_of(inexact.free_hessian(iterate), iterate.x)
        scales = jnp.ones_like(hessian[0])
        if self.modification is shifted_cholesky:
            scales = scaling.row_scales(hessian)
        matrix = memory * hessian / scales[:, None] / scales[None, :]
        if iterate.free is not None:
            matrix += jnp.diag((~vectors.ravel(iterate.free)).astype(matrix.dtype))
        step = self.modification(matrix).solve(-vectors.ravel(iterate.grad) / scales)
        return vectors.unravel(
            memory * step.astype(scales.dtype) / scales, iterate.x
        ), memory

    def _restart(self, memory: Array, metric: Vector, trial: Array) -> Array:
        return jnp.ones_like(memory)

    def _update(self, memory: Array, step: Step, outcome: Outcome) -> Array:
        """The factor on the Hessian. It grows while searches go beyond the step 1.

        A modification's floor would hold back every step along a direction that is
        flatter. A positive definite Hessian is not affected.
        """
        factor = jnp.maximum(memory * step.end.step.astype(memory.dtype), 1)
        return select(outcome.succeeded, factor, memory)
