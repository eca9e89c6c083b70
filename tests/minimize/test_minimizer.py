"""A run as a state machine."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls import MinimizeStatus
from tests.methods.problems import NAMES, every_method, rosenbrock
from tests.minimize.paused import (
    CENTRE,
    SAVED_STATES,
    VARIANTS,
    X0,
    solver,
    started,
    stepped,
    valley,
)

NEW_CENTRE = np.array([0.7, -1.5, 1.0])


@every_method
@pytest.mark.slow
def test_steps_give_what_minimize_gives(method):
    found = solver(method).result(stepped(method, 3))
    options = {"args": (CENTRE,), "has_aux": True, "max_steps": 3}
    expected = jaxls.minimize(valley, X0, method, **options)
    assert found.status == MinimizeStatus.RUNNING
    assert found.num_steps == 3
    chex.assert_trees_all_close(
        found._replace(status=expected.status), expected, rtol=1e-9
    )


@every_method
def test_a_finished_state_stays_until_it_is_run_again(method):
    state = started(method)
    while state.status == MinimizeStatus.RUNNING:
        state = solver(method).step(state, (CENTRE,))
    assert solver(method).result(state).success
    assert_allclose(state.params, CENTRE, atol=1e-5)
    chex.assert_trees_all_equal(solver(method).step(state, (CENTRE,)), state)

    same = solver(method).run(state, (CENTRE,))
    assert_array_equal(same.params, state.params)
    assert (same.status, same.num_evals) == (state.status, state.num_evals + 1)

    new = solver(method).run(state, (NEW_CENTRE,))
    assert new.status == MinimizeStatus.CONVERGED
    assert_allclose(new.aux, 2 * NEW_CENTRE, atol=1e-5)
    assert new.num_steps > state.num_steps


@every_method
def test_a_pause_changes_nothing(method):
    whole = solver(method).run(started(method), (CENTRE,))
    pickled = pickle.dumps(stepped(method, 2))
    assert b"jaxls._" not in pickled
    paused = solver(method).run(pickle.loads(pickled), (CENTRE,))
    assert_allclose(paused.params, whole.params, rtol=1e-9)
    assert (paused.num_steps, paused.num_evals) == (whole.num_steps, whole.num_evals)


@every_method
@pytest.mark.slow
def test_lanes_step_in_a_scan_as_they_do_alone(method):
    @jax.jit
    @jax.vmap
    def steps(state, centre):
        def turn(state, _):
            return solver(method).step(state, (centre,)), None

        return jax.lax.scan(turn, state, length=3)[0]

    centres = np.stack([CENTRE, X0, np.nan * X0])
    states = [solver(method).init(X0, (centre,)) for centre in centres]
    lanes = steps(jax.tree.map(lambda *x: np.stack(x), *states), centres)
    for lane, alone in enumerate([stepped(method, 3), *states[1:]]):
        found = jax.tree.map(lambda x, lane=lane: np.asarray(x)[lane], lanes)
        chex.assert_trees_all_close(found[:7], alone[:7], rtol=1e-8)
    assert list(lanes.status) == [0, 1, MinimizeStatus.NON_FINITE]


@pytest.mark.parametrize("name", [*NAMES, *VARIANTS])
@pytest.mark.slow
def test_a_stored_state_restores_whole_and_goes_on(name):
    like, packed = started(name), (SAVED_STATES / f"{name}.msgpack").read_bytes()
    fields = serialization.msgpack_restore(packed), serialization.to_state_dict(like)
    chex.assert_trees_all_equal_structs(*fields)
    unpickled = pickle.loads((SAVED_STATES / f"{name}.pickle").read_bytes())
    chex.assert_trees_all_equal(serialization.from_bytes(like, packed), unpickled)
    chex.assert_trees_all_equal_shapes_and_dtypes(unpickled, like)
    assert_allclose(unpickled.value, valley(unpickled.params, CENTRE)[0])

    state = solver(name).step(unpickled, (CENTRE,))
    assert state.num_steps == 3
    assert state.value < unpickled.value
    result = solver(name).result(solver(name).run(state, (CENTRE,)))
    assert result.success
    assert_allclose(result.params, CENTRE, atol=1e-5)


def test_init_evaluates_once():
    state = started("lbfgs")
    (value, aux), grad = jax.value_and_grad(valley, has_aux=True)(X0, CENTRE)
    chex.assert_trees_all_close(state[:4], (X0, value, grad, aux))
    assert (state.status, state.num_steps, state.num_evals) == (0, 0, 1)
    assert "RUNNING" in repr(state)


def test_a_failed_state_starts_again_on_better_data():
    failed = solver("lbfgs").run(stepped("lbfgs", 2), (np.nan * CENTRE,))
    assert failed.status == MinimizeStatus.NON_FINITE
    assert_allclose(solver("lbfgs").run(failed, (CENTRE,)).params, CENTRE, atol=1e-5)


@pytest.mark.slow
def test_counts_go_on_and_budgets_hold_for_each_run():
    brief = jaxls.Minimizer(rosenbrock, max_steps=4, max_evals=30, history=True)
    state, values = brief.init(X0), []
    for runs in range(1, 4):
        state = brief.run(state)
        assert (state.status, state.num_steps) == (MinimizeStatus.MAX_STEPS, 4 * runs)
        values.append(brief.result(state).history.value)
        assert values[-1][-1] == state.value
    assert values[1][0] == values[0][-1]
    assert np.all(np.diff(values) < 0)
    for _ in range(30):
        state = brief.run(state)
    assert state.status == MinimizeStatus.CONVERGED
    assert state.num_evals > 30


@pytest.mark.numerical
@pytest.mark.slow
def test_a_refit_takes_under_half_the_evaluations_of_a_cold_start():
    bfgs = jaxls.Minimizer(lambda w, x, y: jnp.sum((x @ w - y) ** 2), "bfgs")
    for seed in range(5):
        rng = np.random.default_rng(seed)
        basis, _ = np.linalg.qr(rng.normal(size=(20, 20)))
        x = rng.normal(size=(100, 20)) * np.geomspace(0.1, 30, 20) @ basis
        old = x, rng.normal(size=100)
        new = x, old[1] + 0.3 * rng.normal(size=100)
        fitted = bfgs.run(bfgs.init(np.zeros(20), old), old)
        warm = bfgs.run(fitted, new)
        cold = bfgs.run(bfgs.init(fitted.params, new), new)
        assert_allclose(warm.params, np.linalg.lstsq(*new)[0], atol=1e-5)
        assert 2 * (warm.num_evals - fitted.num_evals) < cold.num_evals


@pytest.mark.slow
def test_a_whole_run_is_traced_batched_and_differentiated():
    def fit(centre):
        lbfgs = solver("lbfgs")
        state = lbfgs.run(lbfgs.init(X0, (centre,)), (centre,))
        return lbfgs.result(state).params

    jacobians = jax.jit(jax.vmap(jax.jacrev(fit)))(np.stack([CENTRE, NEW_CENTRE]))
    assert_allclose(jacobians, [np.eye(3)] * 2, atol=1e-6)


def test_a_state_can_be_donated():
    step = jax.jit(lambda s: solver("lbfgs").step(s, (CENTRE,)), donate_argnums=0)
    assert step(step(started("lbfgs"))).num_steps == 2


@pytest.mark.parametrize("call", ["step", "run", "result"])
def test_a_state_of_another_kind_is_refused(call):
    with pytest.raises(ValueError, match=r"from the method 'bfgs'.*is 'lbfgs'"):
        getattr(solver("lbfgs"), call)(started("bfgs"))
    with pytest.raises(TypeError, match="must come from a `Minimizer`"):
        getattr(solver("lbfgs"), call)(jaxls.lbfgs().init(X0))


@pytest.mark.parametrize(
    ("settings", "params"),
    [
        ({}, np.zeros(4)),
        ({}, np.zeros(3, "float32")),
        ({}, {"x": X0}),
        ({"method": jaxls.methods.LBFGS(memory_size=2)}, X0),
        ({"history": True}, X0),
    ],
)
def test_a_state_for_other_parameters_or_settings_is_refused(settings, params):
    def fun(params):
        return jnp.sum(jax.tree.leaves(params)[0] ** 2), X0

    other = jaxls.Minimizer(fun, has_aux=True, **settings)
    with pytest.raises(ValueError, match="does not fit this solver"):
        other.step(started("lbfgs")._replace(params=params))
