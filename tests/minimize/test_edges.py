"""Searches that fall all the way to the edge of the objective's domain."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxls
from benchmarks.nist import problems
from tests.minimize.lanes import lanes


def scattered(problem, count):
    noise = np.random.default_rng(0).normal(size=(count, len(problem.certified)))
    return problem.starts[0] * np.exp(0.01 * noise)


def by_minimize(fun, starts):
    return lanes(lambda p, _: fun(p), starts, starts).value


def by_optax(fun, starts):
    optimizer = jaxls.lbfgs()

    def update(_, carry):
        params, state = carry
        value, grad = jax.value_and_grad(fun)(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=fun
        )
        return optax.apply_updates(params, updates), state

    def fit(x0):
        return fun(jax.lax.fori_loop(0, 150, update, (x0, optimizer.init(x0)))[0])

    return jax.jit(lambda xs: jax.lax.map(fit, xs))(starts)


@pytest.mark.slow
@pytest.mark.numerical
@pytest.mark.parametrize("fit", [by_minimize, by_optax])
def test_a_run_is_seldom_pinned_where_the_gradient_overflows(fit):
    """A run that goes to that edge stays there, as do four in ten of these."""
    problem = problems.load()["Rat43"]
    with jax.enable_x64(True):
        values = fit(problem.sum_of_squares, scattered(problem, 300))
    assert np.mean(values < 1.01 * problem.certified_sum) > 0.75


def test_a_step_ends_halfway_to_the_edge_with_its_own_value_and_gradient():
    def fun(x):
        return jnp.where(x < 30, -x - x**2 / 100, jnp.nan)

    x, optimizer = jnp.ones(()), jaxls.lbfgs()
    value, grad = jax.value_and_grad(fun)(x)
    updates, state = optimizer.update(
        grad, optimizer.init(x), x, value=value, grad=grad, value_fn=fun
    )
    assert_allclose(updates, 29 / 2, rtol=0.01)
    kept = [optax.tree.get(state, name) for name in ("value", "grad")]
    assert_allclose(kept, jax.value_and_grad(fun)(x + updates), rtol=1e-6)


def test_a_fall_that_ends_at_the_edge_still_gets_there():
    result = jaxls.minimize(lambda x: jnp.where(x < 30, -x, jnp.nan), 1.0)
    assert result.status == jaxls.MinimizeStatus.NON_FINITE
    assert_allclose(result.params, 30, rtol=1e-5)
