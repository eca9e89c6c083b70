"""Keeps XLA from repeating a search's scalar logic for every field of its state."""

import jax
import jax.numpy as jnp
from jax import Array


def once(x: Array) -> Array:
    """`x` itself, a float, flag or small integer, computed once for all its uses.

    On CPUs, XLA makes a kernel for each result and copies into it every cheap operation
    that leads there. It does not copy a division, so this divides by 1. The 1 is
    batched as `x` is and stands behind a barrier, or XLA would simplify it away.
    """
    number = x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(jnp.float32)
    one = jax.lax.full_like(number, 1)
    one = jax.lax.select(jax.lax.is_finite(number), one, one)
    return jax.lax.div(number, jax.lax.optimization_barrier(one)).astype(x.dtype)
