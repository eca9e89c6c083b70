"""`minimize` within bounds."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls import MinimizeStatus
from tests import bounded
from tests.bounded import CASES, INF, Case

MAIN = ["lbfgs", "bfgs", "newton"]
OTHERS = ["steepest", "cg", "ssbroyden", "newton-cg", "trust-region"]


@functools.cache
def _solver(method):
    recorder = bounded.Recorder()

    def run(x0, low, high, index):
        options = {"args": (index,), "bounds": (low, high), "history": True}
        return jaxls.minimize(recorder, x0, method, **options)

    return jax.jit(run), recorder


def solve(case, method="lbfgs", dtype="float64"):
    """The result, and the points at which the objective was evaluated."""
    run, recorder = _solver(method)
    return run(*case.inputs(dtype)), recorder.take()


@pytest.mark.numerical
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("method", "dtype"),
    [(m, "float64") for m in MAIN + OTHERS] + [(m, "float32") for m in MAIN],
)
@pytest.mark.slow
def test_it_finds_the_minimum_and_never_leaves_the_box(method, dtype, name):
    case = CASES[name]
    (result, points), (_, low, high, _) = solve(case, method, dtype), case.inputs(dtype)
    assert len(points) >= result.num_evals
    assert np.all((low <= points) & (points <= high))
    assert result.success
    answer = np.full(3, case.answer, dtype)
    assert_allclose(result.params, answer, atol=1e-5 if dtype == "float64" else 1e-3)
    if name != "zero multipliers":
        on_bound = (answer == low) | (answer == high)
        assert_array_equal(result.params[on_bound], answer[on_bound])
        assert_array_equal(result.active != 0, on_bound)


@pytest.mark.parametrize("method", MAIN)
@pytest.mark.parametrize("name", ["a start at the solution", "all fixed"])
def test_with_nothing_to_gain_it_takes_no_step(method, name):
    result, _ = solve(CASES[name], method)
    assert (result.num_steps, result.num_evals) == (0, 1)


def test_the_start_is_clipped_into_the_box():
    _, points = solve(CASES["a start outside"])
    assert_array_equal(points[0], [1, 0, 0])


@pytest.mark.parametrize("method", MAIN)
@pytest.mark.slow
def test_a_minimum_inside_costs_what_it_does_without_bounds(method):
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, size=(10, 3))
    free = jax.jit(lambda x: jaxls.minimize(bounded.rosenbrock, x, method).num_evals)
    within = [solve(Case("rosenbrock", x, -3, 3, 1), method)[0] for x in starts]
    assert all(result.success for result in within)
    assert sum(int(r.num_evals) for r in within) <= 1.15 * int(sum(map(free, starts)))


@pytest.mark.numerical
@pytest.mark.parametrize("method", MAIN)
@pytest.mark.slow
def test_lanes_with_their_own_bounds_match_lsq_linear(method):
    def fit(matrix, target, low, high):
        options = {"args": (matrix, target), "bounds": (low, high), "gtol": 1e-8}
        return jaxls.minimize(bounded.residual, jnp.zeros_like(low), method, **options)

    inputs, expected, active = bounded.least_squares()
    inputs[2][0, 3], inputs[3][0, 3], inputs[2][1, 0] = 1.0, 0.0, np.nan
    results = jax.jit(jax.vmap(fit))(*inputs)
    assert_array_equal(results.status[:2], MinimizeStatus.INVALID_BOUNDS)
    assert_array_equal(results.success, np.arange(len(expected)) >= 2)
    assert_allclose(results.params[2:], expected[2:], atol=1e-7)
    assert_array_equal(results.active[2:], active[2:])


def test_one_step_fixes_and_frees_many_parameters():
    size = 2000
    centre = np.random.default_rng(0).normal(size=size)

    def chain(x):
        return jnp.sum((x - centre) ** 2) + jnp.sum(jnp.diff(x) ** 2) / 4

    result = jaxls.minimize(chain, 1.0 * (centre < 0), bounds=(0, 1))
    assert result.success
    assert result.num_steps < 30
    assert (
        min(np.sum(np.array(result.active) == side) for side in (-1, 0, 1)) > size / 20
    )


@pytest.mark.parametrize(("low", "high"), [(1, 0), (np.nan, 1), (INF, INF)])
def test_traced_bounds_that_hold_no_point_give_a_status(low, high):
    result, _ = solve(Case("bowl", 0.5, [0, low, 0], [1, high, 1], None))
    assert result.status == MinimizeStatus.INVALID_BOUNDS
    assert_array_equal(result.params, 0.5)
    assert "crossed" in repr(result)


def test_the_result_and_its_history_show_the_projected_gradient():
    result, _ = solve(CASES["a start in a corner"]._replace(x0=[0, 1, 0]))
    assert_array_equal(result.active, [-1, 0, 1])
    assert_allclose(result.grad, [2, 0, -2], atol=1e-6)
    assert_array_equal(result.projected_grad, [0, result.grad[1], 0])
    norms = result.history.grad_norm
    assert_allclose(norms[0], 3.3)
    assert norms[result.num_steps] == abs(result.grad[1])
    assert "active bounds: 2 of 3" in repr(result)
    assert f"max|projected grad|: {abs(result.grad[1]):.7g}" in repr(result)


def test_a_fall_along_an_open_side_is_unbounded():
    result, _ = solve(Case("plane", 0.5, 0, [1, INF, 1], None))
    assert result.status == MinimizeStatus.UNBOUNDED


@pytest.mark.slow
def test_any_pytree_with_bounds_for_a_prefix_of_it():
    x0 = {
        "layer": (jnp.zeros((2, 3), "float32"), jnp.zeros(2, "bfloat16")),
        "z": jnp.zeros(2, "complex64"),
        "scale": jnp.float32(0),
    }

    def fun(p):
        reals = (*p["layer"], p["scale"])
        total = sum(jnp.sum((x.astype("float32") - 2) ** 2) for x in reals)
        return total + jnp.sum(jnp.abs(p["z"] - 1j) ** 2)

    low = {"layer": 0.5, "z": None, "scale": 3}
    high = {"layer": (np.array([1, 1.1, INF]), 1), "z": None, "scale": None}
    result = jaxls.minimize(fun, x0, bounds=(low, high))
    chex.assert_trees_all_equal_dtypes(result.params, x0)
    assert result.success
    assert_allclose(result.params["layer"][0], [[1, 1.1, 2]] * 2, atol=1e-2)
    assert np.all(np.float64(result.params["layer"][0][:, 1]) <= 1.1)
    assert_array_equal(result.active["layer"][0], [[1, 1, 0]] * 2)
    assert_array_equal(result.params["layer"][1], 1)
    assert result.params["scale"] == 3
    assert_allclose(result.params["z"], 1j, atol=1e-2)


@pytest.mark.slow
def test_a_paused_run_stays_in_the_box_and_takes_up_a_new_one():
    @jax.jit
    def refit(state, high):
        solver = jaxls.Minimizer(bounded.bowl, bounds=(0, high))
        return solver.result(solver.run(state))

    solver = jaxls.Minimizer(bounded.bowl, bounds=(0, 1))
    state = solver.init(np.array([7.0, -7, 0.5]))
    assert_array_equal(state.params, [1, 0, 0.5])
    while state.status == MinimizeStatus.RUNNING:
        state = solver.step(state)
        assert np.all((state.params >= 0) & (state.params <= 1))
    assert_allclose(state.params, [0, 0.3, 1], atol=1e-6)
    assert_array_equal(solver.result(state).active, [-1, 0, 1])
    assert_array_equal(refit(state, 0.25).params, [0, 0.25, 0.25])
    assert_allclose(refit(state, 9.0).params, [0, 0, 2.15], atol=1e-6)
    assert refit(state, -1.0).status == MinimizeStatus.INVALID_BOUNDS


@pytest.mark.parametrize(
    ("mode", "method"), [(jax.jacfwd, "newton"), (jax.jacrev, "lbfgs")]
)
@pytest.mark.slow
def test_derivatives_reach_the_data_and_the_active_bounds(mode, method):
    inputs, _, active = bounded.least_squares(lanes=1)
    (matrix, *given), active = (x[0] for x in inputs), active[0]
    assert set(active) == {-1, 0, 1}

    def found(target, low, high):
        options = {"args": (matrix, target), "bounds": (low, high), "gtol": 1e-10}
        return jaxls.minimize(bounded.residual, np.zeros(12), method, **options)[:2]

    def exact(target, low, high):
        x = jnp.where(active < 0, low, jnp.where(active > 0, high, 0))
        free = np.linalg.pinv(matrix[:, active == 0]) @ (target - matrix @ x)
        x = x.at[active == 0].set(free)
        return x, bounded.residual(x, matrix, target)

    jacobians = (jax.jit(mode(f, (0, 1, 2)))(*given) for f in (found, exact))
    chex.assert_trees_all_close(*jacobians, atol=1e-7)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_an_infinite_slope_on_a_bound_spoils_no_derivative(mode):
    def fit(centre, fixed):
        def fun(x):
            return jnp.sqrt(x[0]) + (x[1] - centre - x[2]) ** 2

        bounds = (0, None, fixed), (1, None, fixed)
        result = jaxls.minimize(fun, (1.0, 1.0, 1.0), bounds=bounds)
        return jnp.stack(result.params), result.value

    params, value = jax.jit(mode(fit, (0, 1)))(2.0, 0.5)
    assert_allclose(params, [[0, 1, 0], [0, 1, 1]], atol=1e-6)
    assert_allclose(value, 0, atol=1e-6)
