"""The space in which methods work: pytrees of real arrays of one dtype.

A complex leaf gains a last axis for its two parts, and half precision is widened.
Leaves stay apart, so that they keep their sharding.
"""

import functools
import math
import operator
from collections.abc import Iterable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._driver import lanes, trees
from jaxls._driver.trees import PyTree
from jaxls._searches.point import scalar_dtype

Vector: TypeAlias = PyTree

TINY = 100  # A matrix with up to this many entries is multiplied term by term.
EXACT = jax.lax.Precision.HIGHEST  # By default, accelerators round float32 operands.


def from_params(tree: PyTree) -> Vector:
    """Parameters, or a direction among them, as a vector."""
    dtype = scalar_dtype(*jax.tree.leaves(tree))

    def convert(leaf: Array) -> Array:
        if jnp.iscomplexobj(leaf):
            leaf = jnp.stack([leaf.real, leaf.imag], axis=-1)
        return leaf.astype(dtype)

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
    return jnp.zeros((), jax.tree.leaves(vector)[0].dtype)


def size(vector: Vector) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(vector))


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
    return trees.inner(a, b, like=lanes.vary(zero(a), lanes.varying_axes((a, b))))


def total(vector: Vector) -> Array:
    return dot(vector, jax.tree.map(jnp.ones_like, vector))


def dots(rows: Vector, vector: Vector) -> Array:
    """The dot product of each of several stacked vectors with one more."""

    def term(rows: Array, leaf: Array) -> Array:
        if _is_tiny(rows):
            columns = jnp.unstack(rows.reshape(len(rows), -1), axis=1)
            return _sum_of_products(columns, jnp.unstack(leaf.ravel()))
        # Over an explicit mesh, a contraction must be told where its result goes.
        is_split = any(jax.typeof(leaf).sharding.spec)
        whole = jax.sharding.PartitionSpec() if is_split else None
        return jnp.tensordot(rows, leaf, leaf.ndim, precision=EXACT, out_sharding=whole)

    terms = jax.tree.leaves(jax.tree.map(term, rows, vector))
    return functools.reduce(operator.add, terms)


def combine(weights: Array, rows: Vector) -> Vector:
    """The weighted sum of stacked vectors."""

    def weighted(rows: Array) -> Array:
        if _is_tiny(rows):
            return _sum_of_products(jnp.unstack(weights), jnp.unstack(rows))
        return jnp.tensordot(weights, rows, 1, precision=EXACT)

    return jax.tree.map(weighted, rows)


def norm(vector: Vector) -> Array:
    """The Euclidean norm. It overflows only if the result does, and is smooth at 0."""
    top = jax.lax.stop_gradient(largest(vector))
    unit = jax.tree.map(lambda leaf: leaf / jnp.where(top > 0, top, 1), vector)
    return top * jnp.sqrt(jnp.where(top > 0, dot(unit, unit), 1))


def _is_tiny(rows: Array) -> bool:
    # Under `vmap`, XLA's product of tiny matrices costs twice its terms. With several
    # devices the rows may be sharded, and slicing them would gather them.
    return 0 < rows.size <= TINY and jax.device_count() == 1


def _sum_of_products(a: Iterable[Array], b: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, map(operator.mul, a, b))
