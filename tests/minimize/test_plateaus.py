"""Parameters that have no effect where a run would end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from tests.minimize.lanes import lanes

pytestmark = [
    pytest.mark.numerical,
    pytest.mark.slow,
    pytest.mark.usefixtures("as_a_user_has_it"),
]
TIMES = np.linspace(1, 10, 12)
SHAPES = [lambda z: 1 - jnp.exp(-z), jnp.tanh, jax.scipy.special.erf]


def saturating(height, rate, kind):
    return height * jax.lax.switch(kind, SHAPES, rate * TIMES)


@pytest.mark.parametrize("method", ["lbfgs", "bfgs"])
@pytest.mark.usefixtures("x64")
def test_a_rate_that_has_overshot_is_no_success(method):
    """From ones, the first steps often take it to where the curve is a constant."""
    rng, kinds = np.random.default_rng(0), np.arange(900) % len(SHAPES)
    truths = np.c_[10 ** rng.uniform(-1, 6, 900), rng.uniform(0.2, 0.5, 900)]

    def fun(p, truth, kind):
        return jnp.sum((saturating(*p, kind) - saturating(*truth, kind)) ** 2)

    found = lanes(fun, [1, 1], truths, kinds, method=method)
    is_right = np.isclose(abs(found.params), truths, 1e-3, 0).all(1)
    assert np.all(is_right[found.success]) and np.mean(found.success) > 0.95


def test_a_few_rates_that_have_overshot_among_many():
    rng = np.random.default_rng(0)
    truths = rng.uniform([[10], [0.2]], [[60], [0.5]], (10, 2, 40))
    curves = jax.vmap(lambda p: saturating(*p, 1), 1)

    def fun(p, y):
        return jnp.mean((curves(p.reshape(2, 40)) - y) ** 2)

    ys = jax.vmap(curves)(truths) + 0.3 * rng.normal(size=(10, 40, 12))
    found = lanes(fun, np.ones(80), ys)
    assert np.all(found.success)
    assert_allclose(abs(found.params), truths.reshape(10, 80), rtol=0.3)


STEEP = {
    "rise": (lambda p, t: p[0] * (1 - jnp.exp(-p[1] * t)), [1, 0.5]),
    "decay": (lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], [1, 0.5, 0.3]),
    "logistic": (lambda p, t: p[0] / (1 + jnp.exp(p[1] - p[2] * t)), [1, 4, 0.8]),
}


@pytest.mark.parametrize("name", STEEP)
def test_a_run_leaves_a_plateau_on_which_it_starts(name):
    """With times in the hundreds, a rate of 1 has no slope. The last one is unused."""
    curve, truth = STEEP[name]

    def fun(p, height, unit):
        return jnp.sum((curve(p, unit * TIMES) - height * curve(truth, TIMES)) ** 2)

    heights, units = 10 ** np.random.default_rng(0).uniform([0, 2], [2, 3], (200, 2)).T
    found = lanes(fun, np.ones(len(truth) + 1), heights, units)
    is_right = found.value < 1e-8 * heights**2
    assert np.mean(is_right) > 0.8
    assert_array_equal(found.params[:, -1], 1)
    # A run may still end in a flat valley, where the curve fits only the first point.
    is_false = found.success & ~is_right
    firsts = curve(found.params.T, units * TIMES[0]) / heights
    assert_allclose(firsts[is_false], curve(truth, TIMES[0]), rtol=1e-2)


def test_a_flat_floor_is_a_minimum():
    """Nothing is lower on the way back from a margin that is met."""

    def fun(p, margin):
        return jnp.maximum(margin - p[0], 0) ** 2 + (p[1] - 2) ** 2 + 1

    margins = np.geomspace(2, 1e4, 40)
    found = lanes(fun, [1, 1], margins)
    assert np.all(found.success) and np.all(found.params[:, 0] > (1 - 1e-3) * margins)
    assert_allclose(found.params[:, 1], 2, rtol=1e-3)


def test_a_paused_run_goes_back_too_and_leaves_a_frozen_parameter():
    def fun(p, height):
        curve = saturating(p[0], p[1] * jax.lax.stop_gradient(p[2]), 1)
        return jnp.sum((curve - saturating(height, 0.3, 1)) ** 2)

    solver, heights = jaxls.Minimizer(fun), np.geomspace(10, 1e3, 40)
    step = jax.jit(jax.vmap(lambda state, height: solver.step(state, args=(height,))))
    state = jax.vmap(lambda height: solver.init(jnp.ones(3), args=(height,)))(heights)
    has_overshot = np.zeros(40, bool)
    for count in range(1, 100):
        state = step(state, heights)
        assert state.num_steps.max() <= count
        has_overshot |= state.params[:, 1] > 10
    assert_array_equal(state.status, jaxls.MinimizeStatus.CONVERGED)
    assert np.any(has_overshot) and np.all(state.params[:, 2] == 1)
    assert_allclose(abs(state.params[:, 1]), 0.3, rtol=1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "trust-region"])
def test_a_refit_leaves_a_parameter_that_has_been_frozen_since(method):
    def fun(p, truth, is_free):
        p = jnp.where(is_free, p, jax.lax.stop_gradient(p))
        curve = STEEP["decay"][0]
        return jnp.sum((curve(p, TIMES) - curve(truth, TIMES)) ** 2)

    solver, args = jaxls.Minimizer(fun, method), (jnp.array([5, 0.5, 0.4]), np.ones(3))
    first = solver.run(solver.init(jnp.ones(3), args), args)
    for is_free in 1 - np.eye(3):
        state = solver.run(first, (jnp.array([6, 0.4, 0.3]), is_free))
        assert state.status == jaxls.MinimizeStatus.CONVERGED
        assert_array_equal(state.params != first.params, is_free)


def test_the_trial_of_the_origin_leaves_a_frozen_parameter():
    x0 = jnp.array([1, 1e-5])
    found = jaxls.minimize(
        lambda p: (p[0] + p[0] * jax.lax.stop_gradient(p[1])) ** 4, x0
    )
    assert found.success and found.params[0] == 0 and found.params[1] == x0[1]


@pytest.mark.parametrize("method", ["lbfgs", "newton", "newton-cg", "trust-region"])
def test_a_product_of_two_zeros_is_a_saddle(method):
    """Neither factor has a slope or a curvature of its own."""

    def fun(p, target):
        return (p[0] * p[1] - target) ** 2 + (p[2] - 1) ** 2

    targets = np.array([1, -1, 30, -0.03, 0])
    found = lanes(fun, [0, 0, 3], targets, method=method)
    assert np.all(found.success)
    assert_allclose(found.params[:, 0] * found.params[:, 1], targets, rtol=1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_a_product_with_a_frozen_zero_is_no_saddle(method):
    def fun(p, kind):
        weight, gate = jnp.where(kind == 0, p[:2], p[1::-1])
        return (weight * jax.lax.stop_gradient(gate) - 1) ** 2 + (p[2] - 1) ** 2

    found = lanes(fun, [0, 0, 3], np.arange(2), method=method)
    assert_array_equal(found.params[:, :2], 0)
    assert np.all(found.success)


@pytest.mark.parametrize("method", ["newton", "newton-cg", "trust-region"])
def test_a_hessian_and_a_frozen_parameter_in_any_units(method):
    """The Hessian shows no curvature for it, and only the value shows why."""

    def fun(p, unit):
        curve = p[0] * jnp.exp(-TIMES / jax.lax.stop_gradient(p[1])) + p[2]
        return jnp.sum((curve - unit * (5 * np.exp(-TIMES / 2) + 0.4)) ** 2)

    units, lifetimes = np.repeat([1e-4, 1, 1e3, 1e6], 3), np.tile([1, 3, 30], 4)
    found = lanes(fun, np.c_[units, lifetimes, units], units, method=method)
    assert np.all(found.success)
    assert_array_equal(found.params[:, 1], lifetimes)


def test_a_frozen_parameter_that_starts_out_of_bounds():
    def fun(p, y):
        return jnp.sum((p[0] * jnp.exp(-TIMES / jax.lax.stop_gradient(p[1])) - y) ** 2)

    found = lanes(fun, [1, -1], 500 * np.exp(-TIMES / 2)[None], bounds=(0.5, None))
    assert np.all(found.success) and np.all(found.params[:, 1] == 0.5)


def noisy(curve, truth, heights):
    """Data of these heights, and the loss of the truth."""
    noise = 0.01 * np.random.default_rng(0).normal(size=(len(heights), len(TIMES)))
    ys = heights[:, None] * (np.asarray(curve(truth, TIMES)) + noise)
    return ys, heights**2 * np.sum(noise**2, 1)


def test_a_slope_that_has_underflowed_is_no_success():
    """Newton leaps to where the square of the denominator overflows."""
    quotient = jax.custom_jvp(lambda a, b: a / b)  # Newer JAX would not square b.
    quotient.defjvps(lambda da, _, a, b: da / b, lambda db, _, a, b: -db * a * b**-2)

    def curve(p, t):
        return quotient(p[0], 1 + jnp.exp(p[1] - p[2] * t))

    ys, least = noisy(curve, STEEP["logistic"][1], np.geomspace(1e-6, 1e-3, 200))
    found = lanes(
        lambda p, y: jnp.sum((curve(p, TIMES) - y) ** 2), [1, 1, 1], ys, method="newton"
    )
    has_underflowed = np.all(found.grad[:, 1:] == 0, 1) & (found.value > 10 * least)
    assert np.any(has_underflowed) and not np.any(found.success[has_underflowed])


VALLEYS = {
    "a decay becomes a line": STEEP["decay"],
    "a growth fits one point": (
        lambda p, t: p[0] * jnp.exp(-p[1] * jnp.exp(-p[2] * t)),
        [1, 4, 0.5],
    ),
}


@pytest.mark.parametrize("name", VALLEYS)
def test_the_walls_of_a_curved_valley_are_no_minimum(name):
    """A long probe climbs them, and the values are too noisy to show it."""
    curve, truth = VALLEYS[name]
    ys, least = noisy(curve, truth, np.geomspace(1e2, 1e6, 3000))
    found = lanes(lambda p, y: jnp.sum((curve(p, TIMES) - y) ** 2), [1, 1, 1], ys)
    is_right = found.value <= least
    is_flat = abs(found.grad).max(1) <= 1e-4  # The valley's floor may pass.
    assert np.all((is_right | is_flat)[found.success]) and np.mean(is_right) > 0.7


@pytest.mark.parametrize("name", VALLEYS)
def test_a_plateau_is_left_promptly_in_large_units(name):
    """No gradient is small there, so the test of success fails, and does not pass."""
    curve, truth = VALLEYS[name]
    ys, least = noisy(curve, truth, np.geomspace(1e3, 1e6, 1000))
    found = lanes(lambda p, y: jnp.sum((curve(p, TIMES) - y) ** 2), [1, 1, 1], ys)
    assert np.mean(found.value <= least) > 0.93 and np.mean(found.num_evals) < 110
