"""Fills the unused rows of a record, such as a trace or a history."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import debugging

T = TypeVar("T")


def padded(record: T, count: Array) -> T:
    """The record's columns, NaN past their first `count` rows.

    `jax_debug_nans` takes any NaN that a compiled function returns for an error. So
    inside a transformation, and with that setting on, infinity stands in.
    """
    is_checked = debugging.checks_nans() and isinstance(count, jax.core.Tracer)
    with jax.debug_nans(False):
        return _filled(record, count, jnp.inf if is_checked else jnp.nan)


@jax.jit(static_argnums=2, inline=True)
def _filled(record: T, count: Array, blank: float) -> T:
    def fill(column: Array) -> Array:
        return jnp.where(
            jnp.arange(len(column), dtype=count.dtype) < count, column, blank
        )

    return jax.tree.map(fill, record)
