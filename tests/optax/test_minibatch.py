"""`scale_by_minibatch_search`, judged by the loss that it reaches."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from numpy.testing import assert_allclose, assert_array_equal

import jaxls

search = jaxls.scale_by_minibatch_search
COSINE = optax.cosine_decay_schedule(1.0, 1000)
TRUTH = np.random.default_rng(0).normal(size=(6, 3)).astype("float32")


@pytest.fixture(autouse=True)
def _as_users_run():
    """optax's Adam and Muon need the standard promotion."""
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def batches(count=1000, unit=1.0, seed=0):
    """A linear model with noise. Its least loss is 0.01·unit²."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 16, 6)).astype("float32")
    return x, np.float32(unit * (x @ TRUTH + 0.1 * rng.normal(size=(count, 16, 3))))


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def train(optimizer, data, loss=squares, start=None):
    """The last parameters and state, and each update with its learning rate."""

    def turn(carry, batch):
        w, state = carry
        value, grad = jax.value_and_grad(loss)(w, batch)
        updates, state = optimizer.update(
            grad, state, w, value=value, grad=grad, value_fn=loss, batch=batch
        )
        rate = optax.tree.get(state, "learning_rate")
        return (optax.apply_updates(w, updates), state), (updates, rate)

    w = jnp.zeros((6, 3))
    return jax.lax.scan(turn, start or (w, optimizer.init(w)), data)


def after_adam(*args, **options):
    return optax.chain(optax.adam(1.0), search(*args, **options))


def assert_fitted(w, unit=1.0, within=1e-3):
    assert np.mean((np.asarray(w, float) / unit - TRUTH) ** 2) < within


@pytest.mark.parametrize("schedule", [None, COSINE], ids=["constant", "cosine"])
@pytest.mark.parametrize(
    "ahead",
    [
        optax.adam(1.0),
        optax.adamw(1.0, weight_decay=1e-6),
        optax.sgd(1.0, momentum=0.9),
        optax.contrib.muon(1.0),
    ],
    ids=["adam", "adamw", "momentum", "muon"],
)
def test_it_fits_behind_any_direction_in_any_units(ahead, schedule):
    units = [1e-3, 1.0, 300.0]
    data = jax.tree.map(lambda *x: np.stack(x), *(batches(unit=u) for u in units))
    optimizer = optax.chain(ahead, search(schedule))
    (ends, _), _ = jax.vmap(lambda data: train(optimizer, data))(data)
    for w, unit in zip(ends, units, strict=True):
        # With no schedule the last steps still follow the noise, of variance 0.01.
        assert_fitted(w, unit, 1e-3 if schedule else 1e-2)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(after_adam(), 2),
        optax.apply_if_finite(after_adam(COSINE), 5),
        optax.chain(
            optax.adam(1.0), optax.inject_hyperparams(search)(COSINE, max_step=0.5)
        ),
        after_adam(optax.warmup_cosine_decay_schedule(0.0, 1.0, 200, 1000)),
    ],
    ids=["multi_steps", "apply_if_finite", "inject_hyperparams", "warm_up"],
)
def test_it_fits_inside_optax_wrappers(optimizer):
    within = 1e-2 if isinstance(optimizer, optax.MultiSteps) else 1e-3  # No schedule.
    assert_fitted(train(optimizer, batches())[0][0], within=within)


def test_a_first_step_that_explodes_is_taken_back():
    optimizer = optax.chain(optax.sgd(1.0), search())
    (w, _), _ = train(optimizer, batches(), lambda w, batch: 1e9 * squares(w, batch))
    assert_fitted(w)


@pytest.mark.parametrize("ahead", [optax.adam(1.0), optax.sgd(1.0, momentum=0.9)])
def test_a_fit_with_no_noise_does_not_surge_back(ahead):
    data = [np.broadcast_to(x[:1], x.shape) for x in batches()]
    _, (updates, _) = train(optax.chain(ahead, search()), data)
    losses = jax.vmap(squares, (0, None))(updates.cumsum(0), [x[0] for x in data])
    assert losses[200:].max() < 0.02 * losses[0]


def test_an_update_into_nan_is_taken_back():
    def loss(w, batch):
        return jnp.where(w[0, 0] > 1, jnp.nan, -w[0, 0])

    _, (updates, _) = train(optax.chain(optax.sgd(1.0), search()), batches(), loss)
    assert_allclose(np.cumsum(updates[:, 0, 0])[-100:], 1, atol=0.01)


def test_a_batch_of_nan_costs_its_step_and_no_more():
    data, optimizer = batches(200), optax.chain(optax.sgd(1.0), search())
    spoilt = [np.insert(x, [0, 10, 100, 100], np.nan, axis=0) for x in data]
    (w, _), (updates, _) = train(optimizer, spoilt)
    assert_array_equal(updates[np.isnan(spoilt[0][:, 0, 0])], 0)
    assert_array_equal(w, train(optimizer, data)[0][0])


def test_a_step_that_has_shrunk_grows_again():
    first, second = batches(unit=1e-3), batches(unit=-5.0)
    data = [np.concatenate(pair) for pair in zip(first, second, strict=True)]
    (w, _), (_, rates) = train(after_adam(), data)
    assert rates[999] < 0.7 * rates[:999].max() < rates[1000:].max() / 100
    assert_fitted(w, -5.0, within=1e-2)


def test_the_schedule_and_the_cap_hold():
    drop = optax.piecewise_constant_schedule(1.0, {500: 0.1})
    _, (_, rates) = train(after_adam(drop, max_step=0.02), batches())
    assert rates.max() == np.float32(0.02)
    assert_allclose(rates[500] / rates[499], 0.1, rtol=0.05)
    assert rates[500:].mean() < 0.3 * rates[499]


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
def test_bfloat16_does_not_freeze(dtype):
    def loss(w, batch):
        return squares(*jax.tree.map(lambda x: x.astype(jnp.bfloat16), (w, batch)))

    w, optimizer = jnp.full((6, 3), 3, dtype), after_adam(COSINE)
    assert_fitted(train(optimizer, batches(), loss, (w, optimizer.init(w)))[0][0])


def test_it_calls_the_loss_once_with_its_keys_and_aux():
    calls = []

    def loss(w, key):
        calls.append(key)
        return jnp.sum(abs(w - 1j) ** 2), "aux"

    optimizer, w = search(has_aux=True), jnp.ones(2, jnp.complex64)
    state, key = optimizer.init(w), jax.random.key(0)
    for _ in range(3):
        value, grad = jnp.sum(abs(w - 1j) ** 2), 2 * (w - 1j)
        updates, state = optimizer.update(
            -grad, state, w, value=value, grad=grad, value_fn=loss, key=key
        )
        w += updates
    assert calls == [key] * 3
    assert_allclose(state.learning_rate, 1e-5 * 1.3**2, rtol=1e-5)
    assert sum(x.ndim > 0 for x in jax.tree.leaves(state)) == 1


def test_a_checkpoint_in_the_middle_changes_nothing(tmp_path):
    optimizer, data = after_adam(COSINE), batches(100)
    middle, _ = train(optimizer, [x[:50] for x in data])
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", middle)
        checkpointer.wait_until_finished()
        by_orbax = checkpointer.restore(tmp_path / "run", middle)
    by_flax = serialization.from_bytes(middle, serialization.to_bytes(middle))
    whole, _ = train(optimizer, data)
    assert b"jaxls._" not in pickle.dumps(middle)
    for restored in (by_orbax, by_flax, pickle.loads(pickle.dumps(middle))):
        end, _ = train(optimizer, [x[50:] for x in data], start=restored)
        chex.assert_trees_all_equal(end, whole)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="`schedule`=3"):
        search(3.0)
    with pytest.raises(ValueError, match="`max_step`=0"):
        search(max_step=0.0)
    with pytest.raises(TypeError, match="needs `value`, `grad`, `value_fn`"):
        search().update(1.0, search().init(1.0), 1.0)


@pytest.mark.parametrize(
    "link", [search(), jaxls.scale_by_line_search(), jaxls.lbfgs()]
)
@pytest.mark.parametrize("masks_extra", [False, True])
def test_inside_a_mask_the_error_says_to_move_the_search(link, masks_extra):
    params, mask = {"a": jnp.ones(2), "b": jnp.ones(2)}, {"a": True, "b": False}
    optimizer = optax.masked(link, mask, mask_compatible_extra_args=masks_extra)
    given = {"value": 2.0, "grad": params, "value_fn": lambda p: p["a"] @ p["b"]}
    with pytest.raises(ValueError, match="Move the search outside"):
        optimizer.update(params, optimizer.init(params), params, **given)
