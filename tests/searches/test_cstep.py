"""`cstep` on known cases, and against SciPy's `dcstep`."""

import chex
import jax
import numpy as np
import pytest
from scipy.optimize._dcsrch import dcstep

import jaxls

cstep = jax.jit(jaxls.cstep)


@pytest.mark.parametrize("sty", [0.0, 3.0, 10.0])
@pytest.mark.parametrize(
    ("best", "trial", "bracketed", "case"),
    [
        ((0.0, 1.0, -2.0), (3.0, 4.0, 4.0), False, 1),
        ((0.0, 1.0, -2.0), (1.5, 0.25, 1.0), False, 2),
        ((5.0, 10.0, -10.0), (2.0, 8.0, -5.0), False, 3),
        ((1.0, 2.0, -1.0), (3.0, 1.0, -2.0), True, 4),
        ((5.0, 10.0, -1.0), (2.0, 5.0, -3.0), False, 4),
    ],
)
def test_cases(best, trial, bracketed, case, sty):
    result = cstep(*best, sty, 7.0, 1.0, *trial, bracketed, 0.0, 100.0)
    assert result.info == case
    assert result.bracketed == (bracketed or case <= 2)
    assert result[:3] == (best if case == 1 else trial)
    assert np.isfinite(result.alpha)


def test_agrees_with_scipy():
    rng = np.random.default_rng(0)
    count = 2000
    way, bracketed = rng.choice([-1, 1], count), rng.random(count) < 0.5
    stx = rng.uniform(2, 3, count)
    alpha = stx + way * rng.uniform(0.1, 1, count)
    sty = alpha + way * rng.uniform(0.1, 1, count)
    fstx, f, dg = rng.normal(size=(3, count))
    dgx, dgy, fsty = rng.exponential(size=(3, count)) * [-way, way, way**2]
    given = (stx, fstx, dgx, sty, fsty + 5, dgy, alpha, f, dg, bracketed)

    result = cstep(*given, 0.0, 6.0)
    expected = [dcstep(*row, 0.0, 6.0) for row in zip(*given, strict=True)]
    assert np.bincount(result.info)[1:].min() > 100
    np.testing.assert_allclose(np.transpose(result[:-1]), expected, rtol=1e-9)


def test_degenerate_input_gives_a_finite_trial():
    given = np.random.default_rng(0).integers(-1, 2, size=(9, 2000)).astype(float)
    chex.assert_tree_all_finite(cstep(*given, np.arange(2000) % 2 == 0, 0.0, 6.0))


def test_takes_integers_and_nan():
    assert jaxls.cstep(0, 1, -2, 0, 1, -2, 3, 4, 4, False, 0, 10).alpha == 1
    assert cstep(*[np.nan] * 9, True, 0.0, 1.0).info in (1, 2, 3, 4)
