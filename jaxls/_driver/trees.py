"""Arithmetic on pytrees of parameters, in which every leaf keeps its dtype."""

import functools
import operator
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._driver.lanes import varying_axes

PyTree: TypeAlias = Any

SHORT = 8  # A leaf up to this size is summed term by term.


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
    return scale(step, jax.tree.map(lambda d: jnp.where(step == 0, 0, d), direction))


def add(a: PyTree, b: PyTree) -> PyTree:
    """a + b."""
    return jax.tree.map(operator.add, a, b)


def inner(a: PyTree, b: PyTree, like: Array) -> Array:
    """Re Σ a·b, without conjugation, typed as the scalar `like`."""

    def term(x: Array, y: Array) -> Array:
        total = _sum(jnp.real(widen(x) * widen(y))).astype(like.dtype)
        # Under `shard_map`, the devices may each hold a part of one leaf.
        parts = tuple(varying_axes(total) - varying_axes(like))
        return jax.lax.psum(total, parts) if parts else total

    return functools.reduce(operator.add, jax.tree.leaves(jax.tree.map(term, a, b)))


def all_finite(tree: PyTree, like: Array) -> Array:
    """Whether the tree holds neither NaN nor an infinity."""
    return inner(tree, jax.tree.map(jnp.zeros_like, tree), like) == 0


def _sum(x: Array) -> Array:
    # Under `vmap`, XLA's reduction over a short axis costs three times its terms. With
    # several devices the leaf may be sharded, and slicing it would gather it.
    is_short = isinstance(x.size, int) and 1 < x.size <= SHORT  # Not if symbolic.
    if is_short and jax.device_count() == 1:
        return functools.reduce(operator.add, jnp.unstack(x.ravel()))
    return jnp.sum(x)
