"""Error bars against `curve_fit`, closed forms, and the scatter of many fits."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from tests.least_squares.models import START, T, Y, decay

precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def curve_fit(t=T, y=Y, **options):
    def model(t, a, tau, c):
        return a * np.exp(-t / tau) + c

    return scipy.optimize.curve_fit(model, t, y, START, ftol=1e-14, **options)


def by_likelihood(fun, x0, **options):
    return jaxls.minimize(
        lambda p: jnp.sum(fun(p) ** 2) / 2, x0, covariance=True, **options
    )


def by_squares(fun, x0, **options):
    return jaxls.least_squares(fun, x0, covariance="absolute", **options)


both_ways = pytest.mark.parametrize("fit", [by_squares, by_likelihood])


@precisions
@pytest.mark.parametrize("covariance", [True, "absolute"])
@pytest.mark.slow
def test_they_are_those_of_curve_fit(covariance, dtype):
    sigma = np.linspace(5, 20, 60)
    fit = jaxls.least_squares(
        lambda p: decay(p) / sigma.astype(dtype),
        START.astype(dtype),
        covariance=covariance,
    )
    _, expected = curve_fit(sigma=sigma, absolute_sigma=covariance == "absolute")
    assert_allclose(fit.covariance, expected, rtol=1e-3)
    assert_allclose(fit.std_errors, np.diag(expected) ** 0.5, rtol=1e-3)


@pytest.mark.slow
def test_padded_series_get_their_own_error_bars_and_derivatives():
    lengths = np.array([60, 35, 12, 3])
    masks = np.arange(60) < lengths[:, None]
    ts, ys = (np.where(masks, x, np.nan) for x in (T, Y))

    def fit(y, t, mask):
        found = jaxls.least_squares(decay, START, (y, t), mask=mask, covariance=True)
        return found.params[1], found

    slopes, fits = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(ys, ts, masks)
    assert fits.success.all() and np.isinf(fits.std_errors[3]).all()
    assert_array_equal(fits.residuals[~masks], 0)
    for lane, length in enumerate(lengths[:3]):
        best, expected = curve_fit(T[:length], Y[:length])
        assert_allclose(fits.params[lane], best, rtol=1e-5)
        assert_allclose(fits.covariance[lane], expected, rtol=1e-3)
        nudged, _ = curve_fit(T[:length], Y[:length] + 0.1 * (T[:length] == 0))
        assert_allclose(slopes[lane, 0], (nudged[1] - best[1]) / 0.1, rtol=0.02)
    assert_array_equal(slopes[~masks], 0)


@precisions
@both_ways
@pytest.mark.slow
def test_what_the_data_do_not_fix_gets_no_plausible_error(fit, dtype):
    t = T.astype(dtype)
    y = (3 * t + 2 * np.sin(t) + 1 + np.sin(37 * t**2) / 10).astype(dtype)

    def fun(p):
        return p[0] * p[1] * t + p[2] * jnp.sin(t) + p[3] + p[4] - y

    found = fit(fun, np.array([1.5, 2.5, 1, 0.3, 1, 1], dtype))
    design = np.c_[T, np.sin(T), T**0]
    assert_array_equal(np.isfinite(found.std_errors), [0, 0, 1, 0, 0, 0])
    expected = np.linalg.inv(design.T @ design)[1, 1] ** 0.5
    assert_allclose(found.std_errors[2], expected, rtol=0.03)


@both_ways
@pytest.mark.slow
def test_on_a_bound_it_is_nan_and_the_others_take_that_as_fixed(fit):
    design = np.random.default_rng(0).normal(size=(30, 12))
    low, high = np.full(12, -np.inf), np.full(12, np.inf)
    low[0], low[1], high[1] = 2, 0.5, 0.5
    found = fit(lambda p: design @ (p - 1), np.zeros(12), bounds=(low, high))
    expected = np.linalg.inv(design[:, 2:].T @ design[:, 2:])
    assert_array_equal(found.std_errors[:2], [np.nan, 0])
    assert_allclose(found.covariance[2:, 2:], expected, atol=1e-12)


@both_ways
@pytest.mark.slow
def test_a_failed_fit_has_none(fit):
    assert np.isnan(
        fit(lambda p: p - np.array([1, np.nan]), np.zeros(2)).std_errors
    ).all()


def test_those_of_a_likelihood_and_their_derivative_have_a_closed_form():
    def errors(samples):
        def loss(p):
            z = (samples - p["mean"]) / p["sigma"]
            return jnp.sum(z**2 / 2 + jnp.log(p["sigma"]))

        fit = jaxls.minimize(loss, {"mean": 0.0, "sigma": 1.0}, covariance=True)
        return jnp.stack([fit.std_errors["mean"], fit.std_errors["sigma"]])

    samples = np.random.default_rng(0).normal(3, 2, 50)
    found, slopes = jax.jit(lambda x: jax.jvp(errors, (x,), (x,)))(samples)
    assert_allclose(found, samples.std() / np.sqrt([50, 100]), rtol=1e-6)
    assert_allclose(slopes, found, rtol=1e-5)  # They grow with the data's unit.


@pytest.mark.parametrize("loss", ["linear", "huber", "cauchy"])
@pytest.mark.slow
def test_the_truth_lies_within_one_bar_in_two_fits_of_three(loss):
    rng, truth = np.random.default_rng(0), np.array([500.0, 2, 40])
    noise = rng.normal(size=(2000, 60))
    if loss != "linear":
        noise *= np.where(rng.random(noise.shape) < 0.05, 20, 1)

    def fit(y):
        return jaxls.least_squares(
            decay, truth, (y,), loss=loss, f_scale=2.0, covariance=True
        )

    fits = jax.device_get(jax.jit(jax.vmap(fit))(decay(truth, 0 * Y)[None] + noise))
    assert fits.success.all()
    assert_allclose(
        (abs(fits.params - truth[None]) < fits.std_errors).mean(0), 0.68, atol=0.04
    )


def test_a_printed_result_names_each_parameter_with_its_error():
    start = {"height": 400.0, "rest": {"tau": 3.0, "base": np.array([30.0])}}

    def fun(p):
        return decay(jnp.stack([p["height"], p["rest"]["tau"], p["rest"]["base"][0]]))

    fit = jaxls.least_squares(fun, start, covariance=True)
    errors = np.diag(curve_fit()[1]) ** 0.5
    assert repr(fit).splitlines()[-3:] == [
        f"  height: {fit.params['height']:.7g} ± {errors[0]:.2g}",
        f"  rest.base[0]: {fit.params['rest']['base'][0]:.7g} ± {errors[2]:.2g}",
        f"  rest.tau: {fit.params['rest']['tau']:.7g} ± {errors[1]:.2g}",
    ]
    assert_allclose(np.diag(fit.covariance) ** 0.5, errors[[0, 2, 1]], rtol=1e-4)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)
    assert "rest.tau: 2.0" in repr(jax.tree.map(lambda x: jnp.stack([x, x]), fit))


@both_ways
def test_too_many_parameters_for_a_matrix_is_an_error(fit):
    with pytest.raises(ValueError, match=r"`covariance`.*200,000"):
        fit(lambda p: p, np.zeros(200_000))
