"""The modification of a symmetric indefinite factorization."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxls._core.scalars import eps
from jaxls._linalg.hessian import rook
from jaxls._linalg.hessian.factorization import Factorization, congruence
from jaxls._linalg.hessian.inputs import (
    ArrayInput,
    as_columns,
    as_positive,
    as_symmetric,
)
from jaxls._linalg.hessian.rounding import (
    TYPICAL_ERROR_MARGIN,
    default_delta,
    equilibrate,
    is_safely_definite,
)


def modified_ldl(matrix: ArrayInput, delta: ArrayLike | None = None) -> Factorization:
    """Factors P·A·Pᵀ = L·B·Lᵀ, and raises the eigenvalues of B that are below δ to δ.

    P is a permutation, L is unit lower triangular, and B has 1 × 1 and 2 × 2 blocks on
    its diagonal. Rook pivoting keeps |lᵢⱼ| ≤ 2.79. B has as many negative eigenvalues
    as A, but not the same ones: δ is not a floor for those of the result.

    Args:
        matrix: The real symmetric n × n matrix A.
        delta: The floor δ > 0. The default leaves a safely positive definite A
            unchanged. Otherwise it is max(2·eps·‖L⁻¹‖²·max|λ|, −√eps·min λ), in the
            Frobenius norm and with λ the eigenvalues of B, but at most max|λ|. It is 1
            for the zero matrix. With the default, a semidefinite A is first scaled to a
            diagonal near 1.

    Returns:
        The factorization of the modified matrix.

    References:
        Cheng and Higham, "A modified Cholesky algorithm based on a symmetric indefinite
        factorization", 1998. Nocedal and Wright, *Numerical Optimization*, 2nd edition,
        section 3.4.

    Examples:
        The eigenvalues of this 2 × 2 pivot, 2 and −2, become 2 and 1.

        >>> from jaxls import hessian
        >>> modified = hessian.modified_ldl([[0, 2], [2, 0]], delta=1.0).matrix()
        >>> for left, right in modified:
        ...     print(f"{left:.3f} {right:.3f}")
        1.500 0.500
        0.500 1.500
    """
    matrix = as_symmetric(matrix)
    return _modified_ldl(
        matrix, None if delta is None else as_positive("delta", delta, matrix)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Rotations:
    """A block diagonal rotation Q: Qₖₖ = cosₖ, and Qₖⱼ = sinₖ at j = partnerₖ."""

    cos: Array
    sin: Array
    partner: Array

    def apply(self, x: Array) -> Array:
        return self.cos[:, None] * x + self.sin[:, None] * x[self.partner]

    def undo(self, x: Array) -> Array:
        return self.cos[:, None] * x - self.sin[:, None] * x[self.partner]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _BlockLDL:
    """S·Pᵀ·L·Q·diag(eigenvalues)·Qᵀ·Lᵀ·P·S, with P·x = x[order] and S = diag(scale)."""

    lower: Array
    rotations: _Rotations
    eigenvalues: Array
    order: Array
    scale: Array

    def solve(self, b: ArrayInput) -> Array:
        x, shape = as_columns(b, self.lower)
        x = (x / self.scale[:, None])[self.order]
        x = solve_triangular(self.lower, x, lower=True)
        x = self.rotations.apply(self.rotations.undo(x) / self.eigenvalues[:, None])
        x = solve_triangular(self.lower, x, lower=True, trans="T")
        return (self._unpermute(x) / self.scale[:, None]).reshape(shape)

    def matrix(self) -> Array:
        vectors = self._unpermute(self.rotations.undo(self.lower.T).T)
        return congruence(self.scale[:, None] * vectors, self.eigenvalues)

    def _unpermute(self, x: Array) -> Array:
        return jnp.zeros_like(x).at[self.order].set(x)


@jax.jit
def _modified_ldl(matrix: Array, delta: Array | None) -> _BlockLDL:
    n = len(matrix)
    scale = jnp.ones(n, matrix.dtype)
    if delta is None:
        matrix, scale = equilibrate(matrix)
    terms = rook.factorize(matrix)
    rotations = _Rotations(terms.cos, terms.sin, jnp.arange(n) + terms.partner)
    lower = rotations.apply(terms.vector[:, terms.row]).T
    if delta is None:
        delta = default_delta(terms.eigenvalue, _noise(matrix, lower, terms.eigenvalue))
    clipped = jnp.maximum(terms.eigenvalue, delta)
    return _BlockLDL(lower, rotations, clipped, terms.row, scale)


def _noise(matrix: Array, lower: Array, eigenvalues: Array) -> Array:
    """The least eigenvalue of B that survives the rounding of L·B·Lᵀ."""
    # λmin(L·B·Lᵀ) ≥ λmin(B)/‖L⁻¹‖², and a bounded L may still have a large inverse.
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    inverse = solve_triangular(lower, identity, lower=True)
    loss = TYPICAL_ERROR_MARGIN * jnp.sum(inverse**2)
    relative = eps(matrix) * jnp.where(is_safely_definite(matrix), 1, loss)
    # fmin also covers an inverse that overflowed to NaN.
    return jnp.fmin(relative, 1) * jnp.abs(eigenvalues).max()
