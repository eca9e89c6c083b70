"""`jaxls.lbfgs` within bounds."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from tests import bounded
from tests.bounded import CASES, Case
from tests.optax.programs import train

RECORDER = bounded.Recorder()


@jax.jit
def path(x0, low, high, index):
    """The parameters after each update. Only the optimizer's evaluations are kept."""
    optimizer = jaxls.lbfgs(bounds=(low, high))
    value_and_grad = optax.value_and_grad_from_state(bounded.objective)

    def turn(carry, _):
        x, state = carry
        value, grad = value_and_grad(x, index, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=RECORDER, index=index
        )
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return jax.lax.scan(turn, (x0, optimizer.init(x0)), length=60)[1]


@pytest.mark.numerical
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_it_finds_the_minimum_and_never_leaves_the_box(dtype, name):
    _, low, high, _ = inputs = CASES[name].inputs(dtype)
    params = np.asarray(path(*inputs))
    points = np.concatenate([params, RECORDER.take()])
    assert np.all((low <= points) & (points <= high))
    answer = np.full(3, CASES[name].answer, dtype)
    assert_allclose(params[-1], answer, atol=1e-5 if dtype == "float64" else 1e-3)
    if name != "zero multipliers":
        on_bound = (answer == low) | (answer == high)
        assert_array_equal(params[-1, on_bound], answer[on_bound])


@pytest.mark.parametrize(("low", "high"), [(1, 0), (np.nan, 1)])
def test_traced_bounds_that_hold_no_point_move_nothing(low, high):
    case = Case("bowl", 0.5, [0, low, 0], [1, high, 1], None)
    params = np.asarray(path(*case.inputs("float64")))
    RECORDER.take()
    assert_array_equal(params, 0.5)


def fit(matrix, target, low, high):
    def loss(x):
        return bounded.residual(x, matrix, target)

    return train(jaxls.lbfgs(bounds=(low, high)), loss, jnp.zeros_like(low), 60)


@pytest.mark.numerical
def test_lanes_with_their_own_bounds_match_lsq_linear():
    inputs, expected, _ = bounded.least_squares()
    params, _ = jax.jit(jax.vmap(fit))(*inputs)
    assert_allclose(params, expected, atol=1e-6)


@pytest.mark.slow
def test_derivatives_pass_through_its_updates_to_the_data_and_the_bounds():
    def reached(shift, low, high):
        def loss(x):
            return bounded.bowl(x - shift)

        optimizer = jaxls.lbfgs(2, bounds=(low, high))
        return train(optimizer, loss, jnp.full(3, 0.5), 12)[0]

    # The free parameter is at 0.3 + shift − (low + high − 1 − 2·shift) / 2.
    expected = np.array([[0, 2, 0], [1, -0.5, 0], [0, -0.5, 1]])
    found = jax.jit(jax.jacrev(reached, (0, 1, 2)))(0.0, 0.0, 1.0)
    assert_allclose(found, expected, atol=1e-3)


def test_its_state_has_the_format_of_one_without_bounds():
    x0 = jnp.zeros(3)
    states = (jaxls.lbfgs(bounds=bounds).init(x0) for bounds in (None, (0, 1)))
    chex.assert_trees_all_equal(*states)
