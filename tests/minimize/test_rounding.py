"""Verdicts where the value, or the slope, is little more than its rounding."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from tests.minimize.lanes import lanes

pytestmark = [
    pytest.mark.numerical,
    pytest.mark.slow,
    pytest.mark.usefixtures("as_a_user_has_it"),
]


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_an_exact_line_through_calendar_years(method):
    rng, years = np.random.default_rng(0), np.arange(1990, 2021)
    truths = 10 ** rng.uniform(-6, 6, (100, 1)) * rng.normal([-39, 0.02], [2, 1e-3])
    found = lanes(
        lambda p, y: jnp.sum((p[0] + p[1] * years - y) ** 2),
        [1, 1],
        truths[:, :1] + truths[:, 1:] * years,
        method=method,
    )
    assert np.all(found.success)
    assert_allclose(found.params, truths, rtol=1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "trust-region"])
def test_terms_that_cancel_to_a_faint_signal_are_no_redundant_model(method):
    """From ones the two rates all but merge, and rounding hides the way on."""
    t, heights = np.linspace(0.2, 12, 20), np.geomspace(3e-6, 1e-4, 300)

    def curve(p):
        return p[0] * (jnp.exp(-p[1] * t) - jnp.exp(-p[2] * t))

    ys = np.outer(heights, curve([1, 0.25, 1.8]))
    found = lanes(
        lambda p, y: jnp.sum((curve(p) - y) ** 2), [1, 1, 1], ys, method=method
    )
    is_short = found.value > 0.05 * np.sum(ys**2, 1)
    assert np.any(is_short) and not np.any(found.success[is_short])


def test_a_stall_between_two_poles_is_no_success():
    """A long probe passes them, and its value fits no parabola."""
    t, heights = np.geomspace(0.1, 100, 20), np.geomspace(1e4, 1e6, 3000)

    def shapes(p):
        return t / (p[..., 1:2] + t + t**2 / p[..., 2:])

    ys = np.outer(heights, shapes(np.array([1, 2, 15])))
    found = lanes(lambda p, y: jnp.sum((p[0] * shapes(p) - y) ** 2), [1, 1, 1], ys)
    is_between = found.success & (found.params[:, 1] < 0)
    for p, y in zip(
        found.params[is_between].astype(float), ys[is_between], strict=True
    ):
        descent = least_squares(
            lambda q, y=y: q[0] * shapes(q) - y,
            p,
            method="lm",
            x_scale="jac",
            ftol=1e-14,
        )
        assert 2 * descent.cost > (1 - 1e-3) * np.sum((p[0] * shapes(p) - y) ** 2)
    assert np.sum(found.params[:, 1] < 0) > 100
