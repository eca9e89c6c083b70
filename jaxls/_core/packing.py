"""Joins the small arrays of a pytree, so that a run costs next to nothing for each.

Large, complex and sharded arrays stay as they are. The small ones keep their order, and
with it the rows of a method's matrix.
"""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.vectors import PyTree

SMALL = 10_000  # Beyond this many entries, a copy costs more than an operation's call.


class Layout(NamedTuple):
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    groups: tuple[tuple[int, ...], ...]  # The leaves in each array.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A tree like the parameters, whose leaves may have more axes in front."""

    arrays: list[Array]
    layout: Layout = dataclasses.field(metadata={"static": True})

    def unpacked(self) -> PyTree:
        leaves, (structure, shapes, groups) = {}, self.layout
        for array, group in zip(self.arrays, groups, strict=True):
            if len(group) == 1:
                leaves[group[0]] = array
                continue
            sizes = [math.prod(shapes[i]) for i in group]
            parts = jax.lax.split(array, sizes, axis=array.ndim - 1)
            for i, part in zip(group, parts, strict=True):
                leaves[i] = part.reshape(array.shape[:-1] + shapes[i])
        return structure.unflatten(leaves[i] for i in range(len(shapes)))


def packed(params: PyTree) -> PyTree:
    """The parameters as a `Packed`, or as they are if there is nothing to join."""
    leaves, structure = jax.tree.flatten(params)
    if not jax.sharding.get_abstract_mesh().empty:
        return params
    is_small = [isinstance(x.size, int) and x.size <= SMALL for x in leaves]

    def kind(i: int) -> Any:
        is_whole = jax.typeof(leaves[i]).sharding.mesh.empty
        return str(leaves[i].dtype) if is_whole and jnp.isrealobj(leaves[i]) else i

    small = itertools.compress(range(len(leaves)), is_small)
    groups = [tuple(group) for _, group in itertools.groupby(small, kind)]
    groups += [(i,) for i, flag in enumerate(is_small) if not flag]
    if len(groups) == len(leaves):
        return params
    shapes = tuple(x.shape for x in leaves)
    return _joined(Layout(structure, shapes, tuple(groups)), params)


def like(example: PyTree, tree: PyTree) -> PyTree:
    """The tree, packed wherever the example is."""

    def node(example: Any, tree: Any) -> Any:
        return _joined(example.layout, tree) if _is_packed(example) else tree

    return jax.tree.map(node, example, tree, is_leaf=_is_packed)


def unpacked(tree: PyTree) -> PyTree:
    """The tree, with each `Packed` in it as it was."""
    return jax.tree.map(
        lambda x: x.unpacked() if _is_packed(x) else x, tree, is_leaf=_is_packed
    )


def _joined(layout: Layout, tree: PyTree) -> Packed:
    leaves = layout.structure.flatten_up_to(tree)

    def flat(i: int) -> Array:
        leaf, shape = jnp.asarray(leaves[i]), layout.shapes[i]
        front = leaf.shape[: max(leaf.ndim - len(shape), 0)]
        # A bound may be a scalar.
        return jnp.broadcast_to(leaf, front + shape).reshape(*front, math.prod(shape))

    arrays = [
        jnp.concatenate(list(map(flat, group)), -1) if group[1:] else leaves[group[0]]
        for group in layout.groups
    ]
    return Packed(arrays, layout)


def _is_packed(node: Any) -> bool:
    return isinstance(node, Packed)
