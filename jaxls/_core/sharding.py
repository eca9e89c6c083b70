"""The types of arrays under `shard_map` and on explicit meshes."""

import contextlib
from typing import Any, TypeVar

import jax
from jax import Array

T = TypeVar("T")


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


def require_whole(params: Any, lanes: frozenset[Any]) -> None:
    """Raises if `shard_map` splits the parameters along other axes than these."""
    if split := varying_axes(params) - lanes:
        raise ValueError(
            f"The parameters are split along {sorted(split)} of a `shard_map`, but "
            "the objective is one for all devices. Call jaxls outside `shard_map`, "
            "on sharded arrays. The objective itself may use `shard_map`."
        )


def is_staged() -> bool:
    """Whether the caller is being traced for compilation, as inside `jit` or `scan`."""
    return isinstance(jax.device_put(False), jax.core.Tracer)


def mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """In a traced program with no mesh set, enters the explicit one of a leaf.

    Outside it, new arrays would belong to no mesh, and JAX could not transpose their
    products with sharded ones.
    """
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]
    if jax.sharding.get_abstract_mesh().empty:
        for array in arrays:
            if (mesh := jax.typeof(array).sharding.mesh).explicit_axes and is_staged():
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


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


def is_on_one_device(x: Array) -> bool:
    """Whether the array is known to be whole, also in a program traced for export."""
    has_mesh = not (
        jax.typeof(x).sharding.mesh.empty and jax.sharding.get_abstract_mesh().empty
    )
    return not has_mesh and jax.device_count() == 1


def whole(x: Array) -> Array:
    """The array, gathered if it is split over an explicit mesh."""
    layout = jax.typeof(x).sharding
    if not any(layout.spec):
        return x
    return jax.sharding.reshard(x, jax.NamedSharding(layout.mesh, jax.P()))


def split_like(x: Array, like: Array) -> Array:
    """The array, split over an explicit mesh as another is."""
    layout = jax.typeof(like).sharding
    return jax.sharding.reshard(x, layout) if any(layout.spec) else x
