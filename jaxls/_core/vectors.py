"""Vector algebra on pytrees. Leaves stay apart, and keep their dtype and sharding.

Methods work on a `Vector`: a pytree of real arrays of one dtype, in which a complex
leaf has gained a last axis for its two parts, and half precision is widened.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxls._core import sharding
from jaxls._core.products import contracted, sum_of_products
from jaxls._core.scalars import scalar_dtype, select
from jaxls._core.sharding import is_on_one_device, vary, varying_axes

PyTree: TypeAlias = Any
Vector: TypeAlias = PyTree

SHORT = 8  # A leaf up to this size is summed term by term.
FEW = 50  # So many parameters may have a matrix, whatever the method.
TINY = 40  # A matrix with up to this many entries is multiplied term by term.


def from_params(tree: PyTree) -> Vector:
    """Parameters, or a direction among them, as a vector."""
    common = scalar_dtype(*jax.tree.leaves(tree))

    def convert(leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            leaf = jnp.stack([leaf.real, leaf.imag], axis=-1)
        return leaf.astype(common)

    return jax.tree.map(convert, tree)


def from_grad(grad: PyTree) -> Vector:
    """What `jax.grad` gives, as the vector that points uphill."""
    return from_params(jax.tree.map(jnp.conj, grad))


def to_params(vector: Vector, like: PyTree) -> PyTree:
    """The inverse of `from_params`."""

    def convert(leaf: Array, param: Array) -> Array:
        if jnp.iscomplexobj(param):
            leaf = jax.lax.complex(leaf[..., 0], leaf[..., 1])
        return leaf.astype(param.dtype)

    return jax.tree.map(convert, vector, like)


def zero(vector: Vector) -> Array:
    """A scalar 0 of the vector's dtype."""
    return jnp.zeros((), dtype(vector))


def dtype(vector: Vector) -> jnp.dtype:
    return jax.tree.leaves(vector)[0].dtype


def zeros_like(vector: Vector) -> Vector:
    return jax.tree.map(jnp.zeros_like, vector)


def masked(vector: Vector, flags: Vector | None) -> Vector:
    """The vector, with zeros where a flag is not set. `None` keeps it all."""
    if flags is None:
        return vector
    return jax.tree.map(lambda leaf, flag: select(flag, leaf, 0), vector, flags)


def ravel(vector: Vector) -> Array:
    """All entries in one array, of which every device has the whole."""

    def flat(leaf: Array) -> Array:
        if not _goes_by_sums(leaf):
            return sharding.whole(leaf).ravel()
        terms = jnp.where(_axes(leaf), leaf[None], jnp.zeros((), leaf.dtype))
        return jnp.sum(terms, tuple(range(1, terms.ndim))).astype(leaf.dtype)

    return jnp.concatenate([flat(leaf) for leaf in jax.tree.leaves(vector)])


def unravel(flat: Array, like: Vector) -> Vector:
    """The inverse of `ravel`."""

    def shaped(part: Array, leaf: Array) -> Array:
        if not _goes_by_sums(leaf):
            return sharding.split_like(part.reshape(leaf.shape), leaf)
        entries = jnp.expand_dims(part, range(1, leaf.ndim + 1))
        return jnp.sum(jnp.where(_axes(leaf), entries, jnp.zeros_like(leaf)[None]), 0)

    leaves, structure = jax.tree.flatten(like)
    parts = jax.lax.split(flat, [leaf.size for leaf in leaves])
    return jax.tree.unflatten(structure, map(shaped, parts, leaves))


def _goes_by_sums(leaf: Array) -> bool:
    """Whether it may be sharded, and is so short that the devices need only add."""
    return (
        isinstance(leaf.size, int) and leaf.size <= FEW and not is_on_one_device(leaf)
    )


def _axes(leaf: Array) -> np.ndarray:
    """For each entry of the leaf, flags that pick it out."""
    return np.eye(leaf.size, dtype=bool).reshape(leaf.size, *leaf.shape)


def random_signs(like: Vector, seed: Array) -> Vector:
    """A vector of ±1, the same for the same seed.

    A hash of each entry's index is random enough, and compiles far faster than a key.
    """

    def signs(offset: int, leaf: Array) -> Array:
        bits = jnp.arange(leaf.size, dtype=jnp.uint32).reshape(leaf.shape)
        bits += (seed.astype(jnp.uint32) * 1000 + offset) * jnp.uint32(0x9E3779B9)
        for multiplier in (0x85EBCA6B, 0xC2B2AE35):
            bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
        return jnp.ones_like(leaf) * (1 - 2 * (bits >> 31).astype(leaf.dtype))

    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [signs(*pair) for pair in enumerate(leaves)])


def stacked_zeros(tree: PyTree, count: int) -> PyTree:
    """Room for so many rows like the tree, along a new first axis of each leaf."""
    return jax.tree.map(
        lambda x: jnp.broadcast_to(jnp.zeros_like(x), (count, *x.shape)), tree
    )


def row(rows: PyTree, index: Array) -> PyTree:
    """One of the stacked rows."""

    def taken(stack: Array) -> Array:
        if _is_tiny(stack):  # Under `vmap`, an index would become a slow gather.
            return jax.lax.select_n(index, *jnp.unstack(stack))
        return jax.lax.dynamic_index_in_dim(
            stack, index, keepdims=False, allow_negative_indices=False
        )

    return jax.tree.map(taken, rows)


def with_row(rows: PyTree, index: Array, new: PyTree, is_wanted: Array) -> PyTree:
    """The stacked rows, with one replaced if that is wanted."""

    def written(stack: Array, new: Array) -> Array:
        if _is_tiny(stack):
            is_row = (
                jax.lax.broadcasted_iota(index.dtype, stack.shape, 0) == index
            ) & is_wanted
            return select(is_row, jnp.broadcast_to(new, stack.shape), stack)
        new = select(is_wanted, new, row(stack, index))
        return jax.lax.dynamic_update_index_in_dim(
            stack, new, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(written, rows, new)


def reductions(
    to_max: Sequence[Vector], to_sum: Sequence[Vector] = ()
) -> tuple[list[Array], list[Array]]:
    """max|v| for each of the first vectors, and Σ|v| for each of the second."""
    return [largest(v) for v in to_max], [
        total(jax.tree.map(jnp.abs, v)) for v in to_sum
    ]


def size(vector: Vector) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(vector))


def widen(leaf: Array) -> Array:
    """The leaf in at least single precision."""
    return leaf.astype(jnp.float32) if jnp.finfo(leaf.dtype).bits < 32 else leaf


def scale(factor: Array, tree: PyTree) -> PyTree:
    """factor·tree. The factor may be out of a half-precision leaf's range."""

    def product(leaf: Array) -> Array:
        wide = widen(leaf)
        return (factor.astype(wide.dtype) * wide).astype(leaf.dtype)

    return jax.tree.map(product, tree)


def displacement(step: Array, direction: PyTree) -> PyTree:
    """step·direction, which at step 0 is zero even if the direction holds NaN."""
    return scale(step, jax.tree.map(lambda d: select(step == 0, 0, d), direction))


def add(a: PyTree, b: PyTree) -> PyTree:
    """a + b."""
    return jax.tree.map(operator.add, a, b)


def inner(a: PyTree, b: PyTree, like: Array) -> Array:
    """Re Σ a·b, without conjugation, typed as the scalar `like`."""
    return _summed(jax.tree.map(lambda x, y: widen(x) * widen(y), a, b), like)


def all_finite(tree: PyTree, like: Array) -> Array:
    """Whether the tree holds neither NaN nor an infinity."""
    return _summed(jax.tree.map(lambda x: widen(x - x), tree), like) == 0


def _summed(terms: PyTree, like: Array) -> Array:
    def part(leaf: Array) -> Array:
        total = _sum(jnp.real(leaf)).astype(like.dtype)
        # Under `shard_map`, the devices may each hold a part of one leaf.
        axes = tuple(varying_axes(total) - varying_axes(like))
        return jax.lax.psum(total, axes) if axes else total

    return functools.reduce(operator.add, map(part, jax.tree.leaves(terms)))


def _sum(x: Array) -> Array:
    # Under `vmap`, XLA's reduction over a short axis costs three times its terms. With
    # several devices the leaf may be sharded, and slicing it would gather it.
    is_short = isinstance(x.size, int) and 1 < x.size <= SHORT  # Not if symbolic.
    if is_short and is_on_one_device(x):
        return functools.reduce(operator.add, jnp.unstack(x.ravel()))
    return jnp.sum(x)


def subtract(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(operator.sub, a, b)


def multiply(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(operator.mul, a, b)


def add_multiple(a: Vector, factor: Array, b: Vector) -> Vector:
    """a + factor·b."""
    return jax.tree.map(lambda a, b: a + factor * b, a, b)


def largest(vector: Vector) -> Array:
    """max|vector|."""
    tops = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(vector))
    return functools.reduce(jnp.maximum, tops)


def dot(a: Vector, b: Vector) -> Array:
    return inner(a, b, like=vary(zero(a), varying_axes((a, b))))


def total(vector: Vector) -> Array:
    terms = jax.tree.map(widen, vector)
    return _summed(terms, like=vary(zero(vector), varying_axes(vector)))


def dots(rows: Vector, vector: Vector) -> Array:
    """The dot product of each of several stacked vectors with one more."""

    def term(rows: Array, leaf: Array) -> Array:
        if _is_tiny(rows):
            columns = jnp.unstack(rows.reshape(len(rows), -1), axis=1)
            return sum_of_products(columns, jnp.unstack(leaf.ravel()))
        # Over an explicit mesh, a contraction must be told where its result goes.
        is_split = any(jax.typeof(leaf).sharding.spec)
        whole = jax.sharding.PartitionSpec() if is_split else None
        return contracted(rows, leaf, leaf.ndim, whole)

    terms = jax.tree.leaves(jax.tree.map(term, rows, vector))
    return functools.reduce(operator.add, terms)


def combine(weights: Array, rows: Vector) -> Vector:
    """The weighted sum of stacked vectors."""

    def weighted(rows: Array) -> Array:
        if _is_tiny(rows):
            return sum_of_products(jnp.unstack(weights), jnp.unstack(rows))
        return contracted(weights, rows)

    return jax.tree.map(weighted, rows)


def norm(vector: Vector) -> Array:
    """The Euclidean norm. It overflows only if the result does, and is smooth at 0."""
    top = jax.lax.stop_gradient(largest(vector))
    unit = jax.tree.map(lambda leaf: leaf / jnp.where(top > 0, top, 1), vector)
    return top * jnp.sqrt(jnp.where(top > 0, dot(unit, unit), 1))


def _is_tiny(rows: Array) -> bool:
    # Under `vmap`, XLA's product of tiny matrices costs twice its terms. With several
    # devices the rows may be sharded, and slicing them would gather them.
    return (
        isinstance(rows.size, int) and 0 < rows.size <= TINY and is_on_one_device(rows)
    )
