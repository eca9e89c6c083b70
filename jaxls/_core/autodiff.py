"""Tools for writing derivative rules over pytrees that hold more than floats."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxls._core.sharding import varying_axes
from jaxls._core.vectors import PyTree

T = TypeVar("T")
Leaves: TypeAlias = list[Array]
Rebuild: TypeAlias = Callable[[Leaves], Any]


def partition(tree: PyTree, chosen: Iterable[bool]) -> tuple[Leaves, Rebuild]:
    """The chosen leaves, and a pytree function that rebuilds the tree from new ones."""
    leaves, structure = jax.tree.flatten(tree)
    mask = list(chosen)

    def rebuild(rest: list[Any], picked: Leaves) -> PyTree:
        sources = {True: iter(picked), False: iter(rest)}
        return jax.tree.unflatten(structure, [next(sources[flag]) for flag in mask])

    picked = [leaf for leaf, flag in zip(leaves, mask, strict=True) if flag]
    rest = [leaf for leaf, flag in zip(leaves, mask, strict=True) if not flag]
    return picked, jax.tree_util.Partial(rebuild, rest)


def partition_floats(tree: PyTree) -> tuple[Leaves, Rebuild]:
    """`partition`, choosing the leaves that have derivatives."""
    types = map(jnp.result_type, jax.tree.leaves(tree))
    return partition(tree, (jnp.issubdtype(dtype, jnp.inexact) for dtype in types))


def partition_tracers(tree: PyTree) -> tuple[Leaves, Rebuild]:
    """`partition`, choosing the leaves that a transformation is tracing."""
    leaves = jax.tree.leaves(tree)
    return partition(tree, (isinstance(leaf, jax.core.Tracer) for leaf in leaves))


def with_rule(
    fun: Callable[[Any], T],
    rule: Callable[[Rebuild, Leaves, Leaves], tuple[T, T]],
    tree: PyTree,
) -> T:
    """`fun(tree)`, with `rule(at, x, dx)` as its `custom_jvp`.

    `x` holds only the leaves that are being differentiated, `dx` their tangents, and
    `at(x)` is the tree. Neither function may close over a tracer.
    """
    tracers, rebuild = partition_tracers(tree)
    if not tracers:
        return fun(tree)

    def jvp(primals: Any, tangents: Any) -> tuple[T, T]:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        x, with_x = partition(list(primals), moving)
        dx = [tangent for tangent, flag in zip(tangents, moving, strict=True) if flag]
        at = jax.tree_util.Partial(lambda inner, x: rebuild(inner(x)), with_x)
        return rule(at, x, dx)

    wrapped = jax.custom_jvp(lambda *tracers: fun(rebuild(list(tracers))))
    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped(*tracers)


def constant(tree: T) -> T:
    """`stop_gradient`, for a tree whose leaves need not be arrays."""
    tracers, rebuild = partition_tracers(tree)
    return rebuild(jax.lax.stop_gradient(tracers))


def gate(is_open: Array, tree: T) -> T:
    """The tree, through which derivatives pass only if `is_open`.

    Unlike a product with zero, a closed gate stops NaN too, in both modes.
    """

    def gated(leaf: Any) -> Any:
        if isinstance(leaf, bool):
            return leaf
        # A leaf that the devices of a `shard_map` share must keep that type.
        if varying_axes(is_open) - varying_axes(leaf):
            return leaf
        return jnp.where(is_open, leaf, jax.lax.stop_gradient(leaf))

    return jax.tree.map(gated, tree)
