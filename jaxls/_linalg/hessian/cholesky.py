"""Modifications that add to the diagonal until a Cholesky factorization exists."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxls._core.products import contracted
from jaxls._linalg import small
from jaxls._linalg.hessian.factorization import Factorization, congruence
from jaxls._linalg.hessian.inputs import (
    ArrayInput,
    as_columns,
    as_positive,
    as_symmetric,
)
from jaxls._linalg.hessian.rounding import (
    is_safely_definite,
    resolution,
    row_sizes,
    smallest,
)

# Several pivots at rounding level multiply out to an eigenvalue below that level.
SINGULAR_MARGIN = 8


def shifted_cholesky(matrix: ArrayInput, beta: ArrayLike = 1e-3) -> Factorization:
    """Adds a multiple of the identity, doubled until Cholesky's method succeeds.

    A becomes A + τ·I. The first τ is 0 if the diagonal is positive, and β − min aᵢᵢ if
    not. After each failure, τ ← max(2τ, β). A success within rounding error of a
    singular matrix counts as a failure.

    Args:
        matrix: The real symmetric n × n matrix A.
        beta: The least nonzero shift β > 0, in the units of A.

    Returns:
        The factorization of the modified matrix.

    References:
        Nocedal and Wright, *Numerical Optimization*, 2nd edition, algorithm 3.3.

    Examples:
        >>> from jaxls import hessian
        >>> print(hessian.shifted_cholesky([[7, 0], [0, -1]], beta=1.0).matrix())
        [[9. 0.]
         [0. 1.]]
    """
    matrix = as_symmetric(matrix)
    return _shifted(matrix, as_positive("beta", beta, matrix))


def modified_cholesky(
    matrix: ArrayInput, delta: ArrayLike | None = None, beta: ArrayLike | None = None
) -> Factorization:
    """Factors A + E = L·D·Lᵀ in one pass, enlarging the pivots that are too small.

    With c the column j once the earlier columns are eliminated, and θⱼ its largest
    magnitude below the diagonal, the pivot is dⱼ = max(|cⱼⱼ|, (θⱼ/β)², δ). So E is
    diagonal and not negative, and |lᵢⱼ|·√dⱼ ≤ β. Rows are not exchanged.

    Args:
        matrix: The real symmetric n × n matrix A.
        delta: The least pivot δ > 0. The default is each pivot's own rounding error,
            δⱼ = 2√n·eps·Σₖ (L⁻¹)ⱼₖ²·|aₖₖ|, so bad scaling alone causes no change. It
            is 8 times that unless A is safely positive definite. The largest magnitude
            in A stands in for a zero aₖₖ, and the zero matrix has δ = 1.
        beta: The bound β > 0. The default is Gill and Murray's,
            β² = max(γ, ξ/√(n² − 1)), with γ and ξ the largest magnitudes on and off the
            diagonal. It leaves a safely positive definite matrix unchanged.

    Returns:
        The factorization of the modified matrix.

    References:
        Gill and Murray, "Newton-type methods for unconstrained and linearly constrained
        optimization", 1974. Nocedal and Wright, *Numerical Optimization*, 2nd edition,
        section 3.4.

    Examples:
        >>> from jaxls import hessian
        >>> print(hessian.modified_cholesky([[4, 0], [0, -1]]).matrix())
        [[4. 0.]
         [0. 1.]]
    """
    matrix = as_symmetric(matrix)
    return _gill_murray(
        matrix,
        None if delta is None else as_positive("delta", delta, matrix),
        None if beta is None else as_positive("beta", beta, matrix),
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Cholesky:
    """L·diag(weights)·Lᵀ, with L lower triangular."""

    lower: Array
    weights: Array

    def solve(self, b: ArrayInput) -> Array:
        x, shape = as_columns(b, self.lower)
        x = small.solve_lower(self.lower, x) / self.weights[:, None]
        return small.solve_lower(self.lower, x, transposed=True).reshape(shape)

    def matrix(self) -> Array:
        return congruence(self.lower, self.weights)


@jax.jit
def _shifted(matrix: Array, beta: Array) -> _Cholesky:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    lowest = small.diagonal(matrix).min()
    first = jnp.where(lowest > 0, 0, beta - lowest)
    least = jnp.where(lowest > 0, beta, first)

    def fails(tau: Array) -> Array:
        # τ is NaN at once if A is not finite, and otherwise overflows in the end.
        return jnp.isfinite(tau) & ~is_safely_definite(matrix + tau * identity)

    def double(tau: Array) -> Array:
        return lax.stop_gradient(jnp.maximum(2 * tau, beta))

    tau = lax.while_loop(fails, double, lax.stop_gradient(first))
    # Reverse mode cannot pass through the loop. But τ is a constant times `least`, so
    # this factor of 1 gives it its derivative.
    tau = tau * (least / lax.stop_gradient(least))
    lower = small.cholesky(matrix + tau * identity)
    return _Cholesky(lower, jnp.ones(len(matrix), matrix.dtype))


@jax.jit
def _gill_murray(matrix: Array, delta: Array | None, beta: Array | None) -> _Cholesky:
    n = len(matrix)
    bound = _default_beta(matrix) if beta is None else beta
    rows, noise = jnp.arange(n), _diagonal_noise(matrix)

    # Lᵀ is what is stored, so that each step writes contiguous memory.
    def eliminate(j: Array, factors: tuple[Array, ...]) -> tuple[Array, ...]:
        upper, pivots, errors = factors
        if delta is None:
            # cⱼⱼ = xᵀ·A·x with x the row j of L⁻¹, so its error is Σₖ xₖ²·noiseₖ. The
            # rows of `errors` are those of L⁻¹·diag(√noise), by forward substitution.
            error = jnp.where(
                rows == j, jnp.sqrt(noise), -contracted(upper[:, j], errors)
            )
            floor, errors = jnp.sum(error**2), errors.at[j].set(error)
        else:
            floor = delta
        column = matrix[j] - contracted(pivots * upper[:, j], upper)
        below = jnp.where(rows > j, column, 0)
        theta = jnp.abs(below).max()
        pivot = jnp.max(jnp.stack([jnp.abs(column[j]), (theta / bound) ** 2, floor]))
        multipliers = jnp.where(rows == j, 1, below / pivot)
        return upper.at[j].set(multipliers), pivots.at[j].set(pivot), errors

    empty = jnp.zeros_like(matrix), jnp.zeros_like(noise), jnp.zeros_like(matrix)
    upper, pivots, _ = lax.fori_loop(0, n, eliminate, empty)
    return _Cholesky(upper.T, pivots)


def _diagonal_noise(matrix: Array) -> Array:
    """The rounding error that elimination puts on each aⱼⱼ; 1 for the zero matrix."""
    margin = jnp.where(is_safely_definite(matrix), 1, SINGULAR_MARGIN)
    noise = resolution(matrix) * row_sizes(matrix) * margin
    noise = jnp.maximum(noise, smallest(matrix))
    return jnp.where((matrix == 0).all(), 1, noise)


def _default_beta(matrix: Array) -> Array:
    """The β with the least bound on ‖E‖, of those that give E = 0 for a definite A."""
    n, diagonal = len(matrix), jnp.diagonal(matrix)
    gamma = jnp.abs(diagonal).max()
    xi = jnp.abs(matrix - jnp.diag(diagonal)).max()
    squared = jnp.maximum(gamma, xi / math.sqrt(max(n * n - 1, 1)))
    # The paper's floor is eps, which would make β depend on the units of a small A.
    return jnp.sqrt(jnp.maximum(squared, smallest(matrix)))
