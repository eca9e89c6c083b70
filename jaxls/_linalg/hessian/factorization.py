"""What every modification returns."""

from typing import Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jaxls._core.products import contracted
from jaxls._linalg.hessian.inputs import ArrayInput


@runtime_checkable
class Factorization(Protocol):
    """A symmetric positive definite n × n matrix M, held as its factors.

    Those of `jaxls.hessian` are immutable pytrees, so they pass in and out of `jit`,
    `vmap` and `scan`. Call the methods of a batched one under `vmap`.

    Examples:
        >>> from jaxls import hessian
        >>> factorization = hessian.modified_cholesky([[4, 0], [0, -1]])
        >>> print(factorization.solve([2, 3]))
        [0.5 3. ]
    """

    def solve(self, b: ArrayInput) -> Array:
        """Solves M·x = b.

        Args:
            b: A real vector of shape (n,), or columns of shape (n, k).

        Returns:
            x, with the shape of `b` and the dtype of M.
        """
        ...

    def matrix(self) -> Array:
        """Multiplies the factors out to give M."""
        ...


def congruence(factor: Array, weights: Array) -> Array:
    """F·diag(weights)·Fᵀ, symmetric to the last bit."""
    product = contracted(factor * weights[None, :], factor.T)
    return jnp.tril(product) + jnp.tril(product, -1).T
