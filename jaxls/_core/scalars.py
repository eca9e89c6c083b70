"""Arithmetic on scalars that is safe to trace, batch and differentiate."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike


def select(condition: ArrayLike, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` on two pytrees. A leaf that is in both is not touched.

    `lax.select` traces and lowers in a third of the time of `jnp.where`.
    """

    def chosen(a: Any, b: Any) -> Any:
        if a is b:
            return a
        like = a if isinstance(a, Array) else b
        if isinstance(condition, Array) and _is_plain(like):
            a, b = (
                jax.lax.full_like(like, x) if type(x) in (int, float) else x
                for x in (a, b)
            )
            is_alike = (
                _is_plain(a)
                and _is_plain(b)
                and (a.shape, a.dtype) == (b.shape, b.dtype)
            )
            if is_alike and condition.shape in ((), like.shape):
                return jax.lax.select(condition, a, b)
        return jnp.where(condition, a, b)

    return jax.tree.map(chosen, if_true, if_false)


def _is_plain(x: Any) -> bool:
    return isinstance(x, Array) and jax.typeof(x).sharding.mesh.empty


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
    return select(jax.lax.is_finite(quotient), quotient, 0)


@divide.defjvp
def _divide_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The usual rule squares the denominator, which overflows on tiny slopes.
    (numerator, denominator), (d_numerator, d_denominator) = primals, tangents
    quotient = divide(numerator, denominator)
    reciprocal = divide(jnp.ones_like(denominator), denominator)
    return quotient, (d_numerator - quotient * d_denominator) * reciprocal
