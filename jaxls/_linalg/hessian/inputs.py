"""Checks and conversions of what users pass to the modifications."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxls._linalg.hessian.rounding import smallest

ArrayInput: TypeAlias = ArrayLike | Sequence[Any]


def as_symmetric(matrix: ArrayInput) -> Array:
    """The symmetric part in float32 or wider; all NaN if any entry is not finite."""
    array = _as_real("matrix", matrix)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ValueError(
            f"`matrix` must be square and not empty, but has shape {array.shape}. "
            "Pass one n × n matrix, and use `jax.vmap` for a batch."
        )
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(float)
    array = array.astype(jnp.float64 if array.dtype == jnp.float64 else jnp.float32)
    return _symmetric_part(array)


def as_positive(name: str, setting: ArrayLike, matrix: Array) -> Array:
    """A positive scalar setting, in the dtype of the matrix."""
    if np.ndim(setting) != 0:
        raise ValueError(
            f"`{name}` must be a scalar, but has shape {np.shape(setting)}. "
            "Use `jax.vmap` to try several values."
        )
    array = _as_real(name, setting)
    if (
        not isinstance(setting, jax.core.Tracer)
        and not 0 < np.asarray(setting) < np.inf
    ):
        raise ValueError(
            f"`{name}` must be positive and finite, but is {setting}. "
            "Pass a number above 0, or leave it out for the default."
        )
    # A traced setting cannot be checked, and a concrete one may underflow in the cast.
    return jnp.maximum(array.astype(matrix.dtype), smallest(matrix))


def as_columns(b: ArrayInput, matrix: Array) -> tuple[Array, tuple[int, ...]]:
    """A right-hand side as n × k in the dtype of the matrix, and the shape it had."""
    array, n = _as_real("b", b), len(matrix)
    if array.ndim not in (1, 2) or len(array) != n:
        raise ValueError(
            f"`b` has shape {array.shape}, but the matrix is {n} × {n}. "
            f"Pass a vector of shape ({n},) or columns of shape ({n}, k)."
        )
    columns = array[:, None] if array.ndim == 1 else array
    return columns.astype(matrix.dtype), array.shape


def _as_real(name: str, value: ArrayInput) -> Array:
    if isinstance(value, np.ndarray) and np.issubdtype(value.dtype, np.integer):
        value = value.astype(float)  # With x64 off, JAX would wrap int64 into int32.
    array = jnp.asarray(value)
    if jnp.iscomplexobj(array):
        raise TypeError(
            f"`{name}` must be real, but has dtype {array.dtype}. "
            "Treat real and imaginary parts as separate real variables."
        )
    return array


@jax.jit
def _symmetric_part(matrix: Array) -> Array:
    # Halving first cannot overflow. Spreading the NaN keeps a method from returning a
    # plausible answer because it never used the bad entry.
    return jnp.where(jnp.isfinite(matrix).all(), matrix / 2 + matrix.T / 2, jnp.nan)
