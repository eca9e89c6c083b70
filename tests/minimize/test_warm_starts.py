"""A start at the answer is a success, and stays there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import stats

from tests.minimize.lanes import lanes

pytestmark = [
    pytest.mark.numerical,
    pytest.mark.slow,
    pytest.mark.usefixtures("as_a_user_has_it"),
]


def gamma_loss(p, x):
    """With a negative shape it has no meaning, and no floor."""
    shape, scale = p
    logs = (shape - 1) * jnp.log(x) - gammaln(shape) - shape * jnp.log(scale)
    return jnp.sum(x / scale - logs)


def gamma_samples(scales):
    xs = scales[:, None] * np.random.default_rng(0).gamma(4, 1, (len(scales), 300))
    return xs, np.array([stats.gamma.fit(x, floc=0)[::2] for x in xs])


def test_the_first_trial_does_not_leap_from_small_parameters(x64):
    xs, answers = gamma_samples(np.geomspace(1e-7, 1e-2, 100))
    found = lanes(gamma_loss, answers, xs)
    assert np.all(found.success)
    assert_allclose(found.params, answers, rtol=1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_a_start_whose_value_is_low_by_rounding(method):
    """It has eight digits. The minimum's value may seem higher, which bars the move."""
    rng, t = np.random.default_rng(0), np.linspace(-1, 1, 30)
    ys = 10 ** rng.uniform(-6, 6, (400, 1)) * (1 + 0.02 * rng.normal(size=(400, 30)))
    answers = np.polyfit(t, ys.T, 1).T
    starts = answers + 1e-10 * answers[:, 1:] * rng.normal(size=answers.shape)
    with jax.enable_x64(True):
        found = lanes(
            lambda p, y: jnp.sum((p[0] * t + p[1] - y) ** 2), starts, ys, method=method
        )
    assert np.all(found.success) and found.num_evals.max() <= 2 + 5
