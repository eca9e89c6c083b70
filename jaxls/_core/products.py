"""Products of matrices and vectors, in full precision on every device."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import Precision


@functools.partial(jax.jit, static_argnames=("axes", "out_sharding"))
def contracted(a: Array, b: Array, axes: int = 1, out_sharding: Any = None) -> Array:
    """The sum of a·b over so many axes: the last of `a`, and the first of `b`.

    Accelerators round float32 operands unless they are told not to. A CPU never does,
    and from JAX 0.12 telling it makes a product with a vector 5 to 20 times as slow.
    """
    product = functools.partial(jnp.tensordot, axes=axes, out_sharding=out_sharding)
    return jax.lax.platform_dependent(
        *(a, b),
        cpu=functools.partial(product, precision=Precision.DEFAULT),
        default=functools.partial(product, precision=Precision.HIGHEST),
    )
