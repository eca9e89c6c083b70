"""The seven promises, for every search and in both precisions."""

import dataclasses
import functools

import numpy as np
import pytest

import jaxls
from jaxls import Status
from tests.family import CLASSES, every_precision, meets_condition
from tests.searches.harness import LANES, drive, parabola, smooth_lines

SEARCHES = {cls.__name__: cls() for cls in CLASSES}
SEARCHES["interpolating"] = jaxls.Backtracking(interpolate=True)
WITH_SLOPES = [name for name, search in SEARCHES.items() if search.needs_slope]

pytestmark = every_precision


@pytest.fixture(params=SEARCHES)
def search(request):
    return SEARCHES[request.param]


def hostile_lines():
    """Smooth lines, most of them spoilt in one way from a random step on."""
    smooth, first = smooth_lines(seed=1)
    rng = np.random.default_rng(2)
    edge = 10 ** rng.uniform(-3, 1, LANES)
    value0, slope0 = smooth(0 * edge)

    def phi(t):
        value, slope = smooth(t)
        past = t > edge
        faults = [
            (False, value, slope),
            (past, np.nan, np.nan),
            (past, np.inf, slope),
            (past, -np.inf, slope),
            (past, value, np.inf),
            (past & (t < 3 * edge), np.nan, slope),  # A hole.
            (past, value + 50, slope),  # A jump.
            (
                True,
                value0 - slope0 * (abs(t - edge) - edge),
                np.where(past, -1, 1) * slope0,
            ),
            (True, value0 + slope0 * t, slope0),  # No minimum.
            (True, 2 * value0 - value, slope),  # A gradient of the wrong sign.
            (past, value0, 0),  # A plateau.
            (True, value + 1e-3 * np.sin(1e7 * t), slope),  # Noise.
        ]
        kind = np.arange(LANES) % len(faults)
        for index, (where, bad_value, bad_slope) in enumerate(faults):
            spoilt = (kind == index) & where
            value = np.where(spoilt, bad_value, value)
            slope = np.where(spoilt, bad_slope, slope)
        return value, slope

    return phi, first


def with_random_bounds(search, **settings):
    """The search, with tight bounds in a third of its lanes and none in another."""
    rng = np.random.default_rng(3)
    low = 10 ** rng.uniform(-4, 0, LANES)
    kind = rng.integers(3, size=LANES)
    return dataclasses.replace(
        search,
        min_step=np.choose(kind, [search.min_step, low, 0]),
        max_step=np.choose(
            kind, [search.max_step, low * rng.choice([1, 100], LANES), 1e10]
        ),
        **settings,
    )


@functools.cache
def hostile_run(search, dtype, **settings):
    return drive(with_random_bounds(search, **settings), *hostile_lines(), dtype)


def is_finite(search, run):
    return np.isfinite(run.values) & (
        np.isfinite(run.slopes) | (not search.needs_slope)
    )


def test_every_smooth_line_succeeds(search, dtype):
    phi, first = smooth_lines()
    run = drive(search, phi, first, dtype)
    assert run.step_size.dtype == dtype
    np.testing.assert_array_equal(run.status, Status.CONVERGED)
    step = run.step_size.astype(float)
    assert meets_condition(search, phi, step, np.finfo(dtype).eps).all()


def test_1_success_means_that_the_condition_holds(search, dtype):
    run, (phi, _) = hostile_run(search, dtype), hostile_lines()
    success = run.status == Status.CONVERGED
    with np.errstate(all="ignore"):
        step = run.step_size.astype(float)
        holds = meets_condition(search, phi, step, np.finfo(dtype).eps)
    assert success.sum() > LANES / 5
    assert holds[success].all()
    was_tried = (run.steps == run.step_size) & is_finite(search, run)
    assert was_tried.any(axis=0)[success].all()


@pytest.mark.parametrize("settings", [{}, {"max_evals": 3}], ids=["full", "short"])
def test_2_failure_returns_the_lowest_finite_trial(search, dtype, settings):
    run, (phi, first) = hostile_run(search, dtype, **settings), hostile_lines()
    values = np.where(is_finite(search, run), run.values, np.inf)
    values = np.vstack([phi(0 * first)[0].astype(dtype), values])
    steps = np.vstack([0 * first, run.steps])
    lowest = steps[values.argmin(axis=0), np.arange(LANES)]
    failed = run.status != Status.CONVERGED
    assert failed.sum() > LANES / 20
    np.testing.assert_array_equal(run.step_size[failed], lowest[failed])


@pytest.mark.parametrize("wall", [np.nan, np.inf, -np.inf])
def test_3_backs_off_a_wall_four_decades_short(search, dtype, wall):
    edge = np.geomspace(1.01, 6, 50)

    def phi(t):
        value, slope = parabola(t)
        return np.where(t < edge, value, wall), slope

    run = drive(search, phi, 1e4 * edge, dtype)
    np.testing.assert_array_equal(run.status, Status.CONVERGED)
    assert meets_condition(search, phi, run.step_size, np.finfo(dtype).eps).all()


@pytest.mark.parametrize("name", WITH_SLOPES)
@pytest.mark.parametrize("wall", [np.nan, np.inf, -np.inf])
def test_3_backs_off_a_slope_that_is_not_finite(name, dtype, wall):
    def phi(t):
        return np.where(t < 1.5, parabola(t)[0], -1), np.where(t < 1.5, 2 * t - 2, wall)

    run = drive(SEARCHES[name], phi, [2.0, 1e4], dtype)
    np.testing.assert_array_equal(run.status, Status.CONVERGED)
    assert np.all(run.step_size < 1.5)


def test_3_stays_short_of_a_trial_that_was_not_finite(search, dtype):
    run = hostile_run(search, dtype)
    walls = np.where(is_finite(search, run), np.nan, run.steps)
    assert np.isfinite(walls[:-1]).any()
    assert not np.any(run.steps[1:] >= np.fmin.accumulate(walls)[:-1])
    never_finite = ~is_finite(search, run).any(axis=0)
    np.testing.assert_array_equal(run.status == Status.NON_FINITE, never_finite)


def test_3_and_4_a_bad_start_makes_no_trial(search, dtype):
    cases = [
        *((bad, -1, Status.NON_FINITE) for bad in (np.nan, np.inf, -np.inf)),
        *((1, bad, Status.NON_FINITE) for bad in (np.nan, np.inf, -np.inf)),
        *((1, slope, Status.NOT_DESCENT) for slope in (0.0, -0.0, 1e-30, 5)),
    ]
    *start, expected = np.transpose(cases)
    run = drive(search, lambda t: start, np.ones(len(cases)), dtype)
    np.testing.assert_array_equal(run.status, expected)
    np.testing.assert_array_equal([run.step_size, run.num_evals], 0)


@pytest.mark.parametrize("settings", [{}, {"max_evals": 3}], ids=["full", "short"])
def test_5_trials_keep_to_the_bounds_and_the_budget(search, dtype, settings):
    run = hostile_run(search, dtype, **settings)
    search = with_random_bounds(search, **settings)
    low, high = (np.asarray(x, dtype) for x in (search.min_step, search.max_step))
    is_inside = (run.steps >= low) & (run.steps <= high) & (run.steps > 0)
    np.testing.assert_array_equal(is_inside.sum(axis=0), run.num_evals)
    assert run.num_evals.max() <= search.max_evals
    assert np.all(run.num_evals[run.status == Status.MAX_EVALS] == search.max_evals)


@pytest.mark.parametrize("power", [-40, 1, 40])
def test_6_a_power_of_two_changes_no_trial(search, dtype, power):
    phi, first = smooth_lines()
    plain = drive(search, phi, first, dtype)
    scaled = drive(search, lambda t: [x * 2.0**power for x in phi(t)], first, dtype)
    np.testing.assert_array_equal(scaled.steps, plain.steps)


def _drowned(dtype):
    """A parabola far below the rounding noise of its offset, and first steps."""
    eps = np.finfo(dtype).eps

    def phi(t):
        value, slope = parabola(t)
        noise = np.where(t > 0, 2 + np.sin(1e5 * t), 0)
        return 1 + eps * (noise + 1e-6 * value), eps * 1e-6 * slope

    return phi, np.geomspace(1e-3, 1e2, 200)


@pytest.mark.parametrize("name", WITH_SLOPES)
def test_7_slopes_decide_where_values_are_noise(name, dtype):
    run = drive(SEARCHES[name], *_drowned(dtype), dtype)
    np.testing.assert_array_equal(run.status, Status.CONVERGED)
    slope = parabola(run.step_size.astype(float))[1]
    assert np.all((slope >= 0.9001 * -2) & (slope <= 0.9001 * 2))


@pytest.mark.parametrize("name", ["MoreThuente", "Zoom", "Bisection"])
def test_7_without_noise_the_test_is_the_textbook_one(name, dtype):
    run = drive(dataclasses.replace(SEARCHES[name], noise=0), *_drowned(dtype), dtype)
    assert not np.any(run.status == Status.CONVERGED)
    np.testing.assert_array_equal(run.step_size, 0)


@pytest.mark.parametrize("name", ["Backtracking", "interpolating", "Goldstein"])
def test_7_a_search_without_slopes_has_no_allowance(name, dtype):
    run = drive(SEARCHES[name], *_drowned(dtype), dtype)
    assert not np.isin(run.status, [Status.CONVERGED, Status.MAX_EVALS]).any()
    np.testing.assert_array_equal(run.step_size, 0)


def test_a_wrong_gradient_is_no_success(search, dtype):
    phi, first = smooth_lines()
    value0, slope0 = phi(0 * first)
    run = drive(search, lambda t: (value0 - t * slope0, slope0), first + 1, dtype)
    np.testing.assert_array_equal(run.step_size, 0)
    for status in set(run.status):
        assert "check the gradient" in Status(status).message.lower()
