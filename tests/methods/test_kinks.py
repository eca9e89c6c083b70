"""Lasso, quantile and hinge losses, against `optax.lbfgs` with its own search."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxls
from tests.methods.problems import NAMES

SIZE, SEEDS = 8, 4


def lasso(w, x, y):
    return jnp.sum((x @ w - y) ** 2) / 20 + 4 * jnp.sum(jnp.abs(w))


def on_kinks(w, x, y):
    centre = (0.1 * y[:SIZE]).at[0].set(3)
    return jnp.sum((w - centre) ** 2) + 4 * jnp.sum(jnp.abs(w))


def quantile(w, x, y):
    r = y - x @ w
    return jnp.mean(jnp.maximum(0.8 * r, -0.2 * r))


def hinge(w, x, y):
    return jnp.mean(jnp.maximum(0, 1 - jnp.sign(y) * (x @ w))) + 0.01 * w @ w


LOSSES = [lasso, on_kinks, quantile, hinge]
OPTIMIZERS = {
    "optax": optax.lbfgs(),
    "jaxls.lbfgs": jaxls.lbfgs(),
    "upgrade": optax.lbfgs(linesearch=jaxls.scale_by_line_search()),
}


def descend(optimizer, fun, w):
    """The value after each of 300 updates."""

    def step(carry, _):
        w, state = carry
        value, grad = jax.value_and_grad(fun)(w)
        given = {"value": value, "grad": grad, "value_fn": fun}
        updates, state = optimizer.update(grad, state, w, **given)
        return (w + updates, state), value

    return jax.lax.scan(step, (w, optimizer.init(w)), length=300)[1]


@functools.cache
def values(solver):
    """The values along each run, for every loss and seed."""

    @jax.jit
    def run(index, x, y):
        def fun(w):
            return jax.lax.switch(index, LOSSES, w, x, y)

        if solver in OPTIMIZERS:
            return descend(OPTIMIZERS[solver], fun, jnp.zeros(SIZE))
        return jaxls.minimize(fun, jnp.zeros(SIZE), solver).value[None]

    rows = []
    for rng in map(np.random.default_rng, range(SEEDS)):
        x = rng.normal(size=(60, SIZE))
        y = x[:, :3] @ [3, -2, 1] + rng.normal(size=60)
        with jax.numpy_dtype_promotion("standard"):
            rows += [run(index, x, y) for index in range(len(LOSSES))]
    return np.array(rows)


@pytest.mark.parametrize("solver", [*NAMES, "jaxls.lbfgs", "upgrade"])
def test_it_ends_as_low_as_optax(solver):
    np.testing.assert_array_less(
        values(solver)[:, -1] / values("optax")[:, -1], 1 + 1e-7
    )


@pytest.mark.parametrize("solver", ["jaxls.lbfgs", "upgrade"])
def test_no_update_rises_by_more_than_rounding(solver):
    assert np.max(np.diff(values(solver)) / values(solver)[:, 1:]) < 1e-14
