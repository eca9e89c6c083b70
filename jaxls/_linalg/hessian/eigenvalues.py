"""Modifications of the spectral decomposition."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core.products import contracted
from jaxls._linalg.hessian.factorization import Factorization, congruence
from jaxls._linalg.hessian.inputs import (
    ArrayInput,
    as_columns,
    as_positive,
    as_symmetric,
)
from jaxls._linalg.hessian.rounding import default_delta, equilibrate, resolution


def clip_eigenvalues(
    matrix: ArrayInput, delta: ArrayLike | None = None
) -> Factorization:
    """Raises every eigenvalue below δ to δ.

    A = Q·diag(λ)·Qᵀ becomes Q·diag(max(λ, δ))·Qᵀ: in the Frobenius norm, the nearest
    matrix with no eigenvalue below δ.

    Args:
        matrix: The real symmetric n × n matrix A.
        delta: The floor δ > 0. The default is max(2√n·eps·max|λ|, −√eps·min λ), and 1
            for the zero matrix. With the default, a semidefinite A is first scaled to
            a diagonal near 1, so bad scaling alone causes no change.

    Returns:
        The factorization of the modified matrix.

    References:
        Nocedal and Wright, *Numerical Optimization*, 2nd edition, section 3.4.

    Examples:
        >>> from jaxls import hessian
        >>> print(hessian.clip_eigenvalues([[4, 0], [0, -1]], delta=0.5).matrix())
        [[4.  0. ]
         [0.  0.5]]
    """
    matrix = as_symmetric(matrix)
    return _clip(matrix, None if delta is None else as_positive("delta", delta, matrix))


def shift_eigenvalues(
    matrix: ArrayInput, delta: ArrayLike | None = None
) -> Factorization:
    """Adds the least multiple of the identity that leaves no eigenvalue below δ.

    A becomes A + τ·I with τ = max(0, δ − min λ): in the 2-norm, a nearest matrix with
    no eigenvalue below δ.

    Args:
        matrix: The real symmetric n × n matrix A.
        delta: The floor δ > 0. The default, and the scaling of a semidefinite A that
            comes with it, are those of `clip_eigenvalues`.

    Returns:
        The factorization of the modified matrix.

    References:
        Nocedal and Wright, *Numerical Optimization*, 2nd edition, section 3.4.

    Examples:
        >>> from jaxls import hessian
        >>> print(hessian.shift_eigenvalues([[4, 0], [0, -1]], delta=0.5).matrix())
        [[5.5 0. ]
         [0.  0.5]]
    """
    matrix = as_symmetric(matrix)
    return _shift(
        matrix, None if delta is None else as_positive("delta", delta, matrix)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Spectral:
    """S·Q·diag(eigenvalues)·Qᵀ·S, with Q orthogonal and S = diag(scale)."""

    eigenvalues: Array
    eigenvectors: Array
    scale: Array

    def solve(self, b: ArrayInput) -> Array:
        x, shape = as_columns(b, self.eigenvectors)
        x = contracted(self.eigenvectors.T, x / self.scale[:, None])
        x = contracted(self.eigenvectors, x / self.eigenvalues[:, None])
        return (x / self.scale[:, None]).reshape(shape)

    def matrix(self) -> Array:
        return congruence(self.scale[:, None] * self.eigenvectors, self.eigenvalues)


@jax.jit
def _clip(matrix: Array, delta: Array | None) -> _Spectral:
    spectral, delta = _decompose(matrix, delta)
    clipped = jnp.maximum(spectral.eigenvalues, delta)
    return dataclasses.replace(spectral, eigenvalues=clipped)


@jax.jit
def _shift(matrix: Array, delta: Array | None) -> _Spectral:
    spectral, delta = _decompose(matrix, delta)
    eigenvalues, lowest = spectral.eigenvalues, spectral.eigenvalues.min()
    # In this order a small δ survives: λ + (δ − min λ) could round the lowest to 0.
    shifted = jnp.where(lowest < delta, (eigenvalues - lowest) + delta, eigenvalues)
    return dataclasses.replace(spectral, eigenvalues=shifted)


def _decompose(matrix: Array, delta: Array | None) -> tuple[_Spectral, Array]:
    """The unmodified decomposition, and the floor for its eigenvalues."""
    scale = jnp.ones(len(matrix), matrix.dtype)
    if delta is None:
        matrix, scale = equilibrate(matrix)
    eigenvalues, eigenvectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    if delta is None:
        noise = resolution(matrix) * jnp.abs(eigenvalues).max()
        delta = default_delta(eigenvalues, noise)
    return _Spectral(eigenvalues, eigenvectors, scale), delta
