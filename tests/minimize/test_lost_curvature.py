"""A curvature that rounding has lost gives NaN. One that is truly zero does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls._linalg import symmetric

pytestmark = pytest.mark.numerical


@pytest.fixture(params=[0, 1], ids=["direct", "iterative"])
def spare(request, monkeypatch):
    """A number of idle parameters. One more than the features' three is too many."""
    monkeypatch.setattr(symmetric, "MAX_DIRECT", 3)
    return request.param


def slopes(features, spare):
    """The derivative of the first fitted value by the first datum, in both modes."""

    def first_value(datum, x):
        y = jnp.full_like(x[:, 0], 2).at[0].set(datum)

        def loss(p):
            return jnp.mean((x @ p[0] - y) ** 2) + jnp.sum(p[1] ** 2)

        start = jnp.zeros_like(x[0]).at[0].set(2), jnp.zeros(spare, x.dtype)
        return x[0] @ jaxls.minimize(loss, start).params[0]

    def both(x):
        # One linearization serves both modes, so the run is compiled once.
        two = jnp.asarray(2, x.dtype)
        _, forward = jax.linearize(lambda datum: first_value(datum, x), two)
        return forward(two / 2), jax.linear_transpose(forward, two)(two / 2)[0]

    return np.array(jax.jit(jax.vmap(both))(features))


def leverage(*columns):
    """What `slopes` should give, from centred features."""
    x = np.stack([np.ones_like(columns[0]), *columns], axis=1).astype(float)
    return x[0] @ np.linalg.pinv(x)[:, 0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_uncentred_and_redundant_features(dtype, spare):
    rng, ones = np.random.default_rng(0), np.ones(21, dtype)
    # Years, timestamps, and on until the spread of t is in its last two digits.
    named = [2000, 1e4] if dtype == np.float32 else [2000, 1e4, 1.7e9, 1.7e12]
    offsets = [*np.geomspace(1, 0.05 / np.finfo(dtype).eps, 80), *named]
    features, expected = [], []
    for offset in offsets:
        t = (offset + np.linspace(0, 10, 21)).astype(dtype)
        features.append([ones, t, 0 * t])
        expected.append(leverage(t - t[0]))
    for _ in range(20):
        t, group = rng.normal(size=21).astype(dtype), rng.permutation(21) < 8
        features += [[ones, t, dtype(0.3) * t + 2], [ones, group, ~group]]
        expected += [leverage(t), leverage(group)]

    found = slopes(np.array(features, dtype).transpose(0, 2, 1), spare)
    expected = np.broadcast_to(expected, found.shape)
    assert_allclose(expected[:, len(offsets) - 1], 0.1775, rtol=1e-3)
    assert_allclose(np.where(np.isnan(found), expected, found), expected, rtol=0.02)
    is_easy = np.array(offsets) < 0.3 * np.finfo(dtype).eps ** -0.25
    assert np.isfinite(found[:, : len(offsets)][:, is_easy]).all()
    assert np.isfinite(found[:, len(offsets) :]).all()


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e4), (np.float64, 1.7e9)])
@pytest.mark.slow
def test_a_line_through_timestamps(dtype, offset):
    t = offset + np.linspace(0, 10, 21)
    found = slopes(np.stack([np.ones(21), t], axis=1)[None].astype(dtype), spare=0)
    assert np.all(np.isnan(found) | (np.abs(found - 0.1775) < 1e-3))


def test_a_symmetry_keeps_its_derivative_beside_the_exact_minimum():
    def entry(matrix, start):
        def loss(p):
            return jnp.sum((p[0] @ p[1].T - matrix) ** 2)

        u, v = jaxls.minimize(loss, start, gtol=1e-3).params
        return u[0] @ v[1]

    rng = np.random.default_rng(0)
    factors = np.linalg.qr(rng.normal(size=(200, 2, 4, 2)))[0]
    u, v = factors[:, 0], factors[:, 1]
    starts = factors + 3e-5 * rng.normal(size=factors.shape)
    data = (x.astype(np.float32) for x in (u @ v.mT, starts))
    found = jax.jit(jax.vmap(jax.grad(entry)))(*data)[:, 0, 1]
    left, right = (u[:, 0] ** 2).sum(1), (v[:, 1] ** 2).sum(1)
    assert_allclose(found, left + right - left * right, atol=2e-3)
