"""The robust losses ρ(z) of a squared residual z, with SciPy's meanings."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Loss(NamedTuple):
    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]


def _huber(z: Array) -> Array:
    return jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1)


LOSSES = {
    "linear": Loss(lambda z: z, jnp.ones_like),
    # 2·(√(1 + z) − 1), without its cancellation.
    "soft_l1": Loss(lambda z: 2 * z / (jnp.sqrt(1 + z) + 1), lambda z: (1 + z) ** -0.5),
    "huber": Loss(_huber, lambda z: jax.lax.rsqrt(jnp.where(z <= 1, 1, z))),
    "cauchy": Loss(jnp.log1p, lambda z: 1 / (1 + z)),
    "arctan": Loss(jnp.arctan, lambda z: 1 / (1 + z**2)),
}
