"""What counts as zero in floating point, and so what the default δ is."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.scalars import eps
from jaxls._linalg import small

# Rounding errors in a sum of n terms grow like √n·eps as a rule, and n·eps at worst.
TYPICAL_ERROR_MARGIN = 2.0
WORST_ERROR_MARGIN = 4.0
UNDERFLOW_MARGIN = 4.0


def smallest(array: Array) -> float:
    """A floor that stays clear of the subnormal numbers, which XLA flushes to zero."""
    return UNDERFLOW_MARGIN * float(jnp.finfo(array.dtype).tiny)


def resolution(array: Array) -> float:
    """The relative size below which an eigenvalue or a pivot is rounding error."""
    return TYPICAL_ERROR_MARGIN * math.sqrt(len(array)) * eps(array)


def is_safely_definite(matrix: Array) -> Array:
    """Whether the matrix is positive definite by more than rounding error."""
    return _has_cholesky(matrix, -resolution(matrix) * small.diagonal(matrix))


def row_sizes(matrix: Array) -> Array:
    """|aᵢᵢ|; in place of a zero the largest entry, or 1 for the zero matrix."""
    diagonal, largest = jnp.abs(jnp.diagonal(matrix)), jnp.abs(matrix).max()
    return jnp.where(diagonal > 0, diagonal, jnp.where(largest > 0, largest, 1))


def equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Splits A into diag(s)·C·diag(s), and returns C and s.

    A semidefinite matrix gets a diagonal near 1, so that small rows are not taken for
    the rounding error of large ones. An indefinite one keeps s = 1, because scaling
    would change what the modification does to it.
    """
    constant = lax.stop_gradient(matrix)
    sizes = row_sizes(constant)
    slack = WORST_ERROR_MARGIN * len(matrix) * eps(matrix)
    roots = jnp.sqrt(sizes)
    powers_of_two = roots / (2 * jnp.frexp(roots)[0])  # Scaling by these is exact.
    scale = jnp.where(_has_cholesky(constant, slack * sizes), powers_of_two, 1)
    return matrix / scale[:, None] / scale[None, :], scale


def default_delta(eigenvalues: Array, noise: Array) -> Array:
    """The floor for eigenvalues of which those below `noise` are rounding error."""
    # Newton's step along negative curvature has length 1/δ. With δ at rounding level
    # the line search would need twice the trials to come back from there.
    delta = jnp.maximum(noise, -math.sqrt(eps(eigenvalues)) * eigenvalues.min())
    delta = jnp.maximum(delta, smallest(eigenvalues))
    # The zero matrix has no scale; the identity gives the steepest descent step.
    return jnp.where((eigenvalues == 0).all(), 1, delta)


def _has_cholesky(matrix: Array, shifts: Array) -> Array:
    shifted = lax.stop_gradient(matrix + jnp.diag(shifts))
    return jnp.isfinite(small.diagonal(small.cholesky(shifted))).all()
