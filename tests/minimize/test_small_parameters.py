"""Parameters near 0 among others, whose own size is no guide to their scale."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.minimize.lanes import lanes

pytestmark = [
    pytest.mark.numerical,
    pytest.mark.slow,
    pytest.mark.usefixtures("as_a_user_has_it"),
]


@pytest.mark.parametrize("method", ["lbfgs", "trust-region"])
def test_a_coefficient_of_next_to_nothing_is_no_plateau(method):
    """The value of a Poisson regression is too coarse to show the last one."""
    rng = np.random.default_rng(0)
    features = np.c_[np.ones(200), rng.normal(size=(200, 3))]
    answers = np.tile([0, 0.3, -0.2, 0], (200, 1))
    answers[:, 0], answers[:, 3] = rng.uniform(3, 9, 200), np.geomspace(1e-5, 1e-3, 200)

    def fun(p, counts):
        return jnp.sum(jnp.exp(features @ p) - counts * (features @ p))

    found = lanes(fun, answers, np.exp(answers @ features.T), method=method)
    assert np.all(found.success) and np.mean(found.num_evals) <= 4 + 5
    assert_allclose(found.params, answers, atol=1e-5)


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_exact_data_leave_amplitudes_a_hair_above_their_bound(method, x64):
    rng, t = np.random.default_rng(0), np.linspace(0, 10, 50)
    shapes = np.c_[np.exp(-((t[:, None] - [2, 5, 8]) ** 2)), np.ones(50)]
    units = 10 ** rng.uniform(-6, 6, (300, 1))
    truths = units * rng.uniform(0.3, 1, (300, 4)) * [1, 0, 1, 0]
    hairs = np.finfo(float if x64 else "float32").eps * 10 ** rng.uniform(
        -5, -1, (300, 4)
    )
    found = lanes(
        lambda p, y: jnp.sum((shapes @ p - y) ** 2),
        truths + units * hairs,
        truths @ shapes.T,
        method=method,
        bounds=(0, None),
    )
    assert np.all(found.success)
    assert_allclose(found.params / units, truths / units, atol=1e-6)


def test_exact_data_leave_crumbs_for_the_coefficients_of_idle_features(x64):
    """The features are correlated, so a crumb's probe must move the others too."""
    rng = np.random.default_rng(0)
    features = rng.normal(size=(100, 150, 12)) + 10 * rng.normal(size=(100, 150, 1))
    truths = rng.normal(size=(100, 12)) * (np.arange(12) % 2)
    truths *= 10 ** rng.uniform(-6, 6, (100, 1))
    ys = np.einsum("lij,lj->li", features, truths)
    found = lanes(lambda p, x, y: jnp.sum((x @ p - y) ** 2), 1.1 * truths, features, ys)
    assert np.all(found.success)
    assert np.all(abs(found.params - truths) < 1e-4 * abs(truths).max(1, keepdims=True))
