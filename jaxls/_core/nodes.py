"""Keeps the user's own pytree classes out of the library's arithmetic.

Such a class may convert or check its leaves when it is built. The library builds trees
like the parameters from flags, shapes and stacks, so it works on stand-ins.
"""

import dataclasses
from typing import Any

import jax

_BUILT_IN = frozenset({tuple, list, dict, type(None)})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StandIn:
    """The leaves of a tree, with what it takes to build that tree again."""

    leaves: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})


def hidden(tree: Any, params: Any) -> Any:
    """The tree, with a stand-in for each node of a class that the parameters hold."""
    classes = _classes(jax.tree.structure(params)) - _BUILT_IN - {StandIn}
    if not classes:
        return tree

    def is_own(node: Any) -> bool:
        return type(node) in classes

    def stand_in(node: Any) -> Any:
        return StandIn(*jax.tree.flatten(node)) if is_own(node) else node

    return jax.tree.map(stand_in, tree, is_leaf=is_own)


def restored(tree: Any) -> Any:
    """The inverse of `hidden`."""

    def is_stand_in(node: Any) -> bool:
        return isinstance(node, StandIn)

    def built(node: Any) -> Any:
        return node.structure.unflatten(node.leaves) if is_stand_in(node) else node

    if not any(map(is_stand_in, jax.tree.leaves(tree, is_stand_in))):
        return tree
    return jax.tree.map(built, tree, is_leaf=is_stand_in)


def _classes(structure: Any) -> set[type]:
    if (node := structure.node_data()) is None:
        return set()
    return {node[0]}.union(*map(_classes, structure.children()))
