"""Arithmetic on scalars that is safe to trace, batch and differentiate."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

T = TypeVar("T")


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` on two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def scalar_dtype(*values: ArrayLike | DTypeLike) -> jnp.dtype:
    """The real type that holds all of `values`, and at least float32."""
    with jax.numpy_dtype_promotion("standard"):
        common = jnp.result_type(*values, float)
        return jnp.finfo(jnp.promote_types(common, jnp.float32)).dtype


def eps(x: ArrayLike) -> float:
    """The machine epsilon of a search's scalar."""
    return float(jnp.finfo(scalar_dtype(x)).eps)


@jax.custom_jvp
def divide(numerator: Array, denominator: Array) -> Array:
    """The quotient, or 0 where it is not finite."""
    quotient = numerator / denominator
    return jnp.where(jnp.isfinite(quotient), quotient, 0)


@divide.defjvp
def _divide_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The usual rule squares the denominator, which overflows on tiny slopes.
    (numerator, denominator), (d_numerator, d_denominator) = primals, tangents
    quotient = divide(numerator, denominator)
    reciprocal = divide(jnp.ones_like(denominator), denominator)
    return quotient, (d_numerator - quotient * d_denominator) * reciprocal
