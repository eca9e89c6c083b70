"""Passes further arguments to the objective as a plain call would.

What comes from NumPy or Python stays so, and keeps its 64 bits. An objective may also
use such an argument as a JAX array, as it could under `jit`: by `x.at[...]`, or with a
traced index. It is then called again, with arguments that allow this.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._core.vectors import PyTree

_TRACED_INTEGER = re.compile(r"\bu?int\d+\[")


def call(
    fun: Callable[..., Any],
    params: PyTree,
    args: tuple[Any, ...],
    kwargs: Mapping[str, Any],
) -> Any:
    """`fun(params, *args, **kwargs)`."""
    while True:
        try:
            return fun(params, *args, **kwargs)
        except (AttributeError, jax.errors.TracerArrayConversionError) as error:
            leaves, structure = jax.tree.flatten((args, dict(kwargs)))
            adapted = [_adapted(leaf, error) for leaf in leaves]
            if all(new is old for new, old in zip(adapted, leaves, strict=True)):
                raise
        args, kwargs = jax.tree.unflatten(structure, adapted)


class _Indexable(np.ndarray):
    """A NumPy array that turns into a JAX array only where it is used as one."""

    @property
    def at(self) -> Any:
        return jnp.asarray(np.asarray(self)).at

    def __getitem__(self, index: Any) -> Any:
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(index)):
            return jnp.asarray(np.asarray(self))[index]
        return super().__getitem__(index)


def _adapted(leaf: Any, error: Exception) -> Any:
    """The leaf, in a form that may avoid the error."""
    is_array = type(leaf) is np.ndarray and leaf.dtype.kind not in "OSUMm"
    if not isinstance(error, AttributeError):
        is_index = _TRACED_INTEGER.search(str(error).partition("\n")[0])
        return leaf.view(_Indexable) if is_array and is_index else leaf
    if is_array and isinstance(error.obj, np.ndarray) and error.name == "at":
        return leaf.view(_Indexable)
    is_number = is_array or isinstance(leaf, np.number | float | complex)
    if is_number and leaf is error.obj and hasattr(jax.Array, error.name or ""):
        return jnp.asarray(leaf)
    return leaf
