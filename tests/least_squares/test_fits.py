"""`least_squares` finds the minimum, and says so only then."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from benchmarks.least_squares import accuracy, classics
from jaxls import MinimizeStatus as Status
from tests.least_squares.models import START, T, Y, by_scipy, decay

pytestmark = pytest.mark.numerical
precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def fit_each(fun, starts, *data, **options):
    def fit(x0, *args):
        return jaxls.least_squares(fun, x0, args, **options)

    return jax.device_get(jax.jit(jax.vmap(fit))(starts, *data))


@precisions
def test_a_decay_in_any_units_from_near_far_and_the_answer(dtype):
    best, units = by_scipy().x, np.geomspace(1e-12, 1e12, 9)
    scales = np.tile(np.c_[units, units**0, units], (3, 1))
    starts = np.r_[scales[:9] * START, scales[:9] * best, np.ones((9, 3))]
    fits = fit_each(decay, starts.astype(dtype), (scales[:, :1] * Y).astype(dtype))
    assert fits.success.all()
    assert_allclose(fits.params / scales, np.tile(best, (27, 1)), rtol=3e-4)
    assert fits.num_evals[:9].max() <= 8 and fits.num_evals[9:18].max() <= 2


@precisions
@pytest.mark.slow
def test_exact_data_with_a_parameter_at_zero_from_ones(dtype):
    heights = np.geomspace(1e-8, 1e8, 17)
    ys = heights[:, None] * np.exp(-T / 3)
    fits = fit_each(decay, np.ones((17, 3), dtype), ys.astype(dtype))
    assert fits.success.all()
    found = fits.params / np.c_[heights, heights**0, heights]
    assert_allclose(found, [[1, 3, 0]] * 17, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.slow
def test_robust_losses_have_scipys_meaning(loss):
    y = Y + 300 * (np.arange(60) % 11 == 5)
    fit = jaxls.least_squares(decay, START, (y,), loss=loss, f_scale=15.0)
    peer = by_scipy(y, loss=loss, f_scale=15.0)
    assert fit.success
    assert_allclose(fit.value, peer.cost, rtol=1e-10)
    assert_allclose(fit.params, peer.x, rtol=1e-6)
    assert_allclose(fit.residuals, peer.fun, atol=1e-3)


@precisions
@pytest.mark.slow
def test_bounds_hold_at_every_evaluation_and_agree_with_scipy(dtype):
    rng = np.random.default_rng(0)
    lows = START * rng.uniform(0.3, 1, (40, 3))
    highs = START * rng.uniform(1, 1.6, (40, 3))
    is_inside = []

    def fit(low, high):
        def watched(p):
            jax.debug.callback(is_inside.append, jnp.all((low <= p) & (p <= high)))
            return decay(p)

        return jaxls.least_squares(watched, 2 * START.astype(dtype), bounds=(low, high))

    fits = jax.device_get(
        jax.jit(jax.vmap(fit))(lows.astype(dtype), highs.astype(dtype))
    )
    peers = [by_scipy(bounds=box) for box in zip(lows, highs, strict=True)]
    assert fits.success.all() and all(is_inside) and fits.num_evals.max() <= 15
    assert_allclose(fits.params, [peer.x for peer in peers], rtol=3e-4)
    assert_array_equal(fits.active, [peer.active_mask for peer in peers])


@precisions
@pytest.mark.slow
def test_a_first_step_stays_off_a_plateau(dtype):
    omega, truth = np.geomspace(1e6, 1e11, 30), np.array([2, 4700, 1e-8, 5e-12])

    def impedance(p):
        s = (1j * omega).astype(np.result_type(p.dtype, 1j))
        p = p.astype(s.dtype)
        return p[0] + s * p[2] + 1 / (1 / p[1] + s * p[3])

    data = impedance(truth).astype(np.result_type(dtype, 1j))
    start = np.array([1, 1000, 0, 0], dtype)
    fit = jaxls.least_squares(
        lambda p: impedance(p) / data - 1, start, bounds=(0, None)
    )
    assert fit.success and fit.residuals.dtype == data.dtype
    assert_allclose(fit.params, truth, rtol=1e-3)


@precisions
@pytest.mark.slow
def test_redundant_parameters_succeed_in_any_units(dtype):
    units = np.geomspace(1e-6, 1e6, 7)[:, None]
    starts = np.array([20.0, 20, 3, 10, 20, 7]) * units ** np.array([1, 0, 0, 1, 1, 0])

    def redundant(p, y):
        return decay(jnp.stack([p[0] * p[1], p[2], p[3] + p[4]]), y)

    fits = fit_each(redundant, starts.astype(dtype), (units * Y).astype(dtype))
    assert fits.success.all()
    assert_allclose(fits.value / units[:, 0] ** 2, by_scipy().cost, rtol=1e-4)
    assert_array_equal(fits.params[:, 5], 7)


@precisions
@pytest.mark.slow
def test_fewer_residuals_than_parameters(dtype):
    def circle(p):
        return jnp.stack([p @ p - 4, p[0] - p[1] ** 3])

    starts = np.random.default_rng(0).normal(size=(30, 6)).astype(dtype)
    fits = fit_each(circle, starts)
    assert fits.success.all() and abs(fits.residuals).max() < 100 * np.finfo(dtype).eps


@precisions
@pytest.mark.slow
def test_a_symmetric_start_leaves_its_saddle(dtype):
    t = T.astype(dtype)
    y = 3 * np.exp(-2 * t) + 2 * np.exp(-t / 5)
    fit = jaxls.least_squares(
        lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - y,
        np.ones(4, dtype),
    )
    assert fit.success
    assert_allclose(np.sort(fit.params), [0.2, 2, 2, 3], rtol=1e-3)


def test_a_start_on_a_maximum_is_left():
    m = np.array([1.0, 2, 3])
    fit = jaxls.least_squares(lambda u: jnp.outer(u, u) - np.outer(m, m), np.zeros(3))
    assert fit.success and fit.value < 1e-20


@pytest.mark.slow
def test_an_uncentred_parabola_is_right_or_no_success():
    offsets = np.geomspace(1, 1e5, 21)[:, None]
    u = np.linspace(-10, 10, 41)
    y = (1 + u / 2 + u**2 / 10 + np.sin(37 * u**2) / 10).astype("float32")
    least = np.polyfit(u, y.astype(float), 2, full=True)[1][0] / 2
    fits = fit_each(
        lambda p, x: p[0] + p[1] * x + p[2] * x**2 - y,
        np.ones((21, 3), "float32"),
        (offsets + u).astype("float32"),
    )
    assert fits.success[:10].all()
    # From offsets of some hundreds, even the answer may have a higher loss in float32.
    best = [np.polynomial.Polynomial.fit(x, y, 2).convert().coef for x in offsets + u]
    is_near = np.isclose(fits.params, best, rtol=1e-3, atol=0).all(1)
    is_near &= offsets[:, 0] > 600
    assert np.all(((fits.value < 1.1 * least) | is_near)[fits.success])


@precisions
@pytest.mark.slow
def test_large_residuals_do_not_crawl(dtype):
    with jax.enable_x64(dtype == np.float64), jax.numpy_dtype_promotion("standard"):
        start = classics.start("brown-dennis").astype(dtype)
        fit = jaxls.least_squares(classics.residuals("brown-dennis"), start)
    assert fit.success and fit.num_evals < 200  # Gauss and Newton take over 300.
    assert_allclose(2 * fit.value, 85822.2016, rtol=1e-6)


def test_a_huge_constant_residual_hides_nothing():
    def valley(p):
        return jnp.stack([10 * (p[1] - p[0] ** 2), 1 - p[0], 0 * p[0] + 1e4])

    fit = jaxls.least_squares(valley, np.array([-1.2, 1], "float32"))
    assert fit.success
    assert_allclose(fit.params, 1, rtol=1e-3)


@precisions
@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.slow
def test_entries_that_are_zero_times_infinity_come_from_differences(dtype, mode):
    t = T.astype(dtype)

    def curves(p):
        hill = p[0] * t ** p[2] / (p[1] ** p[2] + t ** p[2]) + (t / p[1]) ** p[2]
        return {"hill": hill, "stretched": jnp.exp(-((t / p[3]) ** p[4]))}

    truth = np.array([2, 3, 0.7, 2, 0.6], dtype)
    assert not np.isfinite(jax.jacfwd(curves)(truth)["stretched"]).all()
    fit = jaxls.least_squares(
        lambda p: jax.tree.map(jnp.subtract, curves(p), curves(truth)),
        np.ones(5, dtype),
        mode=mode,
    )
    assert fit.success
    assert_allclose(fit.params, truth, rtol=1e-4)


def test_every_ending_keeps_finite_parameters():
    @jax.custom_jvp
    def skewed(x, sign):
        return x

    skewed.defjvp(lambda x, dx: (x[0], x[1] * dx[0]))

    def fun(x, target, sign):
        return jnp.log(skewed(x, sign)) - target

    starts, targets = np.array([[50.0], [50], [-1], [50]]), np.array([0, np.nan, 0, 0])
    fits = fit_each(fun, starts, targets, np.array([1.0, 1, 1, -1]))
    failures = [Status.NON_FINITE, Status.NON_FINITE, Status.WRONG_GRADIENT]
    assert_array_equal(fits.status, [Status.CONVERGED, *failures])
    assert_allclose(fits.params[:, 0], [1, 50, -1, 50])
    assert "`mask`" in Status.NON_FINITE.message


@pytest.mark.slow
def test_a_minimum_on_a_kink_or_beyond_a_wall_is_no_success():
    def fun(x, has_wall):
        walled = jnp.where(x > 1, x, jnp.nan)
        return jnp.where(has_wall, walled, 1 + abs(x - 1.1))

    fits = fit_each(fun, np.full((2, 1), 5.0), np.array([False, True]))
    assert_array_equal(fits.status, [Status.PRECISION_LIMIT, Status.NON_FINITE])
    assert_allclose(fits.params[:, 0], [1.1, 1], rtol=1e-4)


@pytest.mark.slow
def test_nist_with_its_certified_deviations():
    num_right = 0
    with jax.numpy_rank_promotion("allow"):  # The benchmark's models broadcast.
        found = accuracy.nist_fits()
    for problem, fits in found:
        for fit in fits:
            is_right = problem.right_digits(fit.params) >= 4
            assert fit.success == is_right, problem.name
            num_right += is_right
            # Lanczos1's residuals are of the size of rounding.
            digits = 2 if problem.name == "Lanczos1" else 4
            if is_right:
                assert_allclose(fit.std_errors, problem.deviations, rtol=10.0**-digits)
    assert num_right >= 53


@pytest.mark.slow
def test_the_classic_problems_end_no_higher_than_scipys():
    for name, (fit,) in accuracy.classic_fits([1]).items():
        (peer,) = accuracy.scipy_fits(name, [1])
        assert fit.success and fit.value <= peer.cost * (1 + 1e-6) + 1e-20, name
