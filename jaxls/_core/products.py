"""Products of matrices and vectors, in full precision on every device."""

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.lax import Precision

from jaxls._core.sharding import is_on_one_device

LONG, FEW_ROWS = 2**17, 20  # With so many entries in so few rows, passes are the cost.


def sum_of_products(a: Iterable[Array], b: Iterable[Array]) -> Array:
    """Σ aᵢ·bᵢ, term by term."""
    return functools.reduce(operator.add, map(operator.mul, a, b))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
@functools.partial(jax.jit, static_argnums=(2, 3))
def contracted(a: Array, b: Array, axes: int = 1, out_sharding: Any = None) -> Array:
    """The sum of a·b over so many axes: the last of `a`, and the first of `b`.

    Accelerators round float32 operands unless they are told not to. A CPU never does,
    and from JAX 0.12 telling it makes a product with a vector 5 to 20 times as slow.
    """
    is_long = isinstance(b.size, int) and b.size >= LONG and len(b) <= FEW_ROWS
    if a.ndim == axes == 1 and is_long and is_on_one_device(b):
        # Term by term it takes one pass with what follows, on all cores.
        return sum_of_products(jnp.unstack(a), jnp.unstack(b))
    product = functools.partial(jnp.tensordot, axes=axes, out_sharding=out_sharding)
    return jax.lax.platform_dependent(
        *(a, b),
        cpu=functools.partial(product, precision=Precision.DEFAULT),
        default=functools.partial(product, precision=Precision.HIGHEST),
    )


@functools.partial(contracted.defjvp, symbolic_zeros=True)
def _contracted_jvp(
    axes: int, out_sharding: Any, primals: Any, tangents: Any
) -> tuple[Array, Array]:
    # Reverse mode would keep a copy of the operands for each branch or term above.
    (a, b), (da, db) = primals, tangents
    terms = (
        jnp.tensordot(
            *pair, axes, precision=Precision.HIGHEST, out_sharding=out_sharding
        )
        for pair in ((da, b), (a, db))
        if not any(isinstance(x, SymbolicZero) for x in pair)
    )
    return contracted(a, b, axes, out_sharding), functools.reduce(operator.add, terms)
