"""Small tanh networks, and the physics-informed losses that the benchmarks share."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Layers = list[tuple[Array, Array]]
BURGERS_WIDTHS, POISSON_WIDTHS = (2, 16, 16, 16, 1), (1, 20, 20, 1)
VISCOSITY = 0.01 / np.pi


def init(widths: tuple[int, ...], seed: int) -> Layers:
    """Glorot's normal weights, and biases of zero."""
    rng = np.random.default_rng(seed)
    return [
        (jnp.asarray(rng.normal(0, (2 / (m + n)) ** 0.5, (m, n))), jnp.zeros(n))
        for m, n in itertools.pairwise(widths)
    ]


def apply(layers: Layers, x: Array) -> Array:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def _derivative(fun: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The derivative of a function that acts on each entry alone."""
    return lambda x: jax.jvp(fun, (x,), (jnp.ones_like(x),))[1]


def burgers_loss(layers: Layers) -> Array:
    """The mean squared residual of u_t + u·u_x = ν·u_xx at 1,000 random points.

    The domain is t in [0, 1] and x in [−1, 1]. The form of u makes it −sin(πx) at t = 0
    and zero at x = ±1.
    """
    t, x = jnp.asarray(np.random.default_rng(0).uniform([0, -1], 1, (1000, 2)).T)

    def u(t: Array, x: Array) -> Array:
        output = apply(layers, jnp.stack([t, x], axis=-1))[:, 0]
        return t * (1 - x**2) * output - jnp.sin(jnp.pi * x)

    u_t, u_x = _derivative(lambda t: u(t, x)), _derivative(lambda x: u(t, x))
    residual = u_t(t) + u(t, x) * u_x(x) - VISCOSITY * _derivative(u_x)(x)
    return jnp.mean(residual**2)


def poisson_loss(layers: Layers) -> Array:
    """The same for −u″ = 4π²·sin(2πx) on [−1, 1], with a penalty on u(±1)."""
    x = jnp.linspace(-1, 1, 128)

    def u(x: Array) -> Array:
        return apply(layers, x[:, None])[:, 0]

    source = 4 * jnp.pi**2 * jnp.sin(2 * jnp.pi * x)
    residual = _derivative(_derivative(u))(x) + source
    return jnp.mean(residual**2) + 100 * jnp.mean(u(jnp.array([-1.0, 1.0])) ** 2)
