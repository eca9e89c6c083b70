"""The units of the parameters and of the objective do not decide the answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import MinimizeStatus
from tests.methods import fits
from tests.methods.fits import fit
from tests.methods.problems import every_method

pytestmark = pytest.mark.numerical
CURVED = ["bfgs", "ssbroyden", "lbfgs", "newton", "newton-cg", "trust-region"]


@every_method
@pytest.mark.slow
def test_a_bowl_is_solved_at_any_height_and_in_any_unit(method):
    data = fits.random_bowl(np.random.default_rng(0))
    heights, units = np.logspace(-8, 8, 5), np.logspace(-4, 6, 6)
    for height, unit in itertools.product(heights, units):
        result = fit(fits.bowl, np.ones(3), data, method, units=unit, height=height)
        assert_allclose(result.params, data[0], atol=5e-3, err_msg=f"{height}, {unit}")


@every_method
def test_random_rescalings_give_the_same_minimum(method):
    rng = np.random.default_rng(1)
    for _ in range(60):
        data, x0 = fits.random_bowl(rng), rng.normal(size=3) * rng.integers(2)
        scales = {
            "units": 10 ** rng.uniform(-3, 4, 3),
            "height": 10 ** rng.uniform(-6, 6),
        }
        result = fit(fits.bowl, x0, data, method, **scales)
        assert_allclose(result.params, data[0], atol=1e-2, err_msg=str(scales))


@pytest.mark.parametrize("method", CURVED)
@pytest.mark.parametrize(
    ("fun", "least"), [(fits.student, 65.529), (fits.huber, 2642.188)]
)
def test_a_feature_may_be_in_the_millions(method, fun, least):
    for unit in [1, 1e3, 1e5, 1e6, 3e7]:
        result = fit(fun, np.zeros(3), [unit, 0, 0], method)
        assert_allclose(result.value, least, rtol=2e-5, err_msg=str(unit))


def test_a_feature_so_large_that_the_other_parameters_stay_next_to_zero():
    """Only probes can find their scales, twenty decades above their size."""
    for unit in np.geomspace(1e7, 1e11, 200):
        result = fit(fits.student, np.zeros(3), [unit, 0, 0])
        assert_allclose(result.value, 65.529, rtol=2e-5, err_msg=str(unit))


@pytest.mark.parametrize("method", CURVED)
def test_parameters_may_differ_by_many_decades(method):
    for peak in np.array([[4e5, 800, 0.3], [1e-8, 5, 1], [2e-3, -3e4, 50]]):
        x0 = peak * [0.7, 1, 1.3] + [0, 0.4 * peak[2], 0]
        result = fit(fits.peak, x0, peak, method)
        errors = (result.params - peak) / peak[[0, 2, 2]]
        assert_allclose(errors, 0, atol=2e-3, err_msg=str(peak))
        assert result.num_evals < 500


@every_method
@pytest.mark.slow
def test_hills_and_noise_are_no_wrong_gradient(method):
    rng = np.random.default_rng(2)
    results = [
        *(
            fit(fits.hills, x0, [0, 0, 0], method)
            for x0 in rng.uniform(1e3, 9e3, (100, 3))
        ),
        *(
            fit(fits.gaussian_process, np.zeros(3), [k, 0, 0], method)
            for k in range(10, 20)
        ),
    ]
    statuses = {MinimizeStatus(result.status) for result in results}
    assert statuses <= {MinimizeStatus.CONVERGED, MinimizeStatus.PRECISION_LIMIT}


def test_a_minimum_among_hills_keeps_its_derivative():
    def place(c):
        return jaxls.minimize(lambda x: -100 * jnp.cos(x - c), jnp.float32(1000)).params

    found, slope = jax.jit(jax.value_and_grad(place))(jnp.float32(0))
    assert_allclose([found, slope], [999.0265, 1], rtol=1e-6)


def test_a_given_gtol_is_the_whole_test():
    result = jaxls.minimize(lambda x: 1e-8 * (x - 3) ** 2, 0.0, gtol=1e-4)
    assert result.success and result.num_evals == 1


def test_a_tiny_peak_ends_before_its_budget():
    data = np.zeros((5, 3))
    data[0] = [1e-8, 5, 1]
    result = jaxls.minimize(
        fits.peak, jnp.array([2e-8, 4.5, 1.5]), args=(data,), gtol=0
    )
    assert_allclose(result.params, data[0], rtol=1e-9)
    assert result.num_evals < 300
