"""Solves a symmetric system, and gives NaN where it cannot vouch for the solution."""

from typing import NamedTuple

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
REFINEMENTS = 4
EXTRA_ITERATIONS = 20  # Those of a second solve, beyond the count of the first.
FACTORS = (0.61, 0.87, 1.13, 1.41)  # Multiples of a vector, whose products round apart.
MARGIN = 4  # By so much, rounding may exceed the largest of its samples.
WIDE_MARGIN = 32  # The same for the error of A, of which there is one sample.
REACH = 10  # A step of so many lengths of x matters, however little its energy.


class _Attempt(NamedTuple):
    b: Vector
    x: Vector
    residual: Vector  # b − A·x, from a product.
    doubt: Vector  # The direction in which the residual would move x.
    energy: Array  # x·A·x


def solve(
    product: Product, nearby: Product, b: Vector, precondition: Product | None = None
) -> Vector:
    """A solution of A·x = b, or NaN. A may be singular if the system is consistent.

    `nearby` is the product with a matrix that differs from A by about A's own error.
    """
    # The solvers square b, which may be as small as a last gradient.
    size = vectors.largest(b)
    b = jax.tree.map(lambda leaf: leaf / select(size > 0, size, 1), b)
    count = vectors.size(b)
    if isinstance(count, int) and count <= MAX_DIRECT:
        x, is_right = _direct(product, nearby, b)
    else:
        x, is_right = _iterative(product, nearby, b, precondition)
    x = select(
        is_right & vectors.all_finite(b, like=is_right.astype(size.dtype)),
        vectors.scale(size, x),
        jax.tree.map(lambda leaf: leaf * jnp.nan, x),
    )
    return select(vectors.dot(b, b) == 0, b, x)


def _direct(product: Product, nearby: Product, b: Vector) -> tuple[Vector, Array]:
    """By the pseudo-inverse of the equilibrated matrix, with iterative refinement."""
    matrix = scaling.matrix_of(product, b)
    scales = scaling.row_scales(matrix)
    matrix, rhs = matrix / scales[:, None] / scales[None, :], vectors.ravel(b) / scales
    eigenvalues, basis = jnp.linalg.eigh(matrix)
    floor = 8 * eps(rhs) * jnp.max(jnp.abs(eigenvalues))
    is_null = jnp.abs(eigenvalues) <= floor

    def scaled(product: Product) -> Product:
        return lambda v: vectors.ravel(product(vectors.unravel(v / scales, b))) / scales

    def divided(v: Array, divisors: Array) -> Array:
        return vectors.dots(basis, divide(vectors.combine(v, basis), divisors))

    def refine(x: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        residual = rhs - scaled(product)(x)
        return x + divided(residual, kept), (x, residual)

    kept = select(is_null, jnp.inf, eigenvalues)
    _, (xs, residuals) = jax.lax.scan(refine, divided(rhs, kept), length=REFINEMENTS)
    x, residual = xs[-1], residuals[-1]
    length, dropped = vectors.norm(rhs), select(is_null, vectors.combine(rhs, basis), 0)
    is_small = vectors.norm(residual) <= eps(rhs) ** 0.25 * length
    is_small &= vectors.norm(dropped) <= eps(rhs) ** 0.5 * length
    # With moduli, the terms of a matrix that is not definite cannot cancel.
    energy = vectors.dot(rhs, divided(rhs, jnp.abs(kept)))
    doubt = divided(residual, jnp.maximum(jnp.abs(eigenvalues), floor))
    attempt = _Attempt(rhs, x, residual, doubt, energy)
    is_settled = _is_settled(scaled(product), scaled(nearby), attempt, jnp.ones_like(x))
    return vectors.unravel(x / scales, b), is_small & is_settled


def _iterative(
    product: Product, nearby: Product, b: Vector, given: Product | None
) -> tuple[Vector, Array]:
    """By conjugate gradients: with the given preconditioner, then with a diagonal."""
    # Any imbalance that is left could cost this solve its answer, so none is spared.
    ones = jax.tree.map(jnp.ones_like, b)
    d = scaling.equilibrated(product, ones, ROUNDS, scatter=1.0)
    precision = eps(vectors.zero(b))
    length = vectors.norm(vectors.multiply(d, b))

    def diagonal(v: Vector) -> Vector:
        return vectors.multiply(d, vectors.multiply(d, v))

    def attempt(precondition: Product) -> tuple[Array, Vector, Vector, Array]:
        found = conjugate_gradient.solve(
            product,
            b,
            precondition,
            tolerance=precision**0.75,
            max_iterations=conjugate_gradient.iteration_limit(b, sweeps=10),
        )
        # The recurrence drifts from the true residual. A preconditioner may hide it.
        residual = vectors.subtract(b, product(found.x))
        error, recurred = (
            vectors.norm(vectors.multiply(d, v)) for v in (residual, found.residual)
        )
        is_small = recurred <= precision**0.6 * length
        is_small &= error <= precision**0.25 * length
        return is_small, found.x, residual, found.num_products

    best = attempt(given or diagonal)
    if given is not None:
        best = batching.where_any(~best[0], lambda _: attempt(diagonal), best)
    is_small, x, residual, count = best

    # A second solve, down to the rounding of b, finds what the first one missed. Where
    # it meets no curvature, the radius makes that direction its answer.
    error = select(is_small, vectors.norm(vectors.multiply(d, residual)), 0)
    doubt = conjugate_gradient.solve(
        product,
        jax.tree.map(lambda leaf: divide(leaf, error), residual),
        diagonal,
        tolerance=jnp.minimum(divide(precision * length, error), 0.1),
        max_iterations=count + EXTRA_ITERATIONS,
        radius=jnp.full_like(error, 1 / precision),
    ).x
    made = _Attempt(b, x, residual, doubt, vectors.dot(b, x))
    return x, is_small & _is_settled(product, nearby, made, d)


def _is_settled(
    product: Product, nearby: Product, attempt: _Attempt, units: Vector
) -> Array:
    """Whether neither rounding nor a step along the doubt would change x by much.

    A small residual proves little: a part of 1e-9 in it, along a curvature of 1e-18,
    matters as much as all the rest. So errors are weighed in the norm of A. The
    curvature comes from a product, which for a sum of squares resolves far finer than a
    matrix can. A residual that rounding or the error of A explains is let off, since a
    singular system leaves such a one along a curvature of zero.
    """
    b, x, residual, doubt, energy = attempt

    def length(v: Vector) -> Array:
        return vectors.norm(jax.tree.map(divide, v, units))

    precision, size = eps(energy), length(doubt)
    doubt = jax.tree.map(lambda leaf: divide(leaf, size), doubt)
    image = vectors.subtract(b, residual)

    def rounding(factor: Array) -> tuple[Array, Array]:
        again = product(vectors.scale(factor, x))
        change = vectors.add_multiple(image, -1 / factor, again)
        return vectors.dot(change, x), vectors.dot(change, doubt)

    samples = jax.lax.map(rounding, jnp.asarray(FACTORS, energy.dtype))
    along_x, along_doubt = (vectors.largest(sample) for sample in samples)
    terms = vectors.total(jax.tree.map(lambda b, d: jnp.abs(b * d), b, doubt))
    drift = jnp.abs(vectors.dot(vectors.subtract(nearby(x), image), doubt))
    pull = jnp.abs(vectors.dot(residual, doubt))
    is_explained = pull <= MARGIN * (along_doubt + precision * terms)
    # The drift holds rounding too, which must not get the wider margin.
    is_explained |= pull <= WIDE_MARGIN * (drift - MARGIN * along_doubt)
    step = pull / jnp.abs(vectors.dot(doubt, product(doubt)))
    is_slight = (step * pull <= precision**0.5 * energy) & (step <= REACH * length(x))
    return (along_x <= precision**0.25 * energy) & (is_explained | is_slight)
