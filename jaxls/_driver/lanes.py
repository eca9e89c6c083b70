"""Loops and types for many searches side by side, under `vmap` or `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """The flag; under `vmap`, one unbatched flag that says if any lane's is set."""
    return flag


@any_lane.def_vmap
def _any_lane_vmap(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


def anywhere(flag: Array) -> Array:
    """`any_lane`, also over the devices of a `shard_map`.

    A branch whose backward pass holds a collective needs all devices to take it.
    """
    flag = any_lane(flag)
    axes = tuple(varying_axes(flag))
    return jax.lax.psum(flag.astype(jnp.int32), axes) > 0 if axes else flag


def while_any(running: Callable[[T], Array], turn: Callable[[T], T], carry: T) -> T:
    """A `lax.while_loop` whose `turn` must itself leave finished lanes alone.

    With a batched condition JAX would select between the old and the new value of
    everything in the carry, every turn.
    """
    carry = vary(on_mesh(carry), varying_axes(running(carry)))
    return jax.lax.while_loop(lambda carry: any_lane(running(carry)), turn, carry)


def per_lane(tree: T, like: Array) -> T:
    """The tree, batched as `like` is, so that `vmap` traces a loop over it once."""
    return jax.tree.map(lambda leaf: jnp.where(like == 0, leaf, leaf), tree)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which some leaf differs between devices."""
    axes: frozenset[Any] = frozenset()
    if jax.sharding.get_abstract_mesh().manual_axes:
        for leaf in jax.tree.leaves(tree):
            if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
                axes |= jax.typeof(leaf).manual_axis_type.varying
    return axes


def vary(tree: T, axes: frozenset[Any]) -> T:
    """The tree, each array typed as differing between devices along `axes`."""

    def cast(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        if missing and isinstance(leaf, jax.Array):
            return jax.lax.pcast(leaf, missing, to="varying")
        return leaf

    return jax.tree.map(cast, tree)


def on_mesh(tree: T) -> T:
    """The tree, with what came from Python or NumPy placed on the explicit mesh.

    `vmap` over a sharded axis cannot batch an array that belongs to no mesh.
    """

    def place(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.empty:
            return jax.sharding.reshard(leaf, jax.sharding.PartitionSpec())
        return leaf

    is_explicit = jax.sharding.get_abstract_mesh().are_all_axes_explicit
    return jax.tree.map(place, tree) if is_explicit else tree
