"""Turns an objective that reads JAX's mutable refs into a function of their values.

A ref cannot pass through the rule that gives a search or a minimum its derivatives.
"""

import functools
import types
from typing import Any

import jax
from jax import Array

from jaxls._objective import control


def is_ref(x: Any) -> bool:
    """Whether this is a ref, traced or not."""
    return isinstance(jax.typeof(x), jax.ref.AbstractRef)


def with_values(jaxpr: Any, constants: list[Any], *inputs: Any) -> list[Any]:
    """Evaluates a jaxpr whose refs have been replaced by the arrays that they hold."""
    closed = types.SimpleNamespace(jaxpr=jaxpr, consts=constants)
    return control.evaluate(_on_values, closed, *inputs)


def _on_values(eqn: Any, arguments: list[Any]) -> list[Any]:
    if not any(
        isinstance(atom.aval, jax.ref.AbstractRef) and not is_ref(x)
        for atom, x in zip(eqn.invars, arguments, strict=True)
    ):
        return control.bind(eqn.primitive, arguments, eqn.params)
    name = eqn.primitive.name
    if name == "get":
        indexers = jax.tree.unflatten(eqn.params["tree"], arguments[1:])
        return [functools.reduce(_indexed, indexers, arguments[0])]
    if (results := control.descend(_on_values, eqn, arguments)) is None:
        raise TypeError(
            f"The objective may only read a ref, but passes one to `{name}`. Read it "
            "first, with `ref[...]`, and return new values as auxiliary data."
        )
    return results


def _indexed(x: Array, indexer: Any) -> Array:
    indices = list(indexer.indices)
    for axis, index in enumerate(indices):
        if hasattr(index, "stride"):  # A slice, whose start may be traced.
            span = max(0, (index.size - 1) * index.stride + 1)
            x = jax.lax.dynamic_slice_in_dim(x, index.start, span, axis)
            indices[axis] = slice(None, None, index.stride)
    return x[tuple(indices)]
