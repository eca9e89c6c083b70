"""Factorizations in plain JAX for a small matrix, so that a loop can be one kernel.

Larger matrices go to LAPACK.
"""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxls._core import batching
from jaxls._core.fusion import together
from jaxls._core.scalars import divide, eps, select
from jaxls._core.sharding import is_on_one_device

MAX_SIZE = 8
MAX_ROTATED = 5  # With more rows, Jacobi's method loses to LAPACK even in a kernel.
MAX_SWEEPS = 20  # Jacobi's method converges quadratically, in about five.


def cholesky(matrix: Array) -> Array:
    """The lower factor. Its diagonal has NaN unless the matrix is positive definite."""
    if not _is_small(matrix):
        return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    rows = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = select(rows >= j, _at(rest, j), 0)
        pivot = _at(column, j)
        column = column / jnp.sqrt(select(pivot > 0, pivot, jnp.nan))
        return rest - column[:, None] * column[None, :], column

    return jax.lax.scan(eliminate, matrix.T, rows)[1].T


def solve_lower(lower: Array, b: Array, *, transposed: bool = False) -> Array:
    """L⁻¹·b, or L⁻ᵀ·b, for columns b."""
    if not _is_small(lower):
        return solve_triangular(lower, b, lower=True, trans=int(transposed))

    def substitute(rest: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = given
        x = _at(rest, j) / _at(column, j)
        return rest - column[:, None] * x[None, :], x

    steps = jnp.arange(len(lower), dtype=jnp.int32), lower if transposed else lower.T
    return jax.lax.scan(substitute, b, steps, reverse=transposed, unroll=True)[1]


def inverse(matrix: Array) -> Array:
    """That of a symmetric matrix that is all but definite, by Goodnight's sweeps."""
    if not _is_small(matrix) and is_on_one_device(matrix):
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(len(matrix), dtype=jnp.int32)

    def sweep(a: Array, j: Array) -> tuple[Array, None]:
        is_pivot, row = rows == j, _at(a, j)
        v, crosses = select(is_pivot, -1, row), is_pivot[:, None] | is_pivot[None, :]
        return select(crosses, 0, a) - v[:, None] * v[None, :] / _at(row, j), None

    return -jax.lax.scan(sweep, matrix, rows)[0]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues, in any order, and their vectors as columns."""
    if _is_small(matrix) and len(matrix) <= MAX_ROTATED:
        return _by_rotations(matrix)
    return jnp.linalg.eigh(matrix)


@jax.custom_batching.custom_vmap
def _by_rotations(matrix: Array) -> tuple[Array, Array]:
    """Jacobi's method."""
    size, matrix = len(matrix), matrix / 2 + matrix.T / 2
    rows, identity = jnp.arange(size, dtype=jnp.int32), jnp.eye(size, dtype=bool)
    pairs = jnp.array(list(itertools.combinations(range(size), 2)), jnp.int32)

    def rotate(
        carry: tuple[Array, Array], pair: Array
    ) -> tuple[tuple[Array, Array], None]:
        (a, vectors), (p, q) = carry, pair
        off, gap = _at(_at(a, p), q), (_at(_at(a, q), q) - _at(_at(a, p), p)) / 2
        ratio = divide(gap, off)
        tangent = select(ratio < 0, -1, jnp.ones_like(ratio)) / (
            abs(ratio) + jnp.sqrt(1 + ratio**2)
        )
        tangent = select(abs(off) > eps(off) ** 2 * abs(gap), tangent, 0)
        cosine = jax.lax.rsqrt(1 + tangent**2)
        c, s = together((cosine, tangent * cosine))

        def mixed(m: Array) -> Array:
            first, second = _at(m, p)[None], _at(m, q)[None]
            m = jnp.where(rows[:, None] == p, c * first - s * second, m)
            return jnp.where(rows[:, None] == q, s * first + c * second, m)

        return (mixed(mixed(a).T), mixed(vectors)), None

    def is_open(carry: tuple[Array, tuple[Array, Array]]) -> Array:
        count, (a, _) = carry
        rest = jnp.max(abs(select(identity, 0, a)))
        return (rest > eps(rest) * jnp.max(abs(a))) & (count < MAX_SWEEPS)

    def sweep(
        carry: tuple[Array, tuple[Array, Array]],
    ) -> tuple[Array, tuple[Array, Array]]:
        return carry[0] + 1, jax.lax.scan(rotate, carry[1], pairs)[0]

    found = matrix, jnp.zeros_like(matrix) + identity.astype(matrix.dtype)
    if size > 1:
        _, found = batching.while_any(is_open, sweep, (jnp.zeros((), jnp.int32), found))
    return diagonal(found[0]), found[1].T


@_by_rotations.def_vmap
def _side_by_side(size: int, batched: Any, matrices: Array) -> Any:
    """Such lanes are no kernel, and each rotation would be several dispatches."""
    return tuple(jnp.linalg.eigh(matrices)), (True, True)


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal`, whose gather or choice of platform would not go in a kernel."""
    if not _is_small(matrix):
        return jnp.diagonal(matrix)
    return jnp.sum(select(jnp.eye(len(matrix), dtype=bool), matrix, 0), 0)


def _is_small(matrix: Array) -> bool:
    size = matrix.shape[0]
    is_plain = jax.typeof(matrix).sharding.mesh.empty
    return isinstance(size, int) and size <= MAX_SIZE and is_plain


def _at(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(
        array, index, keepdims=False, allow_negative_indices=False
    )
