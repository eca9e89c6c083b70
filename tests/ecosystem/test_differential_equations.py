"""Rates fitted through solvers that JAX differentiates in one mode only."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxls

pytestmark = pytest.mark.usefixtures("standard_promotion")
TIMES = np.array([0.0, 1.0])


@pytest.fixture(autouse=True)
def _as_the_solvers_need():
    with jax.check_tracer_leaks(False), jax.numpy_rank_promotion("allow"):
        yield


# Each gives y(1) = exp(−rate), where y′ = −rate·y and y(0) = 1.


def by_odeint(rate):
    return odeint(lambda y, t, rate: -rate * y, 1.0, TIMES, rate)[-1]


def by_diffrax(rate):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, rate).ys[-1]


def by_while_loop(rate):
    def add_term(carry):
        count, term, total = carry
        return count + 1, -term * rate / count, total + term

    start = 1.0, jnp.ones_like(rate), jnp.zeros_like(rate)
    return jax.lax.while_loop(
        lambda c: (c[0] < 5) | (abs(c[1]) > 1e-14), add_term, start
    )[2]


def fit(observed, decay, method, mode="reverse"):
    """The rate, which is −log(observed)."""
    result = jaxls.minimize(
        lambda r: (decay(r) - observed) ** 2, 0.3, method, mode=mode
    )
    return result.params


@pytest.mark.parametrize(
    ("decay", "mode"),
    [(by_odeint, "reverse"), (by_diffrax, "reverse"), (by_while_loop, "forward")],
)
@pytest.mark.slow
def test_newton_and_the_derivative_of_its_fit(decay, mode):
    found = jax.jit(jax.value_and_grad(lambda y: fit(y, decay, "newton", mode)))(0.5)
    assert_allclose(found, [np.log(2), -2], rtol=1e-4)


@pytest.mark.slow
def test_newton_through_odeint_without_jit():
    assert_allclose(fit(0.5, by_odeint, "newton"), np.log(2), rtol=1e-4)


@pytest.mark.slow
def test_a_fit_in_forward_mode_has_a_derivative_in_forward_mode():
    def rate(observed):
        return fit(observed, by_while_loop, "lbfgs", "forward")

    assert_allclose(jax.jit(jax.jacfwd(rate))(0.5), -2, rtol=1e-4)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_the_error_for_a_while_loop_names_forward_mode(method, transform):
    with pytest.raises(ValueError, match='mode="forward"'):
        transform(lambda y: fit(y, by_while_loop, method))(0.5)
