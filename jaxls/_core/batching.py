"""Loops and types for many searches side by side, under `vmap` or `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.scalars import select
from jaxls._core.sharding import on_mesh, vary, varying_axes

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


def where_any(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the lanes whose flag is set. If there is none, it is not run.

    Leaves that it hands back unchanged stay out of the branch, which would copy them.
    """
    old, structure = jax.tree.flatten(otherwise)
    changed: list[int] = []

    def branch() -> list[Any]:
        new = jax.tree.leaves(compute())
        changed[:] = [i for i, leaf in enumerate(new) if leaf is not old[i]]
        is_set = _given_any(flag)
        return [select(is_set, new[i], old[i]) for i in changed]

    def skip() -> list[Any]:
        return vary([old[i] for i in changed], varying_axes(flag))

    # JAX traces the branch for index 0 first.
    index = (~any_lane(flag)).astype(jnp.int32)
    outputs = jax.lax.switch(index, [branch, skip])
    results = dict(zip(changed, outputs, strict=True))
    return jax.tree.unflatten(structure, [results.get(i, x) for i, x in enumerate(old)])
