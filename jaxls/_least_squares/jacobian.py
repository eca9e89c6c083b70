"""Jacobians, as columns that are stacked along the first axis of each leaf."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._linalg.scaling import BATCH
from jaxls._objective.passes import pulled_back

Function = Callable[[Vector], tuple[Vector, PyTree]]


def forward(fun: Function, x: Vector) -> tuple[Vector, Vector, PyTree]:
    """The residuals, their Jacobian by a pass for each parameter, and aux."""
    residuals, push_forward, aux = jax.linearize(fun, x, has_aux=True)
    return residuals, _over_units(push_forward, x), aux


def reverse(fun: Function, x: Vector) -> tuple[Vector, Vector, PyTree]:
    """The same, by a pass for each residual."""
    residuals, pull_back, aux = jax.vjp(fun, x, has_aux=True)
    rows = _over_units(lambda v: vectors.ravel(pulled_back(pull_back, v)), residuals)
    rows = rows.astype(vectors.dtype(residuals))
    return residuals, jax.vmap(lambda c: vectors.unravel(c, residuals), 1)(rows), aux


def by_differences(
    fun: Function, x: Vector, at_x: Vector, clip: Callable[[Vector], Vector], eps: float
) -> Vector:
    """Central differences; or those of one side, at a bound or the domain's edge."""
    flat = vectors.ravel(x)
    shifts = eps ** (1 / 3) * select(flat == 0, 1, abs(flat))

    def column(index: Array) -> Vector:
        is_moved = jnp.arange(len(flat), dtype=index.dtype) == index

        def side(sign: Array) -> tuple[Vector, Vector]:
            point = clip(vectors.unravel(flat + select(is_moved, sign * shifts, 0), x))
            run = jnp.sum(vectors.ravel(point) - flat).astype(vectors.dtype(at_x))
            rises = vectors.subtract(fun(point)[0], at_x)
            is_finite = jax.tree.map(jnp.isfinite, rises)
            runs = jax.tree.map(lambda flag: jnp.where(flag, run, 0), is_finite)
            return vectors.masked(rises, is_finite), runs

        def slope(rises: Array, runs: Array) -> Array:
            run = runs[0] - runs[1]
            return (rises[0] - rises[1]) / select(run == 0, jnp.inf, run)

        return jax.tree.map(slope, *jax.lax.map(side, jnp.array([1, -1], flat.dtype)))

    return jax.lax.map(column, jnp.arange(len(flat), dtype=jnp.int32))


def _over_units(fun: Callable[[Vector], Any], like: Vector) -> Any:
    """`fun` of each unit vector, stacked. Batches of them bound the memory."""
    size, dtype = vectors.size(like), vectors.dtype(like)
    places = jnp.arange(size, dtype=jnp.int32)

    def at(index: Array) -> Any:
        return fun(vectors.unravel((places == index).astype(dtype), like))

    if size <= BATCH:
        return jax.vmap(at)(places)
    batches = jnp.pad(places, (0, -size % BATCH)).reshape(-1, BATCH)
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:size], jax.lax.map(jax.vmap(at), batches)
    )
