"""Moré-Thuente against its paper and against SciPy's DCSRCH."""

import numpy as np
import pytest
from scipy.optimize._dcsrch import DCSRCH

import jaxls
from jaxls import Status
from tests.lines import PAPER, PAPER_FIRST_STEPS, random_lines, smooth, smooth_slope
from tests.searches.harness import drive, smooth_lines, with_slopes


@pytest.mark.parametrize(("phi", "c1", "c2", "trials", "steps"), PAPER, ids=range(1, 7))
def test_the_cases_of_the_paper(phi, c1, c2, trials, steps):
    search = jaxls.MoreThuente(c1=c1, c2=c2, xtol=1e-10, min_step=0, max_step=1e10)
    run = drive(search, with_slopes(phi), PAPER_FIRST_STEPS)
    np.testing.assert_array_equal(run.status, Status.CONVERGED)
    np.testing.assert_array_equal(run.num_evals, trials)
    np.testing.assert_allclose(run.step_size, steps, rtol=1e-5)


def _scipy_trials(p, first, c1, c2, search):
    trials = []

    def phi(t):
        trials.append(float(t))
        return smooth(t, p, np)

    bounds = (search.xtol, search.min_step, search.max_step)
    oracle = DCSRCH(phi, lambda t: smooth_slope(t, p), c1, c2, *bounds)
    oracle(first, smooth(0, p, np), smooth_slope(0, p))
    return trials


@pytest.mark.parametrize(
    ("c1", "c2"), [(1e-4, 0.9), (1e-4, 0.1), (0.3, 0.5), (1e-3, 1e-3)]
)
def test_trials_are_those_of_scipy(c1, c2):
    search = jaxls.MoreThuente(c1=c1, c2=c2)
    run = drive(search, *smooth_lines(1000))
    for lane, (p, first) in enumerate(zip(*random_lines(1000), strict=True)):
        np.testing.assert_allclose(
            run.steps[: run.num_evals[lane], lane],
            _scipy_trials(p, first, c1, c2, search),
            rtol=1e-6,
            err_msg=f"line {lane}",
        )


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
