"""Status codes that explain themselves."""

import enum
from collections.abc import Mapping
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core.scalars import select


class ExplainedCode(enum.IntEnum):
    """An integer code with a `message`."""

    message: str

    def __new__(cls, code: int, message: str = "") -> Self:
        member = int.__new__(cls, code)
        member._value_ = code
        member.message = message
        return member

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        """A result's status is an array, which Python 3.13 would not look up."""
        return next((member for member in cls if member.value == value), None)


def first_that_holds(
    endings: Mapping[ExplainedCode, ArrayLike], otherwise: Array | None = None
) -> Array:
    """The first code whose condition is true, or `otherwise`, or 0 (running)."""
    status = jnp.zeros((), jnp.int32) if otherwise is None else otherwise
    for code, holds in reversed(list(endings.items())):
        status = select(holds, int(code), status)
    return status
