"""The symmetric indefinite factorization P·A·Pᵀ = L·B·Lᵀ, with rook pivoting.

A plane rotation makes a 2 × 2 block of B diagonal: B = Q·Λ·Qᵀ. So A = Σₖ λₖ·gₖ·gₖᵀ,
with gₖ the columns of Pᵀ·L·Q, and the loop finds one term a turn whatever the blocks'
sizes. It exchanges no rows, and forms only the columns of the Schur complement that it
needs.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxls._core.products import contracted

# The least ratio of a 1 × 1 pivot to the rest of its column. It equates the growth
# bounds of two 1 × 1 steps and one 2 × 2 step, and gives |lᵢⱼ| ≤ 1/(1 − α) ≈ 2.78.
ALPHA = (1 + math.sqrt(17)) / 8


class Term(NamedTuple):
    """One term λ·g·gᵀ, or all n of them along a leading axis."""

    eigenvalue: Array
    vector: Array
    row: Array  # The row of A that it eliminates.
    cos: Array  # Its diagonal entry of Q.
    sin: Array  # The other entry in its row of Q.
    partner: Array  # The offset to the other term of its block: +1, −1, or 0 for none.


class _Schur(NamedTuple):
    """A less the terms found so far, on the rows that are still `active`."""

    matrix: Array
    terms: Term
    diagonal: Array
    active: Array

    def column(self, i: Array) -> Array:
        """Column i, with zeros on the diagonal and in the eliminated rows."""
        vectors = self.terms.vector
        weights = self.terms.eigenvalue * vectors[:, i]
        column = self.matrix[i] - contracted(weights, vectors)
        return jnp.where(self.active & ~self.is_row(i), column, 0)

    def is_row(self, i: Array) -> Array:
        return jnp.arange(len(self.matrix), dtype=i.dtype) == i


def factorize(matrix: Array) -> Term:
    """The n terms of a symmetric matrix, in the order of elimination."""
    n = len(matrix)
    zero, index = jnp.zeros((), matrix.dtype), jnp.zeros((), int)
    blank = Term(zero, jnp.zeros(n, matrix.dtype), index, zero, zero, index)

    def eliminate(k: Array, carry: tuple[Term, Array, Array, Term]) -> tuple:
        terms, diagonal, active, queued = carry
        schur = _Schur(matrix, terms, diagonal, active)
        term, queued = lax.cond(
            queued.partner < 0, lambda: (queued, blank), lambda: _next_block(schur)
        )
        terms = jax.tree.map(lambda stack, new: stack.at[k].set(new), terms, term)
        diagonal = diagonal - term.eigenvalue * term.vector * term.vector
        return terms, diagonal, active & ~schur.is_row(term.row), queued

    terms = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape), leaf.dtype), blank)
    start = terms, jnp.diagonal(matrix), jnp.ones(n, bool), blank
    return lax.fori_loop(0, n, eliminate, start)[0]


def _next_block(schur: _Schur) -> tuple[Term, Term]:
    """The terms of the next pivot; the second counts only if it has a partner."""
    # If the largest diagonal entry is too small for its column, every other one is too
    # small for the larger entries that the rook goes on to. So one test is enough.
    i = jnp.argmax(jnp.where(schur.active, jnp.abs(schur.diagonal), -1))
    column = schur.column(i)
    return lax.cond(
        jnp.abs(schur.diagonal[i]) < ALPHA * jnp.abs(column).max(),
        lambda: _two_by_two(
            schur, *_rook_search(*lax.stop_gradient((schur, i, column)))
        ),
        lambda: (_one_by_one(schur, i, column),) * 2,
    )


_Walk = tuple[Array, Array, Array, Array]


def _rook_search(schur: _Schur, i: Array, column: Array) -> tuple[Array, Array]:
    """From column i, finds an entry that is the largest in both its row and column."""

    def move(walk: _Walk) -> _Walk:
        i, j, size, _ = walk
        sizes = jnp.abs(schur.column(j))
        largest = sizes.max()
        # A strict increase cannot cycle, and is false for NaN.
        larger = largest > size
        i, j = jnp.where(larger, j, i), jnp.where(larger, jnp.argmax(sizes), j)
        return i, j, largest, larger

    sizes = jnp.abs(column)
    start = i, jnp.argmax(sizes), sizes.max(), jnp.array(True)
    i, j, _, _ = lax.while_loop(lambda walk: walk[-1], move, start)
    return i, j


def _one_by_one(schur: _Schur, i: Array, column: Array) -> Term:
    pivot = schur.diagonal[i]
    # A zero pivot is taken only if its column is zero too.
    vector = jnp.where(schur.is_row(i), 1, column / jnp.where(pivot == 0, 1, pivot))
    cos, sin = jnp.ones_like(pivot), jnp.zeros_like(pivot)
    return Term(pivot, vector, i, cos, sin, jnp.zeros_like(i))


def _two_by_two(schur: _Schur, i: Array, j: Array) -> tuple[Term, Term]:
    column_i, column_j = schur.column(i), schur.column(j)
    # [[a, b], [b, c]] has the eigenvalues (a + c)/2 ± √(((a − c)/2)² + b²). Neither
    # cancels, since |a| and |c| are below α·|b|.
    a, b, c = schur.diagonal[i], column_i[j], schur.diagonal[j]
    mean, half_gap = a / 2 + c / 2, a / 2 - c / 2
    radius, angle = jnp.hypot(half_gap, b), jnp.arctan2(b, half_gap) / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)

    def vector(eigenvalue: Array, at_i: Array, at_j: Array) -> Array:
        rest = (at_i * column_i + at_j * column_j) / eigenvalue
        return jnp.where(schur.is_row(i), at_i, jnp.where(schur.is_row(j), at_j, rest))

    high, low, one = mean + radius, mean - radius, jnp.ones_like(i)
    return (
        Term(high, vector(high, cos, sin), i, cos, -sin, one),
        Term(low, vector(low, -sin, cos), j, cos, sin, -one),
    )
