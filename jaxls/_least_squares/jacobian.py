"""Jacobians: as columns, stacked along the first axis of each leaf, or as products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._linalg.scaling import BATCH
from jaxls._objective.passes import pulled_back

Function = Callable[[Vector], tuple[Vector, PyTree]]

PROBES = 16  # Random products, for the norms of columns that are never formed.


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
    fun: Function,
    x: Vector,
    at_x: Vector,
    index: Array,
    clip: Callable[[Vector], Vector],
    eps: float,
) -> Vector:
    """One column by central differences; or by one side's, at the domain's edge."""
    flat = vectors.ravel(x)
    is_moved = jnp.arange(len(flat), dtype=index.dtype) == index
    shift = select(is_moved, eps ** (1 / 3) * select(flat == 0, 1, abs(flat)), 0)

    def side(sign: Array) -> tuple[Vector, Vector]:
        point = clip(vectors.unravel(flat + sign * shift, x))
        run = jnp.sum(vectors.ravel(point) - flat).astype(vectors.dtype(at_x))
        rises = vectors.subtract(fun(point)[0], at_x)
        is_finite = jax.tree.map(jnp.isfinite, rises)
        runs = jax.tree.map(lambda flag: jnp.where(flag, run, 0), is_finite)
        return vectors.masked(rises, is_finite), runs

    def slope(rises: Array, runs: Array) -> Array:
        run = runs[0] - runs[1]
        return (rises[0] - rises[1]) / select(run == 0, jnp.inf, run)

    return jax.tree.map(slope, *jax.lax.map(side, jnp.array([1, -1], flat.dtype)))


class Products(NamedTuple):
    """Jᵀ·W·J as a function, with the diagonal W = roots²."""

    push_forward: Callable[[Vector], Vector]
    pull_back: Callable[[Vector], tuple[Vector]]
    roots: Vector

    def __call__(self, v: Vector) -> Vector:
        image = vectors.multiply(self.roots, self.push_forward(v))
        return self.pull_back(vectors.multiply(self.roots, image))[0]

    def column_norms(self) -> Vector:
        """Those of √W·J, roughly. For random signs z, each is about (Jᵀ·√W·z)ᵢ."""

        def add_probe(seed: Array, norms: Vector) -> Vector:
            signs, more = (
                vectors.random_signs(self.roots, 2 * seed + k) for k in (0, 1)
            )
            # Entries of two sizes, so that a column's own do not cancel every time.
            z = jax.tree.map(lambda w, a, b: w * (a + b / 3), self.roots, signs, more)
            return jax.tree.map(jnp.hypot, norms, self.pull_back(z)[0])

        zeros = vectors.zeros_like(jax.eval_shape(self.pull_back, self.roots)[0])
        norms = jax.lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), add_probe, zeros)
        return jax.tree.map(lambda norm: norm / PROBES**0.5, norms)


def products(
    fun: Function, x: Vector, weights: Callable[[Vector], Vector], has_forward: bool
) -> Products:
    """Without forward mode, J·v is the derivative of Jᵀ·u by u."""
    if has_forward:
        r, push_forward, _ = jax.linearize(fun, x, has_aux=True)
        pull_back = jax.linear_transpose(push_forward, x)
        return Products(push_forward, pull_back, jax.tree.map(jnp.sqrt, weights(r)))
    r, pull_back, _ = jax.vjp(fun, x, has_aux=True)
    twice, roots = jax.vjp(pull_back, r)[1], jax.tree.map(jnp.sqrt, weights(r))
    return Products(lambda v: twice((v,))[0], pull_back, roots)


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
