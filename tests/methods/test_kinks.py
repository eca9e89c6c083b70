"""Lasso, quantile and hinge losses, against `optax.lbfgs` with its own search."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxls
from tests.methods.problems import NAMES

pytestmark = pytest.mark.numerical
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


def gaps(solver):
    """How far above the least known value each run ends, relatively."""
    least = np.min([values(name)[:, -1] for name in (solver, "bfgs", "optax")], 0)
    return values(solver)[:, -1] / least - 1


@pytest.mark.parametrize("solver", [*NAMES, "jaxls.lbfgs"])
@pytest.mark.slow
def test_it_ends_as_low_as_optax(solver):
    """No single run can be held to optax's last digits.

    Each solver jams near a minimum on kinks, at a place that rounding decides, so optax
    is now and then the luckier one. The limit of 2e-4 is below its own worst gap.
    """
    assert gaps("optax").max() > 2e-4
    assert np.all(gaps(solver) < np.maximum(gaps("optax"), 2e-4))
    assert gaps(solver).mean() < gaps("optax").mean() / 5


def test_the_upgrade_leaves_the_kinks_and_ends_near_optax():
    """It has optax's directions, whose one scale shrinks at each kink until it jams."""
    assert gaps("upgrade").max() < 2e-3


@pytest.mark.parametrize("solver", ["jaxls.lbfgs", "upgrade"])
def test_no_update_rises_by_more_than_rounding(solver):
    assert np.max(np.diff(values(solver)) / values(solver)[:, 1:]) < 1e-14
