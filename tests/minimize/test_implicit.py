"""The derivatives of a minimum, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(20, 4)), RNG.normal(size=20)


def ridge(decay, y, method="lbfgs"):
    """The weights and the loss, from a closed-over value and from `args`."""

    def loss(w, y, rows):
        return jnp.sum((jnp.asarray(X)[rows] @ w - y) ** 2) + decay * w @ w, 2 * w

    options = {"args": (y, jnp.arange(20)), "has_aux": True, "gtol": 1e-10}
    result = jaxls.minimize(loss, jnp.zeros(4), method, **options)
    return result.params, result.value, result.aux


def exact_ridge(decay, y):
    w = jnp.linalg.solve(X.T @ X + decay * jnp.eye(4), X.T @ y)
    return w, jnp.sum((X @ w - y) ** 2) + decay * w @ w, 2 * w


@pytest.mark.parametrize(
    ("mode", "method"), [(jax.jacfwd, "newton"), (jax.jacrev, "lbfgs")]
)
@pytest.mark.slow
def test_both_modes_match_the_closed_form(mode, method):
    found = jax.jit(mode(lambda *a: ridge(*a, method), (0, 1)))(0.5, Y)
    expected = jax.jit(mode(exact_ridge, (0, 1)))(0.5, Y)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-8), found, expected)


@pytest.mark.slow
def test_second_derivatives_hold_inside_a_scan():
    def total(fit, decay):
        def turn(decay, _):
            w = fit(decay, Y)[0]
            return decay + w @ w, None

        return jax.lax.scan(turn, decay, length=2)[0]

    found, expected = (
        jax.jit(jax.hessian(lambda d, fit=fit: total(fit, d)))(0.5)
        for fit in (ridge, exact_ridge)
    )
    assert_allclose(found, expected, rtol=1e-6)


def test_a_lane_without_a_minimum_poisons_no_gradient():
    def total(target, starts):
        def fit(x0):  # The minimum of x − target·log x is at `target`.
            return jaxls.minimize(lambda x: x - target * jnp.log(x), x0, gtol=1e-10)

        return jnp.sum(jax.vmap(fit)(starts).params)

    starts = jnp.array([1.0, -1.0, 30.0, 0.0])
    by_target, by_start = jax.jit(jax.grad(total, (0, 1)))(10.0, starts)
    assert_allclose(by_target, 2)
    assert_array_equal(by_start, 0)


def test_complex_parameters():
    def root(a):
        def fun(z):
            error = z**2 - a.astype(complex) * 1j
            return (error * error.conj()).real

        return jaxls.minimize(fun, 1 + 1j, gtol=1e-12).params.imag

    assert_allclose(jax.jit(jax.grad(root))(8.0), 1 / 8)  # Im √(a·i) = √(a / 2).


@pytest.mark.slow
def test_it_is_matrix_free_in_float32():
    size = 100_000
    stiffness = jnp.linspace(1, 10, size, dtype="float32")

    def total(pull):
        def energy(x):
            return jnp.sum(stiffness * x**2 / 2 - pull * x)

        return jnp.sum(jaxls.minimize(energy, jnp.zeros_like(pull)).params)

    grad = jax.jit(jax.grad(total))(jnp.ones(size, "float32"))
    assert_allclose(grad, 1 / stiffness, rtol=1e-3)


@pytest.mark.slow
def test_an_input_may_reach_only_some_leaves():
    def weight(decay):
        def loss(p):
            return (p[0] - 1) ** 2 + decay * p[0] ** 2 + (p[1] - 2) ** 2

        return jaxls.minimize(loss, (0.0, 0.0)).params[0]

    assert_allclose(jax.jit(jax.grad(weight))(1.0), -0.25, rtol=1e-5)


@pytest.mark.slow
def test_badly_scaled_parameters_in_float32():
    scales = np.geomspace(1e-3, 1e3, 4)
    x = jnp.asarray(X * scales, "float32")

    def fit(y):
        start = jnp.zeros(4, "float32")
        return jaxls.minimize(lambda w: jnp.sum((x @ w - y) ** 2), start).params

    found = jax.jit(jax.jacrev(fit))(jnp.asarray(Y, "float32"))
    assert_allclose(scales[:, None] * np.asarray(found), np.linalg.pinv(X), atol=1e-4)
