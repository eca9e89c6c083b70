"""Status codes that explain themselves."""

import enum
from collections.abc import Mapping
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class ExplainedCode(enum.IntEnum):
    """An integer code with a `message`."""

    message: str

    def __new__(cls, code: int, message: str = "") -> Self:
        member = int.__new__(cls, code)
        member._value_ = code
        member.message = message
        return member


def first_that_holds(endings: Mapping[ExplainedCode, ArrayLike]) -> Array:
    """The first code whose condition is true, or 0 (running) if there is none."""
    status = jnp.zeros((), jnp.int32)
    for code, holds in reversed(list(endings.items())):
        status = jnp.where(holds, int(code), status)
    return status
