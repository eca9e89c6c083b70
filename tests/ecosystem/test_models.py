"""Equinox, Flax NNX and optimistix, each with the real library."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import pytest
from numpy.testing import assert_allclose

import jaxls
from tests.lines import rosenbrock

pytestmark = pytest.mark.usefixtures("standard_promotion")

X = np.linspace(-2, 2, 32, dtype=np.float32)[:, None]
Y = np.sin(2 * X)


def lbfgs():
    return optax.lbfgs(linesearch=jaxls.scale_by_line_search())


def assert_trains(losses):
    assert np.all(np.diff(losses) <= 0)
    assert losses[-1] < losses[0] / 100


def test_an_equinox_model_with_leaves_that_are_no_arrays():
    model = eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=jax.random.key(0))
    assert not all(map(eqx.is_array, jax.tree.leaves(model)))
    opt = lbfgs()

    @eqx.filter_jit
    def step(model, state):
        params, static = eqx.partition(model, eqx.is_inexact_array)

        def loss(params):
            return jnp.mean((jax.vmap(eqx.combine(params, static))(X) - Y) ** 2)

        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return eqx.apply_updates(model, updates), state, value

    state, losses = opt.init(eqx.filter(model, eqx.is_inexact_array)), []
    for _ in range(40):
        model, state, value = step(model, state)
        losses.append(value)
    assert_trains(losses)


def test_an_nnx_model_through_its_optimizer(nnx):
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(
        nnx.Linear(1, 8, rngs=rngs),
        jnp.tanh,
        nnx.Dropout(0.0, rngs=rngs),  # Its key and counter are no parameters.
        nnx.Linear(8, 1, rngs=rngs),
    )
    optimizer = nnx.Optimizer(model, lbfgs(), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, params, rest = nnx.split(model, nnx.Param, ...)

        def loss(params):
            return jnp.mean((nnx.merge(graph, params, rest, copy=True)(X) - Y) ** 2)

        value, grad = jax.value_and_grad(loss)(params)
        optimizer.update(model, grad, value=value, grad=grad, value_fn=loss)
        return value

    assert_trains([step(model, optimizer) for _ in range(40)])


def test_optimistix_runs_the_optimizer():
    solver = optimistix.OptaxMinimiser(lbfgs(), rtol=1e-10, atol=1e-10)
    with jax.check_tracer_leaks(False):  # optimistix fails it with any optimizer.
        solution = optimistix.minimise(
            lambda x, scale: scale * rosenbrock(x),
            solver,
            jnp.array([-1.2, 1]),
            args=2.0,
        )
    assert solution.result == optimistix.RESULTS.successful
    assert solution.stats["num_steps"] < 60
    assert_allclose(solution.value, 1, rtol=1e-7)
