"""A start at the answer is a success, and stays there."""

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
