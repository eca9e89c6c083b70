"""What `line_search` and `scalar_search` return, and where searches tend to fail."""

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls import Status
from jaxls._driver import loop
from tests.family import CLASSES
from tests.lines import rosenbrock

# The driver has two paths: it keeps a trial's gradient, or evaluates it at the end.
both_paths = pytest.mark.parametrize("cls", [jaxls.MoreThuente, jaxls.Backtracking])


def downhill(fun, params, *args):
    return jax.tree.map(lambda g: -jnp.conj(g), jax.grad(fun)(params, *args))


def bowl(params):
    leaves = jax.tree.leaves(params)
    return sum(jnp.sum(jnp.abs(x - 1).astype(jnp.float32) ** 2) for x in leaves)


@both_paths
@pytest.mark.parametrize(
    "is_given", [False, True], ids=["start_unknown", "start_given"]
)
def test_value_grad_and_aux_belong_to_the_returned_params(cls, is_given):
    def fun(params, scale):
        x = ravel_pytree(params)[0]
        return scale * rosenbrock(x), {"x": x, "count": jnp.sum(x > 0)}

    params = {"a": jnp.array([-1.2, 1.0]), "b": [jnp.array(0.5), None]}
    evaluate = jax.value_and_grad(fun, has_aux=True)

    def search(sign, initial_step):
        (value, _), grad = evaluate(params, 2.0)
        direction = jax.tree.map(lambda g: -sign * g, grad)
        result = jaxls.line_search(
            fun,
            params,
            direction,
            cls(max_evals=3),
            initial_step=initial_step,
            args=(2.0,),
            has_aux=True,
            **({"value": value, "grad": grad} if is_given else {}),
        )
        moved = jax.tree.map(lambda x, d: x + result.step_size * d, params, direction)
        return result, (evaluate(moved, 2.0), moved)

    # A success, trials that are all too long or too short, and no trial.
    signs, steps = np.array([1.0, 1, 1, -1]), np.array([5e-4, 1e4, 1e-12, 1])
    result, expected = jax.jit(jax.vmap(search))(signs, steps)
    found = ((result.value, result.aux), result.grad), result.params
    chex.assert_trees_all_close(found, expected, rtol=1e-12)
    assert_array_equal(result.success, result.status == Status.CONVERGED)
    assert_array_equal(result.status[np.array([0, 1, 3])], [1, 3, 7])
    assert_array_equal(result.step_size > 0, [True, False, True, False])
    assert result.trace is None


def test_the_trace_holds_the_trials_then_nan():
    search = jaxls.MoreThuente(c2=0.01, max_evals=20)
    result = jaxls.scalar_search(lambda t: jnp.exp(t) - 9 * t, search, trace=True)
    count = int(result.num_evals)
    steps, values, slopes = np.array(result.trace)[:, :count]
    assert count > 2
    assert np.shape(result.trace) == (3, 20)
    assert np.isnan(np.array(result.trace)[:, count:]).all()
    assert (steps[0], steps[-1]) == (1, result.step_size)
    assert_allclose(values, np.exp(steps) - 9 * steps)
    assert_allclose(slopes, np.exp(steps) - 9)


def test_python_floats_and_numpy_arrays():
    start = (5.0, np.array([5.0, 5.0], np.float32), np.float64(5))
    result = jaxls.line_search(bowl, start, (-8, np.array([-8, -8]), -8.0))
    assert result.status == Status.CONVERGED
    assert_allclose(np.hstack(result.params), 1, rtol=1e-3)
    assert [x.dtype for x in result.params] == [np.float64, np.float32, np.float64]


def test_args_may_hold_what_jit_cannot_trace():
    def phi(t, kind, count, shift, mask, size):
        assert kind == "square"
        centre = count + jnp.ones(size)[mask].sum()
        return (t - centre) ** 2 if shift > 0 else t

    result = jaxls.scalar_search(
        phi,
        jaxls.Backtracking(interpolate=True),
        initial_step=10.0,
        args=("square", 2, 0.5, np.array([False, True]), np.int64(2)),
    )
    assert_allclose(
        [result.step_size, result.params, result.grad], [3, 3, 0], atol=1e-12
    )


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "dtypes",
    [["float16"], ["bfloat16"], ["float16", "bfloat16", "float32", "complex64"]],
    ids="+".join,
)
def test_every_leaf_keeps_its_dtype(dtypes, x64):
    def fun(params):
        return bowl(params) if len(params) > 1 else jnp.sum((params[0] - 1) ** 2)

    def turn(params, _):
        result = jaxls.line_search(fun, params, downhill(fun, params))
        return result.params, result

    with jax.enable_x64(x64):
        params = [np.full(3, 5, jnp.dtype(dtype)) for dtype in dtypes]
        end, results = jax.lax.scan(turn, params, length=2)
    chex.assert_trees_all_equal_dtypes(params, end, results.grad)
    assert results.step_size.dtype == results.value.dtype == np.float32
    assert results.success[0]
    assert_allclose(
        np.hstack([leaf.astype(complex) for leaf in jax.device_get(end)]), 1, atol=1e-2
    )


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, np.float64),
        ({"initial_step": np.float32(1)}, np.float32),
        ({"args": (np.float16(1), 2)}, np.float32),
    ],
)
def test_a_scalar_search_has_the_precision_of_its_arguments(options, dtype):
    result = jax.eval_shape(lambda: jaxls.scalar_search(lambda t, *_: -t, **options))
    assert result.step_size.dtype == result.params.dtype == dtype


@jax.custom_jvp
def wrong_sign(x):
    return x**2


wrong_sign.defjvp(lambda x, dx: (x[0] ** 2, -2 * x[0] * dx[0]))

# The objective, the start, the direction, the first step and the longest.
TRAPS = {
    "nan_trials": (lambda x: x - 10 * jnp.log(x), 30, -2 / 3, 1e4, 1e5),
    "infinite_gradient": (lambda x: 2 * x - jnp.sqrt(x), 1, -1, 1, 1e5),
    "infinite": (lambda x: x + jnp.inf, 2, -1, 1, 1e5),
    "nan": (lambda x: x * jnp.nan, 2, -1, 1, 1e5),
    "at_minimum": (jnp.square, 0, -1, 1, 1e5),
    "zero_direction": (jnp.square, 2, 0, 1, 1e5),
    "nan_direction": (jnp.square, 2, np.nan, 1, 1e5),
    "wrong_gradient": (wrong_sign, 2, 4, 1, 1e5),
    "kink": (jnp.abs, 1.1, -1, 1, 1e5),
    "bounded": (lambda x: (x - 5) ** 2, 0, 1, 1, 1e-3),
}


def search_trap(cls, index, x, direction, initial_step, max_step):
    def fun(x):
        # Under `vmap` every branch runs. Each must see only its own lane's derivative.
        return sum(
            jnp.where(index == i, f(jnp.where(index == i, x, 1)), 0)
            for i, (f, *_) in enumerate(TRAPS.values())
        )

    search = cls(max_step=max_step)
    return jaxls.line_search(
        fun, x, direction, search, initial_step=initial_step, trace=True
    )


TRAP_INPUTS = (np.arange(len(TRAPS)), *np.array([t[1:] for t in TRAPS.values()]).T)


@pytest.fixture(scope="module", params=CLASSES, ids=lambda cls: cls.__name__)
def traps(request):
    """A search's class, and its results on all traps, from the lanes of one `vmap`."""
    lanes = jax.vmap(search_trap, (None, 0, 0, 0, 0, 0))
    results = jax.jit(lanes, static_argnums=0)(request.param, *TRAP_INPUTS)
    results = jax.device_get(results)
    return request.param, {
        name: jax.tree.map(lambda leaf, i=i: leaf[i], results)
        for i, name in enumerate(TRAPS)
    }


def test_it_backs_off_what_is_not_finite(traps):
    cls, results = traps
    assert np.isnan(results["nan_trials"].trace.value[0])
    assert results["nan_trials"].success
    assert 0 < results["nan_trials"].params < 30
    assert results["infinite_gradient"].success
    assert np.isfinite(results["infinite_gradient"].grad)
    if cls.needs_slope:
        assert np.isinf(results["infinite_gradient"].trace.slope[0])


@pytest.mark.parametrize("cls", [jaxls.Backtracking, jaxls.Goldstein])
def test_a_search_by_values_ends_only_where_the_gradient_is_finite(cls):
    def search(edge, poison):
        """Beyond the edge, the values are a parabola's and the slopes are poisoned."""
        phi = jax.custom_jvp(lambda t, edge, poison: (t - 1) ** 2)
        phi.defjvps(
            lambda dt, _, t, edge, poison: jnp.where(t > edge, poison, 2 * t - 2) * dt,
            None,
            None,
        )
        return jaxls.scalar_search(
            lambda t: (phi(t, edge, poison), t),
            cls(max_evals=8),
            initial_step=1.4,
            has_aux=True,
        )

    edges, poisons = np.meshgrid([2, 1.2, 0.6, 0.3, 0.01, 0], [np.nan, np.inf, -np.inf])
    result = jax.jit(jax.vmap(search))(edges.ravel(), poisons.ravel())
    steps, success = np.array(result.step_size), result.success.reshape(edges.shape)
    assert np.all(steps <= edges.ravel())
    assert_allclose(
        [result.params, result.aux, result.value, result.grad],
        [steps, steps, (steps - 1) ** 2, 2 * steps - 2],
    )
    # Goldstein's conditions hold from 0.5 to 1.5.
    assert_array_equal(success, edges > (0.5 if cls is jaxls.Goldstein else 0))


def test_it_stays_where_there_is_no_way_down(traps):
    for name, status in {
        "infinite": Status.NON_FINITE,
        "nan": Status.NON_FINITE,
        "nan_direction": Status.NON_FINITE,
        "at_minimum": Status.NOT_DESCENT,
        "zero_direction": Status.NOT_DESCENT,
    }.items():
        result = traps[1][name]
        assert (result.status, result.step_size, result.num_evals) == (status, 0, 0)
        assert result.params == TRAPS[name][1]


def test_a_wrong_gradient_fails_without_going_uphill(traps):
    result = traps[1]["wrong_gradient"]
    assert not result.success
    assert (result.params, result.value) == (2, 4)
    assert "check the gradient" in str(result).lower()


def test_a_kink_ends_in_success_or_at_the_lowest_trial(traps):
    cls, results = traps
    result = results["kink"]
    assert result.value < 1.1
    assert result.success or result.value == np.nanmin(result.trace.value)
    if cls in (jaxls.MoreThuente, jaxls.Zoom):
        assert result.success == (abs(result.grad) <= 0.9)


def test_no_trial_passes_max_step(traps):
    cls, results = traps
    result = results["bounded"]
    assert result.step_size == np.nanmax(result.trace.step_size) == 1e-3
    accepts = cls is jaxls.Backtracking
    assert result.status == (Status.CONVERGED if accepts else Status.AT_MAX_STEP)


@pytest.mark.parametrize("traps", [jaxls.MoreThuente], indirect=True)
def test_lanes_match_their_solo_runs(traps):
    cls, results = traps
    solo = jax.jit(search_trap, static_argnums=0)
    for result, *inputs in zip(results.values(), *TRAP_INPUTS, strict=True):
        chex.assert_trees_all_close(solo(cls, *inputs), result, rtol=1e-12)


@pytest.mark.parametrize("is_given", [False, True])
def test_the_objective_runs_once_a_trial_and_once_at_an_unknown_start(is_given):
    calls = []

    def phi(t):
        jax.debug.callback(calls.append, t)
        return -t

    start = {"value": 0.0, "grad": -1.0} if is_given else {}
    result = jaxls.scalar_search(phi, jaxls.MoreThuente(max_evals=3), **start)
    jax.effects_barrier()
    assert (result.status, result.num_evals) == (Status.MAX_EVALS, 3)
    assert len(calls) == 3 + (not is_given)
    assert result.step_size == max(calls)


@pytest.mark.parametrize("cls", CLASSES)
def test_the_loop_holds_one_forward_pass_and_one_backward_pass(cls):
    def search(x):
        return jaxls.line_search(jnp.sin, x, 1.0, cls())

    def loops(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "while":
                yield str(equation.params["body_jaxpr"])
                continue
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from loops(inner)

    (body,) = loops(jax.make_jaxpr(jax.vmap(search))(jnp.ones(2)).jaxpr)
    assert body.count("= sin ") == 1
    assert body.count("= cos ") == 1


def _bowls(x):
    return jnp.sum(jnp.where(x < 30, jnp.cosh(x - 1), jnp.nan)), x[0]


@pytest.mark.parametrize("batching", ["auto", "sequential"])
@pytest.mark.slow
def test_a_first_trial_that_is_taken_at_once_changes_no_result(batching):
    """With a trace, every trial goes through the search's state."""

    def along(length, **options):
        x, ones = jnp.zeros(loop.WIDE), jnp.ones(loop.WIDE)
        search = jaxls.MoreThuente(max_evals=3)
        result = jaxls.line_search(
            _bowls, x, length * ones, search, has_aux=True, **options
        )
        return result._replace(trace=None)

    direct = jax.jit(jax.vmap(lambda length: along(length, batching=batching)))
    traced = jax.jit(jax.vmap(lambda length: along(length, trace=True)))
    taken, mixed = np.array([0.5, 0.8, 1, 1.2, 1.5]), np.array([1, 1e-4, 5, 1e9, -1])
    assert np.all(direct(taken).num_evals == 1)
    for lengths in (taken, mixed):
        chex.assert_trees_all_close(direct(lengths), traced(lengths), rtol=1e-12)
