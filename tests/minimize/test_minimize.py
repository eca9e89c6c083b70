"""The interface of `minimize`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model

import jaxls
from jaxls import MinimizeStatus, methods
from tests.methods.problems import every_method, index_of, objective, rosenbrock, solve

X0 = np.array([-1.2, 1])


@every_method
@pytest.mark.slow
def test_any_pytree_keeps_its_dtypes(method):
    x0 = {
        "half": jnp.zeros(2, "float16"),
        "brain": (jnp.zeros((), "bfloat16"), jnp.zeros(0, "float32")),
        "complex": jnp.zeros((1, 2), "complex64"),
    }

    def fun(x):
        real = [x["half"].astype("float32") - 1, x["brain"][0].astype("float32") - 2]
        error = x["complex"] - (1 + 2j)
        value = sum(jnp.sum(r**2) for r in real) + 3 * jnp.vdot(error, error).real
        return value, {"error": error}

    result = jaxls.minimize(fun, x0, method, has_aux=True)
    assert result.success
    chex.assert_trees_all_equal_shapes_and_dtypes(result.params, result.grad, x0)
    assert_allclose(result.params["complex"], 1 + 2j, atol=1e-2)
    assert_allclose(result.params["half"], 1, atol=1e-2)
    assert_array_equal(result.aux["error"], result.params["complex"] - (1 + 2j))


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
@pytest.mark.slow
def test_lanes_match_their_solo_runs(method):
    cases = [("rosenbrock", X0), ("nan", X0), ("plane", X0), ("log barrier", [30, 1])]

    def run(x0, index):
        return jaxls.minimize(objective, x0, method, args=(index,))

    starts = jnp.array([x0 for _, x0 in cases], float)
    batch = jax.jit(jax.vmap(run))(starts, jnp.array([index_of(n) for n, _ in cases]))
    for lane, (name, x0) in enumerate(cases):
        solo = solve(name, x0, method)
        assert batch.status[lane] == solo.status
        assert batch.num_evals[lane] == solo.num_evals
        assert_allclose(batch.params[lane], solo.params, rtol=1e-7)
    assert "2 CONVERGED" in repr(batch) and "1 UNBOUNDED" in repr(batch)


def counted(fun, calls):
    """`fun`, noting each time that it runs, once for all lanes."""

    def wrapped(x):
        jax.debug.callback(lambda: calls.append(None))
        return fun(x)

    return wrapped


def test_lanes_do_not_wait_for_each_others_searches():
    calls, starts = [], np.random.default_rng(0).normal(size=(50, 2))
    fun = counted(rosenbrock, calls)
    result = jax.vmap(lambda x0: jaxls.minimize(fun, x0))(starts)
    jax.effects_barrier()
    assert np.all(result.success) and len(calls) == result.num_evals.max()


@pytest.mark.parametrize("budget", [1, 2, 7])
@pytest.mark.slow
def test_the_budget_of_evaluations_holds(budget):
    calls, tight = [], jaxls.MoreThuente(c2=1e-6)
    fun = counted(rosenbrock, calls)
    result = jaxls.minimize(fun, X0, search=tight, max_evals=budget)
    jax.effects_barrier()
    assert result.status == MinimizeStatus.MAX_EVALS and not result.success
    assert len(calls) == result.num_evals == budget
    assert_allclose(result.value, rosenbrock(result.params))
    assert_allclose(result.grad, jax.grad(rosenbrock)(result.params))
    assert result.value < 5 if budget == 7 else result.value <= rosenbrock(X0)


def test_history_records_the_start_and_each_step():
    def run(gtol):
        return jaxls.minimize(rosenbrock, X0, max_steps=20, gtol=gtol, history=True)

    result = jax.device_get(jax.vmap(run)(jnp.array([1e-6, 5.0])))
    assert list(result.status) == [MinimizeStatus.MAX_STEPS, MinimizeStatus.CONVERGED]
    assert result.num_steps[0] == 20
    for lane, steps in enumerate(result.num_steps):
        table = np.array(result.history)[:, lane]
        (value, norm, step, evals), rest = np.split(table, [steps + 1], axis=1)
        assert np.all(np.isnan(rest))
        assert_allclose([value[0], norm[0], step[0], evals[0]], [24.2, 215.6, 0, 1])
        assert np.all(np.diff(value) < 0) and np.all(step[1:] > 0)
        assert (value[-1], evals[-1]) == (result.value[lane], result.num_evals[lane])
        assert norm[-1] == abs(result.grad[lane]).max()


def test_no_steps_is_one_evaluation():
    result = jaxls.minimize(rosenbrock, X0, max_steps=0)
    assert (result.status, result.num_evals) == (MinimizeStatus.MAX_STEPS, 1)
    assert result.history is None and "max_steps" in repr(result)


def test_progress_shows_a_bar_for_each_run(capsys):
    run = jax.jit(jax.vmap(lambda x: jaxls.minimize(rosenbrock, x, progress=True)))
    for starts in ([X0, X0 * 0], [X0 * 0 + 1, X0 * 2]):
        result = run(jnp.array(starts))
        jax.effects_barrier()
        last = capsys.readouterr().err.split("\r")[-1]
        assert f" {result.num_steps.max()}/1000 " in last and last.endswith("\n")


def test_a_rule_chooses_the_first_trials():
    rule = jaxls.initial_step.previous(grow=2.0, fallback=1e-6)
    options = {"search": jaxls.Backtracking(), "initial_step": rule, "history": True}
    result = jaxls.minimize(rosenbrock, X0, "steepest", max_steps=3, **options)
    assert_allclose(result.history.step_size, [0, 1e-6, 2e-6, 4e-6])


def test_names_may_be_scipys_and_in_any_case():
    for shift, name in enumerate(["L-BFGS-B", "LBFGS", "lbfgs"]):
        result = jaxls.minimize(
            lambda x, c: (x - c) ** 2, 0.0, name, args=(1.0 * shift,)
        )
        assert_allclose(result.params, shift)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "newton"])
@pytest.mark.slow
def test_float32_regression_on_unscaled_data_agrees_with_scikit_learn(method):
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    expected = linear_model.Ridge(alpha=1.0).fit(x, y)
    data = jnp.asarray(x, "float32"), jnp.asarray(y, "float32")

    def loss(p, x, y):
        return jnp.sum((x @ p[0] + p[1] - y) ** 2) + p[0] @ p[0]

    x0 = jnp.zeros(10, "float32"), jnp.zeros((), "float32")
    w, b = jaxls.minimize(loss, x0, method, args=data).params
    assert_allclose(x @ np.asarray(w) + float(b), expected.predict(x), atol=0.05)
    assert_allclose(w, expected.coef_, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
@pytest.mark.slow
def test_float32_logistic_regression_agrees_with_scikit_learn(method):
    x, y = datasets.load_breast_cancer(return_X_y=True)  # Features from 1e-3 to 4e3.
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10)
    data = jnp.asarray(x, "float32"), jnp.asarray(2 * y - 1, "float32")

    def loss(p, x, sign):
        return jnp.sum(jax.nn.softplus(-sign * (x @ p[0] + p[1]))) + p[0] @ p[0] / 2

    x0 = jnp.zeros(30, "float32"), jnp.zeros((), "float32")
    w, b = jaxls.minimize(loss, x0, method, args=data, max_steps=3000).params
    chance = jax.nn.sigmoid(x @ np.asarray(w) + float(b))
    assert_allclose(chance, peer.fit(x, y).predict_proba(x)[:, 1], atol=1e-2)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"method": "adam"}, ValueError, "'steepest', 'cg', 'bfgs'.*'newton'"),
        ({"method": methods.BFGS}, TypeError, "an instance"),
        ({"method": "bfgs", "x0": np.zeros(10_001)}, ValueError, "10000.*L-BFGS"),
        ({"method": methods.Newton(max_size=1)}, ValueError, "max_size.*L-BFGS"),
        ({"x0": np.array([1, 2])}, TypeError, "`x0`.*float"),
        ({"search": "zoom"}, TypeError, "`search`"),
        ({"initial_step": 0.0}, ValueError, "initial_step"),
        ({"gtol": -1.0}, ValueError, "gtol"),
        ({"max_steps": 1e3}, TypeError, "max_steps"),
        ({"max_evals": 0}, ValueError, "max_evals"),
        ({"args": 3.0}, TypeError, "`args`"),
        ({"fun": lambda x: x}, TypeError, "scalar"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "has_aux=True"),
    ],
)
def test_mistakes_are_named(options, error, text):
    with pytest.raises(error, match=text):
        jaxls.minimize(**{"fun": rosenbrock, "x0": X0} | options)


@pytest.mark.parametrize(
    ("cls", "name", "value"),
    [
        (methods.LBFGS, "memory_size", 0),
        (methods.ConjugateGradient, "formula", "dai-yuan"),
        (methods.ConjugateGradient, "restart", 0.0),
        (methods.Newton, "modification", "clip"),
        (methods.BFGS, "max_size", 0),
    ],
)
def test_bad_settings_are_named(cls, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        cls(**{name: value})
