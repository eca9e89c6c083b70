"""Counts and budgets. They are int32, and stop at its limit instead of wrapping."""

import jax.numpy as jnp
from jax import Array

LIMIT = 2**31 - 1
MAX_RECORD_BYTES = 2**32


def capped(budget: int) -> int:
    """The budget, as a number that a count can reach."""
    return min(int(budget), LIMIT)


def add(count: Array, more: Array | int) -> Array:
    """The sum, or `LIMIT` if that is less. `more` is a flag, or is not negative."""
    more = jnp.asarray(more, jnp.int32)
    return jnp.minimum(count, LIMIT - more) + more


def require_room(name: str, budget: int, row_bytes: int, purpose: str) -> None:
    """Raises if a record with a row for each unit of the budget is far too large."""
    if int(budget) * row_bytes > MAX_RECORD_BYTES:
        raise ValueError(
            f"`{name}`={budget} is too large for {purpose}, which sets aside a row of "
            f"memory for each one, used or not. Pass a smaller `{name}`, such as 1000."
        )
