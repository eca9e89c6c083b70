"""Solves a symmetric system, and gives NaN where it cannot vouch for the solution."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, vectors
from jaxls._core.scalars import divide, eps, select
from jaxls._core.vectors import Vector
from jaxls._linalg import conjugate_gradient, scaling
from jaxls._linalg.conjugate_gradient import Product

MAX_DIRECT = 1000  # The largest system to solve through its matrix.
ROUNDS = 6  # Of equilibration, which halves the logarithm of the imbalance in each.


def solve(product: Product, b: Vector, precondition: Product | None = None) -> Vector:
    """A solution of A·x = b, or NaN. A may be singular if the system is consistent."""
    # The solvers square b, which may be as small as a last gradient.
    size = vectors.largest(b)
    b = jax.tree.map(lambda leaf: leaf / select(size > 0, size, 1), b)
    count = vectors.size(b)
    if isinstance(count, int) and count <= MAX_DIRECT:
        x, is_right = _direct(product, b)
    else:
        x, is_right = _iterative(product, b, precondition)
    x = select(
        is_right & vectors.all_finite(b, like=is_right.astype(size.dtype)),
        vectors.scale(size, x),
        jax.tree.map(lambda leaf: leaf * jnp.nan, x),
    )
    return select(vectors.dot(b, b) == 0, b, x)


def _direct(product: Product, b: Vector) -> tuple[Vector, Array]:
    """By the pseudo-inverse of the equilibrated matrix."""
    matrix = scaling.matrix_of(product, b)
    scales = scaling.row_scales(matrix)
    matrix, rhs = matrix / scales[:, None] / scales[None, :], vectors.ravel(b) / scales
    eigenvalues, basis = jnp.linalg.eigh(matrix)
    is_null = jnp.abs(eigenvalues) <= 8 * eps(rhs) * jnp.max(jnp.abs(eigenvalues))
    parts = vectors.combine(rhs, basis)
    x = vectors.dots(basis, select(is_null, 0, divide(parts, eigenvalues)))

    length, residual = vectors.norm(rhs), rhs - vectors.dots(matrix, x)
    is_consistent = vectors.norm(select(is_null, parts, 0)) <= eps(rhs) ** 0.5 * length
    is_right = is_consistent & (vectors.norm(residual) <= eps(rhs) ** 0.25 * length)
    return vectors.unravel(x / scales, b), is_right


def _iterative(
    product: Product, b: Vector, given: Product | None
) -> tuple[Vector, Array]:
    """By conjugate gradients: with the given preconditioner, then with a diagonal."""
    # Any imbalance that is left could cost this solve its answer, so none is spared.
    ones = jax.tree.map(jnp.ones_like, b)
    d = scaling.equilibrated(product, ones, ROUNDS, scatter=1.0)
    precision = eps(vectors.zero(b))

    def attempt(precondition: Product) -> tuple[Vector, Array]:
        found = conjugate_gradient.solve(
            product,
            b,
            precondition,
            tolerance=precision**0.75,
            max_iterations=conjugate_gradient.iteration_limit(b, sweeps=10),
        )
        # The recurrence drifts from the true residual. A preconditioner may hide it.
        error, length = (
            vectors.norm(vectors.multiply(d, v))
            for v in (vectors.subtract(b, product(found.x)), b)
        )
        is_small = (
            vectors.norm(vectors.multiply(d, found.residual)) <= precision**0.6 * length
        )
        return found.x, is_small & (error <= precision**0.25 * length)

    def by_diagonal() -> tuple[Vector, Array]:
        return attempt(lambda v: vectors.multiply(d, vectors.multiply(d, v)))

    if given is None:
        return by_diagonal()
    first = attempt(given)
    return batching.where_any(~first[1], by_diagonal, first)
