"""The adapter among optax's combinators."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls

START = {"free": np.array([3.0, -2.0]), "frozen": np.array([0.5])}
IS_FROZEN = {"free": False, "frozen": True}


def loss(params, scale=1.0):
    free, frozen = params["free"], params["frozen"]
    return scale * jnp.sum(jnp.cosh(free - frozen) + frozen**2)


def search():
    return jaxls.scale_by_line_search(jaxls.Backtracking(interpolate=True))


def train(opt, fun, params, scales):
    """The parameters and the states after each update. `fun` takes a `scale`."""

    def update(carry, scale):
        params, state = carry
        value, grad = jax.value_and_grad(fun)(params, scale)
        grad = jax.tree.map(jnp.conj, grad)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, scale=scale
        )
        carry = optax.apply_updates(params, updates), state
        return carry, carry

    return jax.lax.scan(update, (params, opt.init(params)), scales)[1]


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize(
    "direction",
    [
        optax.chain(optax.sgd(1.0), optax.masked(optax.set_to_zero(), IS_FROZEN)),
        optax.partition(
            {False: optax.lbfgs(linesearch=None), True: optax.set_to_zero()}, IS_FROZEN
        ),
    ],
    ids=["masked", "partition"],
)
def test_frozen_parameters_ahead_of_the_search(direction):
    path, _ = train(optax.chain(direction, search()), loss, START, np.ones(15))
    assert_array_equal(path["frozen"], 0.5)
    assert_allclose(path["free"][-1], 0.5, rtol=1e-6)


@pytest.mark.parametrize(
    "inner",
    [search(), optax.scale_by_backtracking_linesearch(9)],
    ids=["jaxls", "optax"],
)
def test_no_line_search_works_inside_masked(inner):
    opt = optax.masked(
        optax.chain(optax.sgd(1.0), inner), {"free": True, "frozen": False}
    )
    with pytest.raises((TypeError, ValueError), match="MaskedNode"):
        train(opt, loss, START, np.ones(1))


def test_apply_if_finite_skips_a_bad_batch():
    opt = optax.apply_if_finite(optax.chain(optax.sgd(1.0), search()), 3)
    path, states = train(opt, loss, START, np.array([1, np.nan, 1]))
    values = optax.tree.get(states, "value")
    assert_array_equal(path["free"][1], path["free"][0])
    assert_array_equal(states.total_notfinite, [0, 1, 1])
    assert loss(START) > values[0] == values[1] > values[2]


def test_the_stored_value_is_reused_until_tree_set_clears_it():
    opt = optax.chain(optax.sgd(1.0), search())
    params, state = jax.tree.map(lambda x: x[0], train(opt, loss, START, np.ones(1)))
    from_state = jax.jit(optax.value_and_grad_from_state(loss))
    evaluate = jax.jit(jax.value_and_grad(loss))

    step = optax.tree.get(state, "learning_rate")
    assert_allclose(params["free"], START["free"] - step * evaluate(START)[1]["free"])
    stale = from_state(params, 2.0, state=state)
    chex.assert_trees_all_close(stale, evaluate(params, 1.0))
    fresh = from_state(params, 2.0, state=optax.tree.set(state, value=jnp.inf))
    chex.assert_trees_all_close(fresh, evaluate(params, 2.0))


@pytest.mark.usefixtures("standard_promotion")
def test_complex_parameters_fall_at_least_as_far_as_with_optax():
    matrix, target = np.array([[2, 1j], [0.5, 1 - 1j]]), np.array([1 + 2j, -1j])

    def residual(z, scale):
        return scale * jnp.sum(jnp.sqrt(1 + jnp.abs(matrix @ z - target) ** 2))

    def end(link):
        opt = optax.lbfgs(linesearch=link)
        return train(opt, residual, np.array([3j, 2]), np.ones(20))[0][-1]

    ours = end(jaxls.scale_by_line_search())
    theirs = end(optax.scale_by_zoom_linesearch(20))
    assert_allclose(ours, np.linalg.solve(matrix, target), atol=1e-6)
    assert_allclose(ours, theirs, atol=0.1)
    assert residual(ours, 1) <= residual(theirs, 1) + 1e-12


@pytest.mark.parametrize("x64", [False, True])
def test_mixed_leaves_train_and_keep_their_dtypes(x64):
    def bowl(params, scale):
        return scale * sum(jnp.sum((x.astype(jnp.float32) - 1) ** 2) for x in params)

    params = [np.full(2, 5, dtype) for dtype in (np.float16, jnp.bfloat16, np.float32)]
    with jax.enable_x64(x64):
        opt = optax.chain(optax.sgd(1.0), search())
        path, states = train(opt, bowl, params, np.ones(2, np.float32))
    chex.assert_trees_all_equal_dtypes(params, path, optax.tree.get(states, "grad"))
    assert_array_equal([np.asarray(leaf, float) for leaf in path], 1)
