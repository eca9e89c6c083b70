"""Fits 10,000 decay curves at once, and finds how each rate depends on its data."""

import time

import jax
import jax.numpy as jnp

import jaxls

times = jnp.linspace(0, 4, 32)


def curve(params):
    return params["height"] * jnp.exp(-params["rate"] * times) + params["floor"]


def fit(readings):
    start = {"height": 1.0, "rate": 1.0, "floor": 0.0}
    return jaxls.minimize(lambda p: jnp.mean((curve(p) - readings) ** 2), start)


truth_key, noise_key = jax.random.split(jax.random.key(0))
height, rate, floor = jax.random.uniform(truth_key, (3, 10_000))
truth = {"height": 1 + 2 * height, "rate": 0.5 + 1.5 * rate, "floor": 2 * floor - 1}
NOISE = 0.05
readings = jax.vmap(curve)(truth) + NOISE * jax.random.normal(noise_key, (10_000, 32))

fit_all = jax.jit(jax.vmap(fit)).lower(readings).compile()
began = time.perf_counter()
result = jax.block_until_ready(fit_all(readings))
print(f"{result}\n{1e3 * (time.perf_counter() - began):.0f} ms for all fits")

# The derivative of a fitted rate with respect to its readings gives an error bar.
sensitivity = jax.jit(jax.vmap(jax.grad(lambda y: fit(y).params["rate"])))(readings)
error_bar = NOISE * jnp.linalg.norm(sensitivity, axis=1)
covered = jnp.mean(jnp.abs(result.params["rate"] - truth["rate"]) < 2 * error_bar)
print(f"{covered:.1%} of the true rates lie within two error bars")
