"""The trust-region subproblem: minimize g·p + p·B·p / 2 subject to |p| ≤ radius.

The solution has (B + λ·I)·p = −g, with B + λ·I positive semidefinite, λ ≥ 0, and
λ·(radius − |p|) = 0. Moré and Sorensen, "Computing a trust region step", SIAM Journal
on Scientific and Statistical Computing 4(3), 1983.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, vectors
from jaxls._core.scalars import divide, eps, select
from jaxls._core.vectors import Vector
from jaxls._linalg import conjugate_gradient, small
from jaxls._linalg.conjugate_gradient import Product

MAX_ITERATIONS = 50  # Newton's method for λ converges monotonically, in far fewer.
RIDGE = 1e-6  # Within this share of the radius from a ridge, a point is on it.


class Solution(NamedTuple):
    step: Vector
    decrease: Array  # Of the model.
    num_products: Array


def exact(matrix: Array, grad: Array, radius: Array) -> Solution:
    """The solution, from the eigenvectors of a dense symmetric B."""
    eigenvalues, basis = small.eigh(matrix)
    return _in_eigenbasis(eigenvalues, basis, grad, radius)


def reflected(matrix: Array, grad: Array, radius: Array) -> Solution:
    """The solution for |B|, whose eigenvalues are the moduli of B's.

    Negative curvature sends the exact step to the boundary, however little the slope
    there, and often out of the start's basin. |B| leads away from a saddle as fast as
    B would lead to it (Dauphin and others, NeurIPS 2014). Where there is no slope along
    the lowest eigenvector to follow, the solution is that for B itself.
    """
    eigenvalues, basis = small.eigh(matrix)
    slope = jnp.sum(select(_is_lowest(eigenvalues), vectors.combine(grad, basis), 0))
    is_on_ridge = jnp.abs(slope) <= -RIDGE * radius * eigenvalues.min()
    eigenvalues = select(is_on_ridge, eigenvalues, jnp.abs(eigenvalues))
    return _in_eigenbasis(eigenvalues, basis, grad, radius)


def _in_eigenbasis(
    eigenvalues: Array, basis: Array, grad: Array, radius: Array
) -> Solution:
    # In units of the radius, and with λ counted from the least that it can be.
    g = divide(vectors.combine(grad, basis), radius)
    gaps = eigenvalues - jnp.minimum(eigenvalues.min(), 0)

    def step_at(shift: Array) -> Array:
        return -divide(g, gaps + shift)

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A step for the secular equation 1 / |p| = 1, which is nearly linear."""
        shift, _, count = carry
        p = step_at(shift)
        pp, change = jnp.sum(p**2), jnp.sum(divide(p**2, gaps + shift))
        is_long = jnp.sqrt(pp) > 1 + 8 * eps(pp)
        new = shift + select(is_long, divide(pp, change) * (jnp.sqrt(pp) - 1), 0)
        return new, (new > shift) & (count < MAX_ITERATIONS), count + 1

    least = jnp.max(jnp.abs(g) - gaps, initial=0)  # Here no entry of p exceeds 1.
    start = least, least == least, jnp.zeros((), jnp.int32)
    p = step_at(batching.while_any(lambda carry: carry[1], newton, start)[0])

    # In the hard case p falls short of the boundary, and the lowest eigenvector, to
    # which g is orthogonal, makes up the rest.
    is_lowest = _is_lowest(eigenvalues)
    rest = jnp.sqrt(jnp.maximum(1 - jnp.sum(select(is_lowest, 0, p**2)), 0))
    is_indefinite = eigenvalues.min() < -len(g) * eps(g) * jnp.max(jnp.abs(eigenvalues))
    is_hard = is_indefinite & (jnp.sum(p**2) < 1 - eps(g) ** 0.5)
    p = select(is_hard & is_lowest, jnp.where(g > 0, -rest, rest), p)
    decrease = -jnp.sum(p * (g + eigenvalues * p / 2)) * radius * radius
    return Solution(radius * vectors.dots(basis, p), decrease, jnp.zeros((), jnp.int32))


def _is_lowest(eigenvalues: Array) -> Array:
    places = jnp.arange(len(eigenvalues), dtype=jnp.int32)
    return places == jax.lax.argmin(eigenvalues, 0, jnp.int32)


def truncated(
    product: Product, grad: Vector, radius: Array, tolerance: Array
) -> Solution:
    """Steihaug's step, from products with B. It is no worse than the Cauchy point."""
    size = vectors.norm(grad)
    b = vectors.scale(divide(-jnp.ones_like(size), size), grad)
    found = conjugate_gradient.solve(
        product,
        b,
        lambda v: v,
        tolerance=tolerance,
        max_iterations=conjugate_gradient.iteration_limit(b, sweeps=1),
        radius=jnp.minimum(divide(radius, size), 1 / eps(size) ** 2),
    )
    decrease = vectors.dot(found.x, vectors.add(b, found.residual)) / 2 * size * size
    return Solution(vectors.scale(size, found.x), decrease, found.num_products)
