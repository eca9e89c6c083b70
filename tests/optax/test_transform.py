"""What programs written for optax's own searches rely on."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxls
from jaxls import Status
from tests.lines import rosenbrock
from tests.optax.programs import bowl, train, train_lbfgs, update

X = np.array([3.0, -1.0])
GRAD = np.array([3.0, -4.0])
EXACT_STEP = 25 / 73  # g·g / g·Ag on `bowl` from X.
ADAPTER = jaxls.scale_by_line_search()


def test_updates_leave_multiplied_by_the_step():
    updates, state = update(ADAPTER, bowl, X, ADAPTER.init(X))
    assert isinstance(ADAPTER, optax.GradientTransformationExtraArgs)
    assert state.learning_rate == pytest.approx(EXACT_STEP)
    np.testing.assert_allclose(updates, -EXACT_STEP * GRAD)
    chex.assert_trees_all_close(
        (state.value, state.grad), jax.value_and_grad(bowl)(X + updates)
    )
    assert state.info == (2, 0, 0, Status.CONVERGED)


@pytest.mark.parametrize(
    "theirs",
    [
        optax.scale_by_zoom_linesearch(20),
        optax.scale_by_backtracking_linesearch(20, store_grad=True),
    ],
    ids=["zoom", "backtracking"],
)
def test_first_state_has_the_fields_of_optax(theirs):
    expected = optax.lbfgs(linesearch=theirs).init(X)
    found = optax.lbfgs(linesearch=ADAPTER).init(X)
    # `optax.tree.get` raises if a name appears twice.
    names = ["learning_rate", "value", "grad", "count", "params", "updates"]
    for name in [*names, *optax.tree.get(expected, "info")._fields]:
        np.testing.assert_array_equal(
            optax.tree.get(found, name), optax.tree.get(expected, name), err_msg=name
        )
    assert optax.tree.get(found, "status") == Status.RUNNING


def test_takes_the_steps_of_optax_backtracking():
    theirs = optax.scale_by_backtracking_linesearch(
        30, decrease_factor=0.5, increase_factor=2.0, store_grad=True
    )
    ours = jaxls.scale_by_line_search(
        jaxls.Backtracking(max_step=1.0), initial_step=jaxls.initial_step.previous()
    )
    start = jnp.array([-1.2, 1.0])
    runs = [
        train(optax.chain(optax.sgd(1.0), link), rosenbrock, start, 30)[1]
        for link in (ours, theirs)
    ]
    for name in ("learning_rate", "value", "grad", "num_linesearch_steps"):
        np.testing.assert_allclose(*(optax.tree.get(run, name) for run in runs))


def test_complex_parameters_move_as_with_optax_zoom():
    target = jnp.array([1 + 2j, -3j])

    def loss(z):
        squares = jnp.abs(z - target) ** 2
        return squares @ jnp.array([1.0, 7.0]) + jnp.sum(squares**2)

    start = jnp.array([0.5j, 1 + 0j])
    ours, states = train_lbfgs(ADAPTER, loss, start, 25)
    zoom = optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one")
    theirs, their_states = train_lbfgs(zoom, loss, start, 25)
    np.testing.assert_allclose(ours, target, atol=1e-8)
    np.testing.assert_allclose(theirs, target, atol=1e-8)
    # Both store the raw gradient. L-BFGS keeps the parameters before each update.
    for run in (states, their_states):
        moved = optax.tree.get(run, "params")[1]
        np.testing.assert_allclose(
            optax.tree.get(run, "grad")[0], jax.grad(loss)(moved)
        )


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "dtypes",
    [["float16"], ["bfloat16"], ["float32"], ["float16", "bfloat16", "float32"]],
    ids="-".join,
)
@pytest.mark.slow
def test_leaves_and_state_keep_their_types(dtypes, x64):
    def loss(params):
        return sum(bowl(leaf.astype(dtypes[-1]) - 1) for leaf in params)

    with jax.enable_x64(x64):
        params = [jnp.asarray(X, dtype) for dtype in dtypes]
        opt = optax.chain(optax.scale(-1), ADAPTER)
        end, _ = train(opt, loss, params, 15)
        state = ADAPTER.init(params)
        new = jax.make_jaxpr(lambda: update(ADAPTER, loss, params, state))().out_avals
        assert new == [jax.typeof(x) for x in jax.tree.leaves((params, state))]
    chex.assert_trees_all_equal_dtypes(end, params)
    np.testing.assert_allclose(np.array(end, float), 1, atol=0.02)


def test_value_dtype_suits_a_loss_wider_than_its_parameters():
    link = jaxls.scale_by_line_search(value_dtype=jnp.float32)
    end, states = train(
        optax.chain(optax.scale(-1), link),
        lambda x: bowl(x.astype(jnp.float32) - 1),
        jnp.asarray(X, jnp.bfloat16),
        15,
    )
    assert optax.tree.get(states, "value").dtype == jnp.float32
    np.testing.assert_allclose(np.array(end, float), 1, atol=0.02)


def test_python_floats_are_parameters():
    params = {"a": 3.0}
    updates, _ = update(
        ADAPTER, lambda p: p["a"] ** 2 / 2, params, ADAPTER.init(params)
    )
    assert updates == {"a": -3}


def test_first_state_can_be_donated():
    leaves = jax.tree.leaves(ADAPTER.init(X))
    assert len({leaf.unsafe_buffer_pointer() for leaf in leaves}) == len(leaves)


def _scaled(x, scale=1.0):
    return scale * bowl(x)


@pytest.mark.parametrize(
    "value_fn",
    [
        _scaled,
        lambda x, **kwargs: _scaled(x, kwargs["scale"]),
        jax.jit(functools.partial(lambda _, x, *, scale: _scaled(x, scale), None)),
    ],
    ids=["named", "kwargs", "wrapped"],
)
def test_extra_arguments_reach_value_fn_if_it_takes_them(value_fn):
    link = jaxls.scale_by_line_search(jaxls.Backtracking())
    known = {"value": 2 * bowl(X), "grad": 2 * GRAD, "value_fn": value_fn}
    for_others = {"obj_fn": bowl, "x": "not for the first parameter"}
    with pytest.warns(UserWarning, match="does not take .*`x`") as warnings:
        updates, state = link.update(
            -GRAD, link.init(X), X, **known, scale=2.0, **for_others
        )
    assert "scale" not in str(warnings[0].message)
    assert warnings[0].filename == __file__
    assert state.value == pytest.approx(2 * bowl(X + updates))
    assert state.value < known["value"]


def test_has_aux_drops_the_aux():
    link = jaxls.scale_by_line_search(has_aux=True)
    _, state = link.update(
        -GRAD,
        link.init(X),
        X,
        value=bowl(X),
        grad=GRAD,
        value_fn=lambda x: (bowl(x), {"x": x, "label": "not an array"}),
    )
    assert state.learning_rate == pytest.approx(EXACT_STEP)


@pytest.mark.parametrize(
    ("direction", "status"),
    [
        (GRAD, Status.NOT_DESCENT),
        (0 * GRAD, Status.NOT_DESCENT),
        (np.array([np.nan, 1.0]), Status.NON_FINITE),
    ],
    ids=["uphill", "zero", "nan"],
)
def test_a_bad_direction_costs_one_update(direction, status):
    updates, state = update(ADAPTER, bowl, X, ADAPTER.init(X), direction)
    np.testing.assert_array_equal(updates, 0)
    assert (state.learning_rate, state.info.status) == (0, status)
    chex.assert_trees_all_equal((state.value, state.grad), (bowl(X), GRAD))
    chex.assert_tree_all_finite(state)

    _, state = update(ADAPTER, bowl, X, state)
    assert state.learning_rate == pytest.approx(EXACT_STEP)


def test_errors_measure_a_failure():
    def short_search(max_step):
        link = jaxls.scale_by_line_search(jaxls.MoreThuente(max_step=max_step))
        return update(link, bowl, X, link.init(X))[1].info

    # φ′(t) = −25 + 73·t
    info = short_search(0.01)
    assert (info.status, info.decrease_error) == (Status.AT_MAX_STEP, 0)
    assert info.curvature_error == pytest.approx(25 - 0.73 - 0.9 * 25)
    assert update(ADAPTER, bowl, X, ADAPTER.init(X), GRAD)[1].info.decrease_error > 0


@pytest.mark.parametrize("name", ["params", "value", "grad", "value_fn"])
def test_a_missing_argument_is_named(name):
    given = {"params": X, "value": bowl(X), "grad": GRAD, "value_fn": bowl}
    del given[name]
    with pytest.raises(TypeError, match=f"needs `{name}`"):
        ADAPTER.update(-GRAD, ADAPTER.init(X), **given)


@pytest.mark.parametrize(
    ("wrong", "error", "message"),
    [
        ({"updates": {"x": GRAD}}, ValueError, "`updates` must have the tree"),
        ({"grad": GRAD[:1]}, ValueError, "`grad` has shape"),
        ({"params": np.array([3, 1])}, TypeError, "`params` has dtype int"),
        ({"value": X}, TypeError, "`value` must be a real scalar"),
        ({"value_fn": 1.0, "batch": X}, TypeError, "`value_fn` must be a function"),
        ({"value_fn": lambda x: x}, TypeError, "`value_fn` must return a real"),
        ({"value_fn": lambda x: (bowl(x), x)}, TypeError, "has_aux=True"),
        ({"value_fn": lambda x, batch: bowl(x)}, TypeError, "batch"),
        ({"state": optax.EmptyState()}, TypeError, "`state` must"),
    ],
)
def test_a_wrong_argument_is_named(wrong, error, message):
    given = {"updates": -GRAD, "state": ADAPTER.init(X), "params": X}
    given |= {"value": bowl(X), "grad": GRAD, "value_fn": bowl}
    with pytest.raises(error, match=message):
        ADAPTER.update(**given | wrong)


@pytest.mark.parametrize(
    ("wrong", "error", "message"),
    [
        ({"search": jaxls.Zoom}, TypeError, "`search` must be an instance"),
        ({"search": 20}, TypeError, "`search` must be an instance"),
        ({"initial_step": 0.0}, ValueError, "0 < initial_step"),
        ({"initial_step": "keep"}, TypeError, "initial_step"),
        ({"initial_step": np.ones(2)}, TypeError, "`initial_step` must be a real"),
        ({"initial_step": jaxls.initial_step.previous}, TypeError, "Call the rule"),
        ({"value_dtype": int}, TypeError, "`value_dtype`"),
    ],
)
def test_a_wrong_setting_is_named(wrong, error, message):
    with pytest.raises(error, match=message):
        jaxls.scale_by_line_search(**wrong)
