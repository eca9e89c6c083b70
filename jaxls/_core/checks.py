"""Turns arguments into arrays, and refuses the mistakes that show when tracing."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.vectors import PyTree


def as_params(params: PyTree, name: str = "params") -> PyTree:
    """The parameters as strongly typed float or complex arrays."""

    def convert(path: Any, leaf: Any) -> Array:
        where = f"`{name}{jax.tree_util.keystr(path)}`"
        array = _as_array(leaf, where)
        if not jnp.issubdtype(array.dtype, jnp.inexact):
            raise TypeError(
                f"{where} has dtype {array.dtype}, but parameters must be float or "
                "complex. Write 1.0 for 1, or convert it with `.astype(float)`."
            )
        return jnp.asarray(array, array.dtype)

    if not jax.tree.leaves(params):
        raise ValueError(f"`{name}` holds no array. Pass the parameters to optimize.")
    return jax.tree_util.tree_map_with_path(convert, params)


def as_placeholders(params: PyTree, name: str = "params") -> PyTree:
    """`as_params`, for an `init` that may be given shapes in place of arrays."""

    def convert(leaf: Any) -> Any:
        return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    return as_params(jax.tree.map(convert, params), name)


def like_params(tree: PyTree, params: PyTree, name: str) -> PyTree:
    """A direction or a gradient, as arrays with the dtypes of the parameters."""

    def convert(path: Any, leaf: Any, param: Array) -> Array:
        where = f"`{name}{jax.tree_util.keystr(path)}`"
        array = _as_array(leaf, where)
        if array.shape != param.shape:
            raise ValueError(
                f"{where} has shape {array.shape}, but its parameter has shape "
                f"{param.shape}. Give `{name}` the shapes of `params`."
            )
        if jnp.iscomplexobj(array) and not jnp.iscomplexobj(param):
            raise TypeError(f"{where} is complex. Make it real, as its parameter is.")
        return jnp.asarray(array, param.dtype)

    found: Any = jax.tree.structure(tree)
    expected = jax.tree.structure(params)
    if found != expected:
        raise ValueError(
            f"`{name}` must have the tree structure of `params`. Build it with "
            f"`jax.tree.map`.\n  {name}: {found}\n  params: {expected}"
        )
    return jax.tree_util.tree_map_with_path(convert, tree, params)


def as_scalar(x: Any, name: str) -> Array:
    """A real scalar array."""
    if isinstance(x, tuple | list | dict):
        raise TypeError(f"`{name}` must be one real number, not a {type(x).__name__}.")
    array = _as_array(x, f"`{name}`")
    if array.shape or jnp.iscomplexobj(array):
        raise TypeError(
            f"`{name}` must be a real scalar, not {array.dtype}{list(array.shape)}. "
            "Use `jax.vmap` for a batch."
        )
    return array


def as_args(args: Any) -> tuple[Any, ...]:
    """The objective's further arguments."""
    if not isinstance(args, tuple | list):
        raise TypeError("`args` must be a tuple. For one argument, write `args=(x,)`.")
    return tuple(args)


def split_output(output: Any, has_aux: bool, name: str) -> tuple[Array, PyTree]:
    """The value and the auxiliary data in what the objective `name` returned."""
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if is_pair and not has_aux:
        raise TypeError(
            f"`{name}` returned a pair. If it is (value, aux), pass `has_aux=True`."
        )
    if has_aux and not is_pair:
        raise TypeError(
            f"With `has_aux=True`, `{name}` must return a pair (value, aux). Return "
            "one, or leave `has_aux` out."
        )
    value, aux = output if has_aux else (output, None)
    try:
        found = jax.typeof(value)
        if not found.shape and jnp.issubdtype(found.dtype, jnp.floating):
            return jnp.asarray(value), aux
    except TypeError:
        found = type(value).__name__
    raise TypeError(
        f"`{name}` must return a real floating-point scalar, but returned {found}. "
        "Reduce it, with `jnp.sum` or `jnp.real` for example."
    )


def _as_array(leaf: Any, where: str) -> Array:
    try:
        return jnp.asarray(leaf)
    except (TypeError, ValueError):
        raise TypeError(
            f"{where} is a {type(leaf).__name__}, not an array. Filter it out, and "
            "let the objective close over it."
        ) from None
