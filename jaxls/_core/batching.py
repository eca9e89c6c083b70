"""Loops and types for many searches side by side, under `vmap` or `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.scalars import select
from jaxls._core.sharding import is_on_one_device, on_mesh, vary, varying_axes

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """The flag; under `vmap`, one unbatched flag that says if any lane's is set."""
    return flag


@any_lane.def_vmap
def _any_lane_vmap(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


@jax.custom_batching.custom_vmap
def _given_any(flag: Array) -> Array:
    """The flag, where `any_lane` is known to hold. Without `vmap` it is a constant."""
    return jnp.ones_like(flag)


@_given_any.def_vmap
def _given_any_vmap(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return flags, True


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
    axes = varying_axes(running(carry))
    return jax.lax.while_loop(
        lambda carry: any_lane(running(carry)),
        lambda carry: vary(turn(carry), axes),
        vary(on_mesh(carry), axes),
    )


def per_lane(tree: T, like: Array) -> T:
    """The tree, batched as `like` is, so that `vmap` traces a loop over it once."""
    return jax.tree.map(lambda leaf: jnp.where(like == 0, leaf, leaf), tree)


def in_every_lane(tree: T, inputs: Any) -> T:
    """The tree, batched if any input is, so that `vmap` traces a loop over it once."""
    tracers = [x for x in jax.tree.leaves(inputs) if isinstance(x, jax.core.Tracer)]
    if not (tracers and all(map(is_on_one_device, tracers))):
        return tree
    return per_lane(tree, _zero_by_lane(tracers))


@jax.custom_batching.custom_vmap
def _zero_by_lane(arrays: list[Array]) -> Array:
    return jnp.zeros((), jnp.int32)


@_zero_by_lane.def_vmap
def _zero_by_lane_vmap(size: int, batched: Any, arrays: Any) -> tuple[Array, bool]:
    return jnp.broadcast_to(_zero_by_lane(arrays), (size,)), True


def when_any(flag: Array, fun: Callable[[Array, T], T], carry: T) -> T:
    """`fun(flag, carry)`, which is run only if some lane's flag is set.

    It must itself leave the other lanes alone. JAX keeps the leaves that it hands back
    unchanged out of the branch, which would copy them.
    """
    axes = varying_axes(flag)
    return jax.lax.cond(
        any_lane(flag),
        lambda carry: fun(_given_any(flag), carry),
        lambda carry: carry,
        vary(carry, axes),
    )


def where_any(flag: Array, fun: Callable[[T], T], carry: T) -> T:
    """`fun(carry)` in the lanes whose flag is set. If there is none, it is not run."""
    return when_any(flag, lambda is_set, old: select(is_set, fun(old), old), carry)
