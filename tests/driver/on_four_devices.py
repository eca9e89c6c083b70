"""Tests that need four devices. `test_devices.py` runs them in a process of their own.

To run them alone: JAX_NUM_CPU_DEVICES=4 pytest tests/driver/on_four_devices.py
"""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import jaxls

RNG = np.random.default_rng(0)
PARAMS = {"w": RNG.normal(size=16), "small": RNG.normal(size=4), "bias": np.array(0.3)}
DATA = RNG.normal(size=(32, 16))
SPECS = ({"w": P("params"), "small": P("params"), "bias": P()}, P("rows", "params"))
LANES = np.stack([DATA * 2.0**power for power in (0, 1, 2, 3, -1, -2, -3, -4)])
TIGHT = jaxls.MoreThuente(c2=0.01, max_evals=12)


def grid(mode=AxisType.Auto):
    return jax.make_mesh((2, 2), ("rows", "params"), axis_types=(mode, mode))


def row(mode=AxisType.Auto):
    return jax.make_mesh((4,), ("lanes",), axis_types=(mode,))


def assert_close(found, expected):
    found, expected = jax.device_get((found, expected))
    chex.assert_trees_all_close(found, expected, rtol=1e-8, atol=1e-10)


def loss(params, data, over_params=lambda x: x, over_rows=lambda x: x):
    fit = over_params(jnp.sum(data * params["w"][None], axis=1)) + params["bias"]
    penalty = over_params(jnp.sum(params["small"] ** 4))
    return over_rows(jnp.mean(jnp.sqrt(1 + fit**2))) + penalty


# A job takes an objective, parameters and data. It returns a tree shaped as the
# parameters, and scalars.


def search(fun, params, data, search=TIGHT):
    direction = jax.tree.map(jnp.negative, jax.grad(fun)(params, data))
    result = jaxls.line_search(
        fun, params, direction, search, initial_step=9.0, args=(data,)
    )
    return result.params, (result.step_size, result.value, result.num_evals)


def gradient(fun, params, data):
    def step(params):
        return search(fun, params, data, jaxls.Backtracking(interpolate=True))[1][0]

    return jax.grad(step)(params), ()


def train(opt, fun, params, data, state):
    def update(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(fun)(params, data, state=state)
        updates, state = opt.update(
            grad, state, params, value=value, grad=grad, value_fn=fun, data=data
        )
        return (optax.apply_updates(params, updates), state), value

    (params, _), values = jax.lax.scan(update, (params, state), length=3)
    return params, values


DESCENT = optax.chain(optax.sgd(1.0), jaxls.scale_by_line_search(TIGHT))
LBFGS = jaxls.lbfgs(memory_size=3)


def descend(fun, params, data):
    return train(DESCENT, fun, params, data, DESCENT.init(params))


def lbfgs(fun, params, data):
    return train(LBFGS, fun, params, data, LBFGS.init(params))


def minimize(fun, params, data):
    result = jaxls.minimize(fun, params, args=(data,), max_steps=5)
    return result.params, (result.value, result.num_evals)


every_job = pytest.mark.parametrize("job", [search, gradient, descend, lbfgs, minimize])


@functools.cache
def compiled(job):
    return jax.jit(functools.partial(job, loss))


def on_one_device(job):
    return compiled(job)(PARAMS, DATA)


def lane_by_lane(job):
    results = [compiled(job)(PARAMS, data) for data in LANES]
    return jax.tree.map(lambda *lanes: np.stack(lanes), *results)


@every_job
@pytest.mark.parametrize("mode", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_parameters_and_data_under_named_sharding(job, mode):
    with jax.set_mesh(grid(mode)):
        params, data = jax.device_put((PARAMS, DATA), SPECS)
        program = jax.jit(functools.partial(job, loss)).lower(params, data).compile()
        found = program(params, data)

    assert_close(found, on_one_device(job))
    for name, leaf in found[0].items():
        assert leaf.sharding.is_equivalent_to(params[name].sharding, leaf.ndim)
    text = program.as_text()
    assert "all-reduce" in text
    for moves_shards in ("all-gather", "all-to-all", "collective-permute"):
        assert moves_shards not in text


@pytest.mark.parametrize("job", [search, gradient, descend])
def test_parameters_and_data_under_shard_map(job):
    fun = functools.partial(
        loss,
        over_params=lambda x: jax.lax.psum(x, "params"),
        over_rows=lambda x: jax.lax.pmean(x, "rows"),
    )
    mapped = jax.shard_map(
        functools.partial(job, fun),
        mesh=grid(),
        in_specs=SPECS,
        out_specs=(SPECS[0], P()),
    )
    assert_close(jax.jit(mapped)(PARAMS, DATA), on_one_device(job))


@pytest.mark.parametrize("job", [lbfgs, minimize])
def test_data_under_shard_map(job):
    fun = functools.partial(loss, over_rows=lambda x: jax.lax.pmean(x, "rows"))
    mapped = jax.shard_map(
        functools.partial(job, fun),
        mesh=grid(),
        in_specs=(P(), P("rows")),
        out_specs=P(),
    )
    assert_close(jax.jit(mapped)(PARAMS, DATA), on_one_device(job))


def over_lanes(fun, in_specs=P("lanes")):
    return jax.shard_map(fun, mesh=row(), in_specs=in_specs, out_specs=P("lanes"))


@pytest.mark.parametrize(("job", "opt"), [(descend, DESCENT), (lbfgs, LBFGS)])
def test_lanes_of_updates_under_shard_map(job, opt):
    params = jax.tree.map(lambda x: np.stack([x] * len(LANES)), PARAMS)
    lanes = over_lanes(jax.vmap(functools.partial(train, opt, loss)))
    found = jax.jit(lanes)(params, LANES, jax.vmap(opt.init)(params))
    assert_close(found, lane_by_lane(job))


def test_lanes_of_minimize_under_shard_map():
    lanes = over_lanes(jax.vmap(functools.partial(minimize, loss, PARAMS)))
    assert_close(jax.jit(lanes)(LANES), lane_by_lane(minimize))


def test_lanes_of_gradients_on_an_explicit_mesh():
    lanes = jax.jit(jax.vmap(functools.partial(gradient, loss), (None, 0)))
    with jax.set_mesh(row(AxisType.Explicit)):
        found = lanes(*jax.device_put((PARAMS, LANES), (P(), P("lanes"))))
    assert_close(found, lane_by_lane(gradient))
    assert found[0]["w"].sharding.shard_shape((8, 16)) == (2, 16)


def test_lanes_under_shard_map_that_share_their_start_and_a_weight():
    def outcome(weight, centre):
        def phi(t):
            return weight * jnp.sqrt(1 + (t - centre) ** 2), 2 * weight

        search = jaxls.Backtracking(interpolate=True, max_evals=12)
        result = jaxls.scalar_search(phi, search, initial_step=30.0, has_aux=True)
        return result.step_size + result.value + result.aux

    # The first device's lanes go uphill: it must join collectives without a trial.
    centres = np.array([-1.0, -2.0, 0.1, 0.5, 1.3, 3.0, 8.0, 20.0])
    lanes = jax.vmap(outcome, (None, 0))
    mapped = over_lanes(lanes, (P(), P("lanes")))
    # JAX's rule for `shard_map` keeps its own trace alive here, which counts as a leak.
    with jax.check_tracer_leaks(False):
        found = jax.jit(jax.grad(lambda *x: mapped(*x).sum(), (0, 1)))(0.7, centres)

    alone, h = jax.jit(lanes), 1e-6
    by_weight = np.sum(alone(0.7 + h, centres) - alone(0.7 - h, centres)) / (2 * h)
    by_centre = (alone(0.7, centres + h) - alone(0.7, centres - h)) / (2 * h)
    chex.assert_trees_all_close(
        jax.device_get(found), (by_weight, by_centre), rtol=1e-5
    )
