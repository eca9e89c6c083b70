"""Moré-Thuente against its paper and against SciPy's DCSRCH."""

import functools

import numpy as np
import pytest
from scipy.optimize._dcsrch import DCSRCH

import jaxls
from jaxls import Status
from tests.lines import PAPER, PAPER_FIRST_STEPS, random_lines, smooth, smooth_slope
from tests.searches.harness import drive, with_slopes


@pytest.mark.parametrize(("phi", "c1", "c2", "trials", "steps"), PAPER, ids=range(1, 7))
def test_the_cases_of_the_paper(phi, c1, c2, trials, steps):
    search = jaxls.MoreThuente(c1=c1, c2=c2, xtol=1e-10, min_step=0, max_step=1e10)
    run = drive(search, with_slopes(phi), PAPER_FIRST_STEPS)
    np.testing.assert_array_equal(run.status, Status.CONVERGED)
    np.testing.assert_array_equal(run.num_evals, trials)
    np.testing.assert_allclose(run.step_size, steps, rtol=1e-5)


SCIPY_ENDINGS = {
    b"CONVERGENCE": Status.CONVERGED,
    b"WARNING: XTOL TEST SATISFIED": Status.INTERVAL_TOO_SMALL,
    b"WARNING: STP = STPMIN": Status.AT_MIN_STEP,
    b"WARNING: STP = STPMAX": Status.AT_MAX_STEP,
}


def assert_matches_scipy(search, phi, first):
    """Compares each lane's trials and ending. `phi(t, lane)` is that lane's line."""
    run = drive(search, lambda t: phi(t, slice(None)), first)
    names = ("c1", "c2", "xtol", "min_step", "max_step")
    *columns, _ = np.broadcast_arrays(*(getattr(search, n) for n in names), first)
    for lane, settings in enumerate(zip(*columns, strict=True)):
        trials, ending = _scipy(
            functools.partial(phi, lane=lane), first[lane], settings
        )
        ours = run.steps[: run.num_evals[lane], lane]
        np.testing.assert_allclose(ours, trials, rtol=1e-6, err_msg=f"lane {lane}")
        assert run.status[lane] == SCIPY_ENDINGS[ending]
    return run


def _scipy(phi, first, settings):
    trials = []

    def value(t):
        trials.append(float(t))
        return phi(t)[0]

    *_, ending = DCSRCH(value, lambda t: phi(t)[1], *settings)(first, *phi(0.0))
    return trials, ending


COEFFICIENTS, FIRST = random_lines(1000)


def _smooth(t, lane):
    p = COEFFICIENTS[lane].T
    return smooth(t, p, np), smooth_slope(t, p)


@pytest.mark.parametrize(
    ("c1", "c2"), [(1e-4, 0.9), (1e-4, 0.1), (0.3, 0.5), (1e-3, 1e-3)]
)
def test_trials_are_those_of_scipy(c1, c2):
    assert_matches_scipy(jaxls.MoreThuente(c1=c1, c2=c2), _smooth, FIRST)


def test_fails_as_scipy_does_at_kinks_and_bounds():
    rng = np.random.default_rng(0)
    c1, c2 = np.sort(10 ** rng.uniform(-4, -0.1, (2, 1000)), axis=0)
    xtol, kink = 10 ** rng.uniform([[-8], [-2]], [[-0.5], [1]], (2, 1000))
    low, high = (
        FIRST * rng.choice([0, 1e-3, 1], 1000),
        FIRST * rng.choice([1, 30, 1e6], 1000),
    )

    def phi(t, lane):
        (value, slope), past = _smooth(t, lane), t - kink[lane]
        return value + 3 * abs(past), slope + 3 * np.sign(past)

    search = jaxls.MoreThuente(c1=c1, c2=c2, xtol=xtol, min_step=low, max_step=high)
    run = assert_matches_scipy(search, phi, FIRST)
    assert set(run.status) == set(SCIPY_ENDINGS.values())


def _rosenbrock_line(t):
    x, y = -1.2 + 215.6 * t, 1 + 88 * t
    return 100 * (y - x**2) ** 2 + (1 - x) ** 2


@pytest.mark.parametrize(
    ("phi", "settings", "status", "step"),
    [
        (lambda t: 2 * (5 - 10 * t) ** 2, {}, Status.CONVERGED, 0.5),
        (_rosenbrock_line, {}, Status.CONVERGED, None),
        (
            lambda t: abs(t - 0.3),
            {"c2": 1e-15, "xtol": 0.5},
            Status.INTERVAL_TOO_SMALL,
            None,
        ),
        (lambda t: -t, {"max_evals": 3}, Status.MAX_EVALS, 1 + 4 + 16),
        (
            lambda t: (1 - 10 * t) ** 2,
            {"min_step": 0.5, "max_step": 0.5},
            Status.AT_MIN_STEP,
            0,
        ),
        (lambda t: (t - 5) ** 2, {"max_step": 0.001}, Status.AT_MAX_STEP, 0.001),
    ],
)
def test_endings(phi, settings, status, step):
    run = drive(jaxls.MoreThuente(**settings), with_slopes(phi), 1.0)
    assert run.status == status
    if step is not None:
        assert run.step_size == pytest.approx(step, rel=1e-3)


def test_ends_at_max_step_while_the_line_falls():
    search = jaxls.MoreThuente(c2=0.1, max_step=2)
    run = drive(search, lambda t: (-np.log1p(t), -1 / (1 + t)), 1.0)
    assert (run.status, run.step_size) == (Status.AT_MAX_STEP, 2)


def test_ends_in_rounding_if_values_never_show_what_slopes_promise():
    run = drive(jaxls.MoreThuente(), lambda t: (1 + t, -1), 1.0)
    assert (run.status, run.step_size) == (Status.ROUNDING, 0)


def test_the_lowest_code_wins():
    search = jaxls.MoreThuente(max_evals=3, max_step=21.0)
    run = drive(search, lambda t: (-t, -1), 1.0)
    assert (run.status, run.step_size) == (Status.MAX_EVALS, 21)


def test_a_tolerance_below_the_precision_is_raised():
    search = jaxls.MoreThuente(xtol=0)
    run = drive(search, lambda t: (abs(t - 0.3), np.sign(t - 0.3)), 1.0, np.float32)
    assert run.status == Status.INTERVAL_TOO_SMALL
    assert run.step_size == pytest.approx(0.3, rel=1e-5)
