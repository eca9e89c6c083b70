"""Shapes the kernels that XLA makes of a search's scalar logic. No result changes."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def together(tree: T) -> T:
    """The tree, with its real scalars and flags all computed by one kernel.

    On CPUs, XLA makes a kernel for each result and copies into it every cheap operation
    that leads there. Only a reduction may have several results, so this takes the
    maximum of each scalar and itself.

    Keep the stages between calls short. XLA hands a kernel with more operations than
    bytes to other threads, which at a thousand lanes takes longer than the work.
    """
    leaves, structure = jax.tree.flatten(tree)
    scalars = _reducible(leaves)
    if len(scalars) > 1:
        scalars = dict(zip(scalars, _maxima(*scalars.values()), strict=True))
    leaves = [scalars.get(i, leaf) for i, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, leaves)


def not_before(tree: T, other: Array) -> T:
    """The tree, tied to `other` so that what is computed from it stays in their loop.

    XLA would give each of a loop's invariants a kernel and a buffer of its own.
    """
    return jax.lax.optimization_barrier((tree, other))[0]


@jax.custom_jvp
@jax.jit  # Or each eager call would compile its reduction anew.
def _maxima(*scalars: Array) -> tuple[Array, ...]:
    pairs = tuple(jax.lax.broadcast(x, (2,)) for x in scalars)
    lowest = tuple(_lowest(x.dtype) for x in scalars)
    return jax.lax.reduce(
        pairs, lowest, lambda a, b: tuple(map(jax.lax.max, a, b)), dimensions=(0,)
    )


@_maxima.defjvp
def _maxima_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return primals, tangents


def _reducible(leaves: list[Any]) -> dict[int, Array]:
    """The scalars that can share a reduction, by index. It takes one type of float."""
    scalars = {
        i: x for i, x in enumerate(leaves) if isinstance(x, Array) and not x.ndim
    }
    floats = [
        x.dtype for x in scalars.values() if jnp.issubdtype(x.dtype, jnp.floating)
    ]
    kinds = (jnp.bool, jnp.integer, *floats[:1])
    return {
        i: x
        for i, x in scalars.items()
        if any(jnp.issubdtype(x.dtype, kind) for kind in kinds)
    }


def _lowest(dtype: np.dtype) -> np.ndarray:
    if jnp.issubdtype(dtype, jnp.floating):
        return np.array(-np.inf, dtype)
    return np.array(False if dtype == jnp.bool else jnp.iinfo(dtype).min, dtype)
