"""Runs on two devices. `tests/driver/test_devices.py` gives them their own process.

To run them alone: JAX_NUM_CPU_DEVICES=2 pytest tests/minimize/on_two_devices.py
"""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm.auto
from jax import P
from numpy.testing import assert_allclose

import jaxls
from tests.methods.problems import every_method, rosenbrock

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(16, 4)), RNG.normal(size=16)
SOLUTION = np.linalg.solve(X.T @ X + np.eye(4), X.T @ Y)
MESH = jax.make_mesh((2,), ("devices",))
SPLIT = P("devices")
with_and_without_set_mesh = pytest.mark.parametrize(
    "context",
    [lambda: jax.set_mesh(MESH), contextlib.nullcontext],
    ids=["set_mesh", "no_mesh"],
)


def placed(x, spec=SPLIT):
    return jax.device_put(x, jax.NamedSharding(MESH, spec))


def ridge(w, x, y):
    return jnp.sum((x @ w - y) ** 2) + jnp.sum(w**2)


def both(params, x, y, centre):
    """A ridge regression on split data, beside a bowl of split parameters."""
    return ridge(params["whole"], x, y) + jnp.sum(jnp.cosh(params["split"] - centre))


@every_method
@with_and_without_set_mesh
def test_split_data_and_split_parameters(method, context):
    x0 = {"whole": np.zeros(4), "split": placed(np.zeros(4))}
    with context():
        args = placed(X), placed(Y), placed(SOLUTION)
        result = jaxls.minimize(both, x0, method, args=args)
    assert result.success
    assert_allclose(jax.tree.leaves(result.params), [SOLUTION] * 2, atol=1e-5)
    assert result.params["split"].sharding.shard_shape((4,)) == (2,)


@with_and_without_set_mesh
def test_split_data_alone_in_a_paused_run(context):
    solver = jaxls.Minimizer(ridge, history=True)
    with context():
        args = placed(X), placed(Y)
        state = solver.step(solver.init(jnp.zeros(4), args), args)
        result = solver.result(solver.run(state, args))
    assert_allclose(result.params, SOLUTION, atol=1e-5)


@with_and_without_set_mesh
@pytest.mark.parametrize("size", [4, 2000])
def test_the_derivative_of_a_fit_within_split_bounds(context, size):
    def total(y, centre, high, x0, x):
        bounds = None, {"whole": None, "split": high}
        result = jaxls.minimize(both, x0, args=(x, y, centre), bounds=bounds)
        return sum(map(jnp.sum, jax.tree.leaves(result.params)))

    centre = np.linspace(-1, 1, size)
    x0 = {"whole": np.zeros(4), "split": placed(np.zeros(size))}
    with context():
        inputs = placed(Y), placed(centre), placed(np.zeros(size)), x0, placed(X)
        by_y, by_centre, by_high = jax.jit(jax.grad(total, (0, 1, 2)))(*inputs)
    assert_allclose(by_y, X @ np.linalg.solve(X.T @ X + np.eye(4), np.ones(4)))
    assert_allclose(by_centre, centre < 0, atol=1e-6)
    assert_allclose(by_high, centre > 0, atol=1e-6)


@with_and_without_set_mesh
def test_the_optimizer_within_split_bounds(context):
    def loss(x):
        return jnp.sum(jnp.cosh(x - 1))

    with context():
        optimizer = jaxls.lbfgs(bounds=(None, placed(np.array([0.5, 2, 0.25, 2]))))
        x = placed(np.zeros(4))
        state, (value, grad) = optimizer.init(x), jax.jit(jax.value_and_grad(loss))(x)
        for _ in range(8):
            updates, state = optimizer.update(
                grad, state, x, value=value, grad=grad, value_fn=loss
            )
            x, value, grad = x + updates, state.search.value, state.search.grad
    assert_allclose(x, [0.5, 1, 0.25, 1], atol=1e-5)


def by_minimize(loss, x):
    return jaxls.minimize(loss, x).params


def by_optimizer(loss, x):
    optimizer, (value, grad) = jaxls.lbfgs(), jax.value_and_grad(loss)(x)
    known = {"value": value, "grad": grad, "value_fn": loss}
    return optimizer.update(grad, optimizer.init(x), x, **known)[0]


@pytest.mark.parametrize("fit", [by_minimize, by_optimizer])
def test_parameters_split_by_shard_map_get_an_error_that_says_what_to_do(fit):
    def loss(x):
        return jax.lax.psum(jnp.sum((x - 1) ** 2), "devices")

    mapped = jax.shard_map(
        lambda x: fit(loss, x), mesh=MESH, in_specs=SPLIT, out_specs=SPLIT
    )
    with pytest.raises(ValueError, match="outside `shard_map`"):
        jax.jit(mapped)(placed(np.zeros(4)))


def test_progress_under_shard_map_shows_one_whole_bar_for_each_run(monkeypatch):
    bars = []

    class Bar(tqdm.auto.tqdm):
        def __init__(self, **options):
            super().__init__(**options)
            bars.append(self)

    def steps(x0):
        return jaxls.minimize(rosenbrock, x0, progress=True).num_steps

    monkeypatch.setattr(tqdm.auto, "tqdm", Bar)
    run = jax.jit(
        jax.shard_map(jax.vmap(steps), mesh=MESH, in_specs=SPLIT, out_specs=SPLIT)
    )
    starts = RNG.normal(size=(6, 4, 2))
    starts[::2, :2] = starts[1::2, 2:] = 1  # One device has nothing to do.
    counts = [run(placed(x0)) for x0 in starts]
    longest = np.max(jax.device_get(counts), axis=1)
    jax.effects_barrier()
    assert [bar.n for bar in bars] == list(longest)
    assert all(bar.disable for bar in bars)  # As closing leaves it.
