"""Checks what the user's function returns, and finds how it can be differentiated."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxls._core import debugging, nodes, vectors
from jaxls._core.vectors import PyTree
from jaxls._objective import arguments
from jaxls._objective.control import holds
from jaxls._objective.second_order import RULE, has_reverse_mode
from jaxls._objective.tracing import Function


@dataclasses.dataclass(frozen=True)
class ResidualFunction(Function):
    def __call__(self, params: PyTree) -> tuple[PyTree, PyTree]:
        """The checked residuals, and the auxiliary data."""
        params = nodes.restored(params)
        output = arguments.call(self.fun, params, self.args, self.kwargs)
        if self.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(
                "With `has_aux=True`, `residuals` must return a pair (residuals, aux). "
                "Return one, or leave `has_aux` out."
            )
        residuals, aux = nodes.hidden(
            output if self.has_aux else (output, None), params
        )
        residuals = jax.tree.map(_checked, residuals)
        if not vectors.size(residuals):
            raise ValueError("`residuals` returned none. Return model - data.")
        return residuals, aux


def _checked(leaf: Any) -> jax.Array:
    is_number = isinstance(leaf, float | complex) or hasattr(leaf, "dtype")
    if not (is_number and jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)):
        raise TypeError(
            "`residuals` must return real or complex floating-point arrays, but one is "
            f"{getattr(leaf, 'dtype', type(leaf).__name__)}. For other outputs, return "
            "(residuals, aux) and pass `has_aux=True`."
        )
    return jnp.asarray(leaf)


def checked_mask(mask: PyTree, residuals: PyTree) -> PyTree:
    """The mask as a tree like the residuals, each leaf with as many axes as theirs."""

    def checked(flags: Any, leaf: Any) -> jax.Array:
        flags = jnp.asarray(flags)
        if flags.dtype != bool:
            raise TypeError(
                f"`mask` must hold booleans, not {flags.dtype}. For weights, multiply "
                "the residuals by them."
            )
        if jnp.broadcast_shapes(flags.shape, leaf.shape) != leaf.shape:
            raise ValueError(f"A mask of {flags.shape} for residuals of {leaf.shape}.")
        return jnp.expand_dims(flags, range(leaf.ndim - flags.ndim))

    if mask is None:
        return None
    try:
        if not isinstance(residuals, jax.Array | jax.ShapeDtypeStruct):
            mask = jax.tree.broadcast(mask, residuals)
        return jax.tree.map(lambda leaf, flags: checked(flags, leaf), residuals, mask)
    except ValueError as error:
        raise ValueError(
            "`mask` must have the structure and the shapes of the residuals, or "
            f"broadcast to them: {jax.tree.map(jnp.shape, residuals)}."
        ) from error


def allowed_modes(
    fun: Callable[[PyTree], Any], params: PyTree, mode: str | None
) -> tuple[str, ...]:
    """The modes in which JAX can differentiate `fun`, or the one that is asked for."""
    if mode is not None:
        return (mode,)
    if debugging.jit_is_disabled():  # Loops are Python's, and values must be concrete.
        return ("reverse",)
    jaxpr = jax.make_jaxpr(lambda x: fun(x))(params).jaxpr
    if holds(jaxpr, "while") and not has_reverse_mode(lambda x: fun(x)[0], params):
        return ("forward",)
    return ("reverse",) if holds(jaxpr, RULE) else ("forward", "reverse")
