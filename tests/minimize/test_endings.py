"""Every method on problems that are hard, or hopeless."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls import MinimizeStatus
from tests.methods.problems import OBJECTIVES, every_method, solve

pytestmark = [
    pytest.mark.numerical,
    pytest.mark.slow,
    every_method,
    pytest.mark.parametrize("dtype", ["float32", "float64"]),
]


def assert_honest(result, name, x0):
    """The result is a finite point, no higher than the start, with its own gradient."""
    fun = jax.jit(jax.value_and_grad(OBJECTIVES[name]))
    value, grad = fun(result.params)
    assert np.all(np.isfinite([value, *grad]))
    assert_allclose(result.value, value, rtol=1e-5)
    assert value <= fun(np.asarray(x0, value.dtype))[0]


def test_hard_problems_are_solved(method, dtype):
    for name, x0, answer in [
        ("log barrier", [1.6, 30], 10),
        ("root", [9, 0.01], 1),
        ("overflow", [1.5, -1], 0),
        ("far", [0, -3000], 5000),
        ("double well", [0.1, 1], [1, 0]),  # The Hessian is indefinite here,
        ("flat quartic", [0, 0], 1),  # zero here,
        ("cusp", [0, 0], 1),  # and not finite here.
    ]:
        result = solve(name, x0, method, dtype)
        assert result.success, name
        assert_allclose(result.params, answer, atol=2e-3, err_msg=name)
        assert result.num_evals < 150, name


def test_scale_and_offset_do_not_stall_it(method, dtype):
    tolerance = 1e-2 if method == "steepest" else 1e-3
    for name in ["rosenbrock", "times 1e6", "plus 1e4"]:
        for x0 in [(3, 3), (0, 0), (-1.2, 1)]:
            result = solve(name, x0, method, dtype)
            assert_allclose(result.params, 1, atol=tolerance, err_msg=f"{name} {x0}")


def test_a_start_at_the_minimum_stays(method, dtype):
    result = solve("rosenbrock", [1, 1], method, dtype)
    assert (result.success, result.num_steps, result.num_evals) == (True, 0, 1)
    assert_array_equal(result.params, 1)


def test_unbounded_objectives_end_promptly(method, dtype):
    for name in ["plane", "dome", "cliff", "saddle", "trough", "cone"]:
        result = solve(name, [1, 0.1], method, dtype)
        assert result.status == MinimizeStatus.UNBOUNDED, name
        assert not result.success and result.num_evals < 200, name
        assert_honest(result, name, [1, 0.1])


def test_a_fall_to_the_edge_of_the_domain_ends(method, dtype):
    result = solve("pit", [1, 2], method, dtype)
    # The trust region's full step lands on the edge, so each step only halves x.
    budget = 1500 if method == "trust-region" else 500
    assert result.status == MinimizeStatus.NON_FINITE and result.num_evals < budget
    assert_honest(result, "pit", [1, 2])


def test_a_start_that_is_not_finite_ends_at_once(method, dtype):
    for name in ["nan", "inf", "pit"]:
        result = solve(name, [-1, 2], method, dtype)
        assert (result.status, result.num_evals) == (MinimizeStatus.NON_FINITE, 1), name
        assert_array_equal(result.params, [-1, 2])


def test_a_wrong_gradient_is_named(method, dtype):
    result = solve("wrong sign", [-1.2, 1], method, dtype)
    assert result.status == MinimizeStatus.WRONG_GRADIENT and result.num_evals < 100
    assert "Check the gradient" in repr(result)
    assert_array_equal(result.params, np.array([-1.2, 1], dtype))


def test_a_gradient_that_rounding_keeps_large_is_no_failure(method, dtype):
    result = solve("stiff", [3, 3], method, dtype)
    assert result.success and result.num_evals < 400
    exact = solve("stiff", [3, 3], "newton")
    assert_allclose(result.params, exact.params, atol=1e-5)


def test_the_limit_of_precision_is_named(method, dtype):
    x0 = np.array([3, 3], dtype)
    result = jaxls.minimize(OBJECTIVES["stiff"], x0, method, gtol=1e-6)
    assert result.status == MinimizeStatus.PRECISION_LIMIT and result.num_evals < 400
    exact = solve("stiff", [3, 3], "newton")
    assert_allclose(result.params, exact.params, atol=1e-5)


def test_a_kink_is_no_success(method, dtype):
    result = solve("kink", [1.1, -0.3], method, dtype)
    assert not result.success
    assert_honest(result, "kink", [1.1, -0.3])
    assert result.value < 1.01
