"""The triangular factor R of a tall matrix J, with RᵀR = JᵀJ and no digits lost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import sharding, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector
from jaxls._linalg import small


class Factor(NamedTuple):
    root: Array
    norms: Array  # Of its columns, and so of J's.


def factor(columns: Vector) -> Array:
    """R, from columns that are stacked along the first axis of each leaf.

    The modified Gram-Schmidt process gives as good an R as reflections do (Björck and
    Paige, SIAM J. Matrix Anal. Appl. 13, 1992). It needs only sums over the rows, so it
    goes in a kernel, and leaves rows on their devices.
    """
    leaves = jax.tree.leaves(columns)
    size = len(leaves[0])
    if size <= small.MAX_SIZE:
        return _unrolled(_unstacked(columns))
    if not all(map(sharding.is_on_one_device, leaves)):
        return _looped(columns, size)
    matrix = jnp.concatenate([leaf.reshape(size, -1) for leaf in leaves], axis=1).T
    padded = jnp.pad(matrix, ((0, max(size - len(matrix), 0)), (0, 0)))
    return jnp.linalg.qr(padded, mode="r")


def with_ridge(matrix: Array, ridge: Array) -> Array:
    """The factor of a square matrix with a diagonal one below it."""
    diagonal = jnp.eye(len(ridge), dtype=ridge.dtype) * ridge[None, :]
    return factor(jnp.concatenate([matrix.T, diagonal], axis=1))


def _unstacked(columns: Vector) -> list[Vector]:
    leaves, structure = jax.tree.flatten(columns)
    rows = zip(*map(jnp.unstack, leaves), strict=True)
    return [jax.tree.unflatten(structure, row) for row in rows]


def _unrolled(rest: list[Vector]) -> Array:
    rows: list[Array] = []
    while rest:
        pivot = rest[0]
        overlaps = [vectors.dot(pivot, column) for column in rest]
        shares = [divide(overlap, overlaps[0]) for overlap in overlaps]
        root = _root(overlaps[0])
        row = [root, *(share * root for share in shares[1:])]
        rows.append(jnp.stack([0 * root] * len(rows) + row))
        rest = [
            vectors.add_multiple(column, -share, pivot)
            for column, share in zip(rest[1:], shares[1:], strict=True)
        ]
    return jnp.stack(rows)


def _looped(columns: Vector, size: int) -> Array:
    places = jnp.arange(size, dtype=jnp.int32)

    def eliminate(rest: Vector, j: Array) -> tuple[Vector, Array]:
        pivot = vectors.row(rest, j)
        overlaps = vectors.dots(rest, pivot)
        shares = select(places >= j, divide(overlaps, overlaps[j] + 0 * overlaps), 0)

        def reduced(stack: Array, leaf: Array) -> Array:
            return stack - jnp.expand_dims(shares, range(1, stack.ndim)) * leaf[None]

        return jax.tree.map(reduced, rest, pivot), shares * _root(overlaps[j])

    return jax.lax.scan(eliminate, columns, places)[1]


def _root(square: Array) -> Array:
    """With a derivative of 0 at 0."""
    return select(square == 0, 0, jnp.sqrt(select(square == 0, 1, square)))
