"""Residuals, lanes and minibatches that are split over devices. Run as a script."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import AxisType
from numpy.testing import assert_allclose

import jaxls

jax.config.update("jax_num_cpu_devices", 4)
T = np.linspace(0, 3, 4000, dtype="float32")
Y = np.float32(2 * np.exp(-T) + np.sin(37 * T**2) / 100)


def fit(t, y, size):
    def fun(p):
        waves = sum(p[k] * jnp.sin(3 * k * t) for k in range(2, size))
        return p[0] * jnp.exp(-p[1] * t) + waves - y

    found = jaxls.least_squares(fun, jnp.full(size, 0.5), mask=t < 2.9, covariance=True)
    return found.params, found.std_errors, found.success


def train(t, y):
    def loss(p):
        return jnp.mean((p * jnp.exp(-t) - y) ** 2)

    search = jaxls.scale_by_minibatch_search(optax.cosine_decay_schedule(1.0, 300))
    optimizer = optax.chain(optax.adam(1.0), search)

    def turn(_, carry):
        (p, state), (value, grad) = carry, jax.value_and_grad(loss)(carry[0])
        step, state = optimizer.update(
            grad, state, p, value=value, grad=grad, value_fn=loss
        )
        return p + step, state

    return jax.lax.fori_loop(0, 300, turn, (jnp.zeros(()), optimizer.init(0.0)))[0]


fit = jax.jit(fit, static_argnums=2)
whole = {size: fit(T, Y, size) for size in (2, 9)}
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((4,), ("rows",), (kind,))):
        data = jax.device_put((T, Y), jax.P("rows"))
        assert_allclose(jax.jit(train)(*data), 2, rtol=1e-2)
        for size, expected in whole.items():
            compiled = fit.lower(*data, size).compile()
            assert "all-gather" not in compiled.as_text()
            params, errors, success = compiled(*data)
            assert success
            assert_allclose(params, expected[0], atol=1e-4)
            assert_allclose(errors, expected[1], rtol=1e-3)

with jax.set_mesh(jax.make_mesh((4,), ("lanes",))):
    units = np.arange(1, 9, dtype="float32")
    lanes = jax.device_put(units[:, None] * Y, jax.P("lanes"))
    each = jax.vmap(lambda y: fit(T, y, 2)[0])
    pull = jax.vmap(
        lambda y: jaxls.minimize(lambda m: (m - y[0]) ** 2, 0.0, covariance=True)
    )
    assert_allclose(jax.jit(pull)(lanes).std_errors, 0.5**0.5, rtol=1e-3)
    for run in (each, jax.shard_map(each, out_specs=jax.P("lanes"))):
        assert_allclose(np.asarray(jax.jit(run)(lanes))[:, 0], 2 * units, rtol=1e-2)
