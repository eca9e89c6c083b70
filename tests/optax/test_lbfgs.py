"""`jaxls.lbfgs` in programs written for `optax.lbfgs`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from tests.methods.problems import index_of, objective, rosenbrock

X0 = np.array([-1.2, 1])


def update(optimizer, fun, params, state, **extra):
    value, grad = optax.value_and_grad_from_state(fun)(params, state=state, **extra)
    grad = jax.tree.map(jnp.conj, grad)
    updates, state = optimizer.update(
        grad, state, params, value=value, grad=grad, value_fn=fun, **extra
    )
    return optax.apply_updates(params, updates), state


def train(optimizer, fun, params, steps, **extra):
    """The last parameters and state, and the parameters after each update."""

    def turn(carry, _):
        carry = update(optimizer, fun, *carry, **extra)
        return carry, carry[0]

    return jax.lax.scan(turn, (params, optimizer.init(params)), length=steps)


def test_it_takes_the_steps_of_minimize():
    x0 = jnp.zeros(5)
    (params, state), _ = train(jaxls.lbfgs(3), rosenbrock, x0, 12)
    method = jaxls.methods.LBFGS(memory_size=3)
    expected = jaxls.minimize(rosenbrock, x0, method, max_steps=12)
    assert_allclose(params, expected.params, rtol=1e-8)
    assert optax.tree.get(state, "count") == 12
    assert_allclose(optax.tree.get(state, "value"), expected.value, rtol=1e-8)
    assert_allclose(optax.tree.get(state, "grad"), expected.grad, rtol=1e-6)
    assert optax.tree.get(state, "info").status == jaxls.Status.CONVERGED


def test_hard_problems_in_float32_converge_and_stay():
    run = jax.jit(lambda x, i: train(jaxls.lbfgs(), objective, x, 200, index=i))
    cases = [("log barrier", (1.6, 30), 10), ("far", (0, 0), 5000)] + [
        (name, x0, 1)
        for name in ["rosenbrock", "times 1e6", "plus 1e4"]
        for x0 in [(3, 3), (0, 0), (-1.2, 1), (1, 1)]
    ]
    for name, x0, answer in cases:
        (_, state), path = run(jnp.array(x0, "float32"), index_of(name))
        assert_allclose(path[100:], answer, atol=1e-3, err_msg=name)
        chex.assert_tree_all_finite(state)
    for name in ["nan", "inf", "wrong sign"]:
        _, path = run(jnp.array([3, 2], "float32"), index_of(name))
        assert_array_equal(path[-1], [3, 2], err_msg=name)


@pytest.mark.parametrize("spoil", [jnp.negative, lambda grad: jnp.nan * grad])
@pytest.mark.slow
def test_a_bad_direction_drops_the_memory(spoil):
    optimizer = jaxls.lbfgs()
    (x, state), _ = train(optimizer, rosenbrock, X0, 5)
    value, grad = jax.value_and_grad(rosenbrock)(x)

    @jax.jit
    def step(updates, state):
        given = {"value": value, "grad": grad, "value_fn": rosenbrock}
        return optimizer.update(updates, state, x, **given)

    def cosine(updates):
        return -updates @ grad / np.linalg.norm(updates) / np.linalg.norm(grad)

    assert cosine(step(grad, state)[0]) < 0.99
    updates, state = step(spoil(grad), state)
    assert_array_equal(updates, 0)
    updates, state = step(grad, state)
    assert_allclose(cosine(updates), 1)
    assert cosine(step(grad, state)[0]) > 0


def test_mixed_and_complex_leaves_keep_their_dtypes():
    x0 = [jnp.zeros(2, dtype) for dtype in ("float16", "bfloat16", "complex64")]

    def fun(x):
        error = x[2] * jnp.array([1, 3j], "complex64") - (1 + 2j)
        real = sum(jnp.sum((leaf.astype("float32") - 1) ** 2) for leaf in x[:2])
        return real + jnp.vdot(error, error).real

    (params, _), _ = train(jaxls.lbfgs(), fun, x0, 20)
    chex.assert_trees_all_equal_dtypes(params, x0)
    assert fun(params) < 1e-4


def test_frozen_parameters_stay():
    freeze = optax.masked(optax.set_to_zero(), {"free": False, "frozen": True})
    x0 = {"free": jnp.zeros(3), "frozen": jnp.ones(1)}

    def fun(x):
        return rosenbrock(jnp.concatenate([x["free"], x["frozen"]]))

    (params, _), _ = train(optax.chain(freeze, jaxls.lbfgs()), fun, x0, 60)
    assert_array_equal(params["frozen"], 1)
    assert_allclose(params["free"], 1, atol=1e-6)


def test_each_minibatch_loss_falls():
    rng, optimizer = np.random.default_rng(0), jaxls.lbfgs()
    truth, xs = rng.normal(size=5), rng.normal(size=(40, 16, 5)) * [1, 2, 4, 8, 16]

    def loss(w, x):
        return jnp.mean((x @ (w - truth)) ** 2)

    def turn(carry, x):
        w, state = carry
        value, grad = jax.value_and_grad(loss)(w, x)
        given = {"value": value, "grad": grad, "value_fn": loss, "x": x}
        updates, state = optimizer.update(grad, state, w, **given)
        return (w + updates, state), loss(w + updates, x) - value

    (w, _), changes = jax.lax.scan(turn, (np.zeros(5), optimizer.init(np.zeros(5))), xs)
    assert np.all(changes <= 0)
    assert_allclose(w, truth, atol=1e-3)


@pytest.mark.slow
def test_gradients_pass_through_its_updates():
    def reached(scale):
        def fun(x):
            return jnp.sum(jnp.cosh(x * jnp.array([1, 2, 3.0]) - scale))

        return jnp.sum(train(jaxls.lbfgs(2), fun, jnp.ones(3), 4)[0][0])

    value_and_grad = jax.jit(jax.value_and_grad(reached))
    (below, _), (_, slope), (above, _) = map(
        value_and_grad, [0.3 - 1e-6, 0.3, 0.3 + 1e-6]
    )
    assert_allclose(slope, (above - below) / 2e-6, rtol=1e-5)


def test_mistakes_are_named():
    optimizer = jaxls.lbfgs()
    with pytest.raises(TypeError, match="`value`, `grad`, `value_fn`"):
        optimizer.update(X0, optimizer.init(X0), X0)
    with pytest.raises(TypeError, match="`state`"):
        optimizer.update(X0, (), X0)
    with pytest.raises(TypeError, match="memory_size"):
        jaxls.lbfgs(0.1)
    with pytest.raises(TypeError, match="`search`"):
        jaxls.lbfgs(search=optax.scale_by_zoom_linesearch(10))


@pytest.mark.slow
def test_gradients_stay_right_after_convergence():
    rng = np.random.default_rng(0)
    x = jnp.asarray(rng.normal(size=(30, 4)), "float32")

    def total(decay, solve):
        def loss(w):
            return jnp.mean(jax.nn.softplus(x @ w + x[:, 0])) + decay * w @ w

        return jnp.sum(solve(loss, jnp.zeros(4, "float32")))

    def slopes(solve):
        decays = jnp.geomspace(0.01, 1, 40, dtype="float32")
        return jax.jit(jax.vmap(jax.grad(lambda decay: total(decay, solve))))(decays)

    unrolled = slopes(lambda loss, w: train(jaxls.lbfgs(), loss, w, 60)[0][0])
    implicit = slopes(lambda loss, w: jaxls.minimize(loss, w, gtol=1e-7).params)
    assert_allclose(unrolled, implicit, rtol=0.05, atol=2e-3)


@pytest.mark.slow
def test_gradients_pass_an_update_whose_gradient_is_zero():
    def reached(centre):
        x0 = jnp.zeros(3)
        return train(jaxls.lbfgs(), lambda x: jnp.sum((x - centre) ** 2), x0, 6)[0][0]

    assert_allclose(
        jax.jit(jax.jacrev(reached))(jnp.arange(1.0, 4)), np.eye(3), atol=1e-6
    )


def test_it_recovers_from_a_sudden_change_of_scale():
    optimizer = jaxls.lbfgs()

    def turn(carry, scale):
        x, state = carry
        value, grad = jax.value_and_grad(fun := lambda x: scale * rosenbrock(x))(x)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=fun
        )
        return (x + updates, state), None

    x0, scales = jnp.asarray(X0, "float32"), jnp.ones(100, "float32").at[0].set(1e-20)
    (x, _), _ = jax.lax.scan(turn, (x0, optimizer.init(x0)), scales)
    assert_allclose(x, 1, atol=1e-3)
