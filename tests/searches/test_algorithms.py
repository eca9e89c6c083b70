"""What sets each of the other five searches apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxls
from jaxls import Status
from tests.family import every_precision, meets_condition
from tests.lines import PAPER, PAPER_FIRST_STEPS
from tests.searches.harness import drive, parabola, with_slopes


def trials(search, phi, first):
    run = drive(search, phi, first)
    assert run.status == Status.CONVERGED
    return list(run.steps[:, 0])


def paper_trials(cls):
    total = 0
    for phi, c1, c2, *_ in PAPER:
        search, phi = cls(c1=c1, c2=c2, min_step=0, max_step=1e10), with_slopes(phi)
        run = drive(search, phi, PAPER_FIRST_STEPS)
        np.testing.assert_array_equal(run.status, Status.CONVERGED)
        assert meets_condition(search, phi, run.step_size, 2.0**-52).all()
        total += run.num_evals.sum()
    return total


@pytest.mark.parametrize("cls", [jaxls.Zoom, jaxls.HagerZhang])
def test_needs_no_more_trials_than_optax_on_the_cases_of_the_paper(cls):
    assert paper_trials(cls) <= 294  # What `benchmarks.trials` counts for its zoom.


def test_zoom_brackets_and_then_is_exact_on_a_cubic():
    found = trials(jaxls.Zoom(c2=1e-3), lambda t: (t**3 - 27 * t, 3 * t**2 - 27), 0.25)
    assert found == pytest.approx([0.25, 1, 4, 3])


def test_hager_zhang_grows_fivefold_and_then_takes_a_secant_step():
    found = trials(jaxls.HagerZhang(c2=0.1), parabola, 0.1)
    assert found == pytest.approx([0.1, 0.5, 2.5, 1])


def test_hager_zhang_takes_a_second_secant_step_from_the_end_it_replaced():
    found = trials(jaxls.HagerZhang(c2=0.1), lambda t: (t**3 / 3 - t, t**2 - 1), 2.0)
    # The secant of t² − 1 through a and b is zero at (1 + a·b) / (a + b). The second,
    # through 0 and 0.5, is not inside (0.5, 2), and that interval is too long to keep.
    assert found[:3] == pytest.approx([2, 0.5, 1.25])


@pytest.mark.parametrize(("epsilon", "is_first"), [(1e-3, True), (1e-9, False)])
def test_hager_zhang_trusts_slopes_within_epsilon(epsilon, is_first):
    def phi(t):
        value, slope = parabola(t)
        return 1 + 1e-6 * value + 1e-5 * (t > 0.9), 1e-6 * slope

    found = trials(jaxls.HagerZhang(epsilon=epsilon), phi, 1.0)
    assert (found == [1]) == is_first


def test_backtracking_shrinks_by_its_factor():
    assert trials(jaxls.Backtracking(shrink=0.25), parabola, 24.0) == [24, 6, 1.5]


def test_backtracking_interpolates_by_a_quadratic_and_then_by_cubics():
    search = jaxls.Backtracking(interpolate=True)
    assert trials(search, parabola, 8.0) == pytest.approx([8, 1])
    # On t³ − 3t the quadratic through t has its vertex at 1.5 / t: too small a cut.
    found = trials(search, lambda t: (t**3 - 3 * t, 3 * t**2 - 3), 8.0)
    assert found == pytest.approx([8, 4, 1])


def test_backtracking_halves_where_interpolation_would_barely_cut():
    search = jaxls.Backtracking(c1=0.6, interpolate=True)
    assert trials(search, parabola, 1.05) == [1.05, 0.525]


def test_goldstein_expands_and_shrinks():
    assert trials(jaxls.Goldstein(), parabola, 1 / 16) == [1 / 16, 1 / 4, 1]
    assert trials(jaxls.Goldstein(), parabola, 0.4) == pytest.approx([0.4, 1.6, 1])
    assert trials(jaxls.Goldstein(), parabola, 5.0) == [5, 2.5, 1.25]


@pytest.mark.parametrize("cls", [jaxls.Backtracking, jaxls.Goldstein])
def test_trials_without_slopes_run_no_backward_pass(cls):
    passes = []

    @jax.custom_vjp
    def counted(t):
        return t

    def backward(t, cotangent):
        jax.debug.callback(passes.append, t)
        return (cotangent,)

    counted.defvjp(lambda t: (t, t), backward)
    result = jaxls.scalar_search(
        lambda t: jnp.square(counted(t) - 1),
        cls(),
        value=1.0,
        grad=-2.0,
        initial_step=64.0,
    )
    jax.effects_barrier()
    assert result.num_evals == 7
    assert passes == [result.step_size]


@every_precision
def test_bisection_finds_the_step_of_a_quadratic(dtype):
    rng = np.random.default_rng(0)
    curvature, exact, first = 10 ** rng.uniform(-3, 3, (3, 500))

    def phi(t):
        return curvature * t * (t / 2 - exact), curvature * (t - exact)

    run = drive(jaxls.Bisection(), phi, first, dtype)
    np.testing.assert_array_equal(run.status, Status.CONVERGED)
    np.testing.assert_allclose(run.step_size, exact, rtol=4 * np.finfo(dtype).eps)


def test_bisection_passes_over_minima_above_the_start():
    def phi(t):
        return t / 2 - np.sin(t), 0.5 - np.cos(t)

    run = drive(jaxls.Bisection(), phi, np.linspace(0.1, 40, 100))
    np.testing.assert_allclose(run.step_size, np.pi / 3)


def test_bisection_encloses_a_kink_to_within_tol():
    tol = np.array([1e-2, 1e-6, 0])
    run = drive(
        jaxls.Bisection(tol=tol), lambda t: (abs(t - 3.3), np.sign(t - 3.3)), np.ones(3)
    )
    np.testing.assert_array_equal(run.status, Status.CONVERGED)
    assert np.all(abs(run.step_size - 3.3) <= tol + 1e-14)
    assert np.all(np.diff(run.num_evals) > 0)
