"""Trains a physics-informed network for Burgers' equation, with three methods.

The loss is the mean squared residual of u_t + u·u_x = ν·u_xx. It is so ill-conditioned
that L-BFGS crawls, and a dense matrix pays. The plot goes to `burgers_loss.png`.
"""

import itertools

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxls

jax.config.update("jax_enable_x64", True)

VISCOSITY, WIDTHS, EVALUATIONS = 0.1 / jnp.pi, (2, 12, 12, 12, 1), 2000
points_key, *layer_keys = jax.random.split(jax.random.key(0), len(WIDTHS))
times, places = jax.random.uniform(points_key, (2, 400))
places = 2 * places - 1
start = [
    (jax.nn.initializers.glorot_normal()(key, shape), jnp.zeros(shape[1]))
    for key, shape in zip(layer_keys, itertools.pairwise(WIDTHS), strict=True)
]


def velocity(layers, t, x):
    """By its form, it is −sin(πx) at t = 0 and zero at x = ±1."""
    hidden = jnp.stack([t, x], axis=-1)
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    output = (hidden @ layers[-1][0] + layers[-1][1])[:, 0]
    return t * (1 - x**2) * output - jnp.sin(jnp.pi * x)


def derivative(fun):
    """The derivative of a function that acts on each point alone."""
    return lambda z: jax.jvp(fun, (z,), (jnp.ones_like(z),))[1]


def loss(layers):
    u = velocity(layers, times, places)
    u_t = derivative(lambda t: velocity(layers, t, places))(times)
    slope = derivative(lambda x: velocity(layers, times, x))
    u_x, u_xx = slope(places), derivative(slope)(places)
    return jnp.mean((u_t + u * u_x - VISCOSITY * u_xx) ** 2)


def exact_velocity(t, x):
    """The solution of Cole and Hopf: a weighted mean of the initial velocity."""
    z = jnp.linspace(-8, 8, 401)[:, None]
    angle = jnp.pi * (x - jnp.sqrt(4 * VISCOSITY * t) * z)
    weights = jax.nn.softmax(-(z**2) - jnp.cos(angle) / (2 * jnp.pi * VISCOSITY), 0)
    return -jnp.sum(weights * jnp.sin(angle), axis=0)


figure = Figure(layout="constrained")
axes = figure.subplots()
axes.set(xlabel="Evaluations", ylabel="Loss", yscale="log")
t, x = jnp.full(201, 0.5), jnp.linspace(-1, 1, 201)
methods = {"L-BFGS": "lbfgs", "BFGS": "bfgs", "SSBroyden": "ssbroyden"}

print("method        loss  largest error at t = 0.5")
for name, method in methods.items():
    result = jaxls.minimize(
        loss,
        start,
        method,
        gtol=0,
        max_steps=EVALUATIONS,
        max_evals=EVALUATIONS,
        history=True,
    )
    error = jnp.max(jnp.abs(velocity(result.params, t, x) - exact_velocity(t, x)))
    print(f"{name:9}{result.value:9.1e}{error:26.1e}")
    axes.plot(result.history.num_evals, result.history.value, label=name)

axes.legend()
figure.savefig("burgers_loss.png", dpi=150)
