"""The predicates on φ(t) = (t − 1)², where each holds on a known interval."""

import numpy as np
import pytest

from jaxls import Point, conditions
from tests.searches.harness import parabola

STEPS = np.arange(0.005, 3, 0.01)
START, TRIALS = Point(0.0, *parabola(0.0)), Point(STEPS, *parabola(STEPS))


@pytest.mark.parametrize(
    ("condition", "settings", "low", "high"),
    [
        (conditions.armijo, {"c1": 0.1}, 0, 1.8),
        (conditions.curvature, {"c2": 0.4}, 0.6, 3),
        (conditions.curvature, {"c2": 0.4, "strong": True}, 0.6, 1.4),
        (conditions.wolfe, {"c1": 0.1, "c2": 0.4}, 0.6, 1.8),
        (conditions.strong_wolfe, {"c1": 0.1, "c2": 0.4}, 0.6, 1.4),
        (conditions.strong_wolfe, {"c1": 0.4, "c2": 0.4}, 0.6, 1.2),
        (conditions.approximate_wolfe, {"c1": 0.1, "c2": 0.4}, 0.6, 1.8),
        (conditions.goldstein, {"c": 0.25}, 0.5, 1.5),
    ],
)
class TestOnAParabola:
    def test_holds_on_its_interval(self, condition, settings, low, high):
        expected = (low < STEPS) & (high > STEPS)
        np.testing.assert_array_equal(condition(START, TRIALS, **settings), expected)

    def test_nan_fails(self, condition, settings, low, high):
        assert not condition(START, Point(1.0, np.nan, np.nan), **settings)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_armijo_goes_by_slopes_within_the_noise_band(dtype):
    eps = np.finfo(dtype).eps
    start = Point(*np.array([0, 1, -eps], dtype))

    def holds(rise, slope, noise):
        trial = Point(*np.array([1, 1 + rise * eps, slope * eps], dtype))
        return conditions.armijo(start, trial, 0.1, noise=noise)

    assert holds(rise=4, slope=0.7, noise=4)
    assert not holds(rise=5, slope=0.7, noise=4)
    assert not holds(rise=-4, slope=0.9, noise=4)
    assert holds(rise=-4, slope=0.9, noise=0)
    assert holds(rise=0, slope=0.9, noise=0)  # The textbook's test, as floats round it.


def test_approximate_wolfe_bounds_the_rise():
    trial = Point(1.0, 1.001, 0.0)
    assert conditions.approximate_wolfe(START, trial, epsilon=0.002)
    assert not conditions.approximate_wolfe(START, trial, epsilon=0.0005)
