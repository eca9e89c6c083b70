"""Whole runs, on the problems where line searches let their users down."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxls
from jaxls import Status
from tests.family import every_search
from tests.lines import rosenbrock
from tests.optax.programs import bowl, train, train_lbfgs, update

ADAPTER = jaxls.scale_by_line_search()
STARTS = [(3, 3), (0, 0), (-1.2, 1)]
SCALINGS = {"f": (1, 0), "1e6 f": (1e6, 0), "f + 1e4": (1, 1e4)}


@functools.cache
def rosenbrock_runs(cls):
    """250 float32 updates of L-BFGS, indexed by scaling, then start."""
    opt = optax.lbfgs(linesearch=jaxls.scale_by_line_search(cls()))

    def run(row):
        return train(opt, lambda x: row[2] * rosenbrock(x) + row[3], row[:2], 250)

    rows = [(*start, *scaling) for scaling in SCALINGS.values() for start in STARTS]
    with jax.enable_x64(False):
        runs = jax.jit(jax.vmap(run))(np.array(rows, np.float32))
    return jax.tree.map(lambda x: np.reshape(x, (3, 3, *x.shape[1:])), runs)


@every_search
@pytest.mark.slow
def test_lbfgs_solves_rosenbrock_in_float32(cls):
    ends, _ = rosenbrock_runs(cls)
    errors = dict(zip(SCALINGS, abs(ends - 1).max(axis=(1, 2)), strict=True))
    if cls is jaxls.Goldstein:
        # It goes by values alone, and next to 1e4 they resolve only 1e-3.
        assert errors.pop("f + 1e4") < 0.1
    assert max(errors.values()) < 1e-3


@every_search
def test_updates_after_convergence_stay_there(cls):
    _, states = rosenbrock_runs(cls)
    chex.assert_tree_all_finite(states)
    last_hundred = optax.tree.get(states, "params")[:2, :, -100:]
    np.testing.assert_allclose(last_hundred, 1, atol=1e-4)


def _with_log(x):
    return x - 10 * jnp.log(x)


def test_lbfgs_backs_out_of_nan():
    def run(start, first):
        link = jaxls.scale_by_line_search(initial_step=first)
        return train_lbfgs(link, _with_log, start, 30)

    starts = jnp.array([1.6, 30, 30, -1])
    ends, states = jax.jit(jax.vmap(run))(starts, jnp.array([100.0, 1, 100, 1]))
    np.testing.assert_allclose(ends[:3], 10, rtol=1e-8)
    # The lane that starts outside the domain says so, and stays.
    assert ends[3] == -1
    np.testing.assert_array_equal(optax.tree.get(states, "status")[3], 8)


def test_a_wrong_gradient_never_goes_uphill():
    wrong = jax.custom_jvp(bowl)
    wrong.defjvp(lambda x, dx: (bowl(*x), -jax.jvp(bowl, x, dx)[1]))
    start = jnp.array([3.0, -1.0])
    end, states = train_lbfgs(ADAPTER, wrong, start, 3)
    np.testing.assert_allclose(end, start, rtol=1e-13)
    for status in optax.tree.get(states, "status"):
        assert "check the gradient" in Status(int(status)).message.lower()


@pytest.mark.parametrize(
    "ahead",
    [
        optax.chain(optax.clip(0.1), optax.sgd(1.0)),
        optax.sgd(1.0, momentum=0.9),
        optax.adam(1.0),
    ],
    ids=["clip", "momentum", "adam"],
)
def test_the_loss_never_rises_behind_other_links(ahead):
    start = jnp.array([-1.2, 1.0])
    opt = optax.chain(ahead, ADAPTER)
    _, states = train(opt, rosenbrock, start, 200, promotion="standard")  # For adam.
    values = np.array([rosenbrock(start), *optax.tree.get(states, "value")])
    assert np.all(np.diff(values) <= 0)
    assert values[-1] < values[20]


@jax.check_tracer_leaks(False)  # It switches JAX's caches off.
def test_a_python_loop_compiles_once(caplog):
    link = jaxls.scale_by_line_search(initial_step=jaxls.initial_step.quadratic())
    x = jnp.array([3.0, -1.0])

    def turn(x, state):
        updates, state = update(link, bowl, x, state)
        return x + updates, state

    x, state = turn(x, link.init(x))
    with jax.log_compiles():
        for _ in range(3):
            x, state = turn(x, state)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(x)
        assert "Compiling" in caplog.text


def test_a_jitted_step_is_traced_once_and_sees_each_batch():
    seen = []

    def loss(x, batch):
        jax.debug.callback(lambda batch: seen.append(float(batch[0])), batch)
        return bowl(x - batch)

    opt = optax.chain(optax.sgd(1.0), ADAPTER)

    @jax.jit
    @chex.assert_max_traces(1)
    def step(x, state, batch):
        value, grad = jax.value_and_grad(lambda x: bowl(x - batch))(x)
        updates, state = opt.update(
            grad, state, x, value=value, grad=grad, value_fn=loss, batch=batch
        )
        return optax.apply_updates(x, updates), state

    x = jnp.zeros(2)
    state = opt.init(x)
    for label in (1.0, -2.0, 3.0):
        seen.clear()
        x, state = step(x, state, np.full(2, label))
        jax.effects_barrier()
        assert seen == [label] * int(optax.tree.get(state, "num_linesearch_steps"))
        assert optax.tree.get(state, "value") == pytest.approx(bowl(x - label))


def test_the_objective_stands_once_in_an_update():
    def loss(x):
        return jnp.sum(jnp.sinh(x) ** 2)

    def step(x, value, grad):
        return ADAPTER.update(
            -grad, ADAPTER.init(x), x, value=value, grad=grad, value_fn=loss
        )

    x = jnp.ones(2)
    assert jax.jit(step).lower(x, 1.0, x).as_text().count("chlo.sinh") == 1
