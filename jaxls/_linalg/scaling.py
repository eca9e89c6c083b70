"""Diagonal scalings that take the units out of a symmetric matrix."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import Vector
from jaxls._linalg import small
from jaxls._linalg.conjugate_gradient import Product

BATCH = 64  # The most columns of a matrix to compute at once.
PROBES = 3  # The products in a round of `equilibrated`.
SCATTER = 30.0  # Rows within this factor of the mean may differ by chance alone.


def matrix_of(product: Product, like: Vector) -> Array:
    """The matrix, from its product with each unit vector."""
    size = vectors.size(like)

    def column(unit: Array) -> Array:
        return vectors.ravel(product(vectors.unravel(unit, like)))

    units = jnp.eye(size, dtype=vectors.dtype(like))
    if not isinstance(size, int) or size <= BATCH:
        return jax.vmap(column)(units)
    # Whole batches, so that the product is compiled once.
    batches = jnp.pad(units, ((0, -size % BATCH), (0, 0))).reshape(-1, BATCH, size)
    return jax.lax.map(jax.vmap(column), batches).reshape(-1, size)[:size]


def row_scales(matrix: Array) -> Array:
    """A positive s for which A / (s·sᵀ) has no entry above 1, and a diagonal near 1.

    It is √|aᵢᵢ|, and more for a row that its diagonal does not dominate.
    """
    roots = jnp.sqrt(jnp.abs(small.diagonal(matrix)))
    is_known = roots > 0
    ratios = jnp.abs(matrix) / select(is_known, roots, jnp.inf)[None, :]
    scales = jnp.sqrt(roots) * jnp.sqrt(ratios.max(axis=1))
    scales = select(is_known, scales, ratios.max(axis=1))
    scales = select(scales > 0, scales, jnp.sqrt(jnp.abs(matrix).max()))
    return select((scales > 0) & jnp.isfinite(scales), scales, 1)


def equilibrated(
    product: Product,
    d: Vector,
    rounds: Array | int,
    seed: Array | int = 0,
    scatter: float = SCATTER,
) -> Vector:
    """A diagonal D, refined from `d`, that gives the rows of D·A·D about one length.

    For random signs z, each entry of A·z is about as large as its row is long. Rows
    within a factor `scatter` of the mean are scaled alike.
    """

    def add_probe(index: Array, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        d, lengths = carry
        signs = vectors.random_signs(d, seed * PROBES + index)
        image = vectors.multiply(d, product(vectors.multiply(d, signs)))
        lengths = jax.tree.map(lambda a, b: jnp.maximum(a, jnp.abs(b)), lengths, image)
        is_last = index % PROBES == PROBES - 1
        rescaled = _rescaled(d, lengths, scatter), vectors.zeros_like(d)
        return select(is_last, rescaled, (d, lengths))

    count = jnp.asarray(rounds * PROBES, jnp.int32)
    return jax.lax.fori_loop(
        jnp.int32(0), count, add_probe, (d, vectors.zeros_like(d))
    )[0]


def _rescaled(d: Vector, lengths: Vector, scatter: float) -> Vector:
    is_known = jax.tree.map(lambda x: (x > 0) & jnp.isfinite(x), lengths)
    logs = jax.tree.map(
        lambda known, x: jnp.log(select(known, x, 1)), is_known, lengths
    )
    count = vectors.total(
        jax.tree.map(lambda known, x: known.astype(x.dtype), is_known, d)
    )
    mean, band = vectors.total(logs) / jnp.maximum(count, 1), math.log(scatter)

    def entry(d: Array, known: Array, log: Array) -> Array:
        excess = log - mean - jnp.clip(log - mean, -band, band)
        return d * jnp.exp(-(mean + select(known, excess, 0)) / 2)

    return jax.tree.map(entry, d, is_known, logs)
