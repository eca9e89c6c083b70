"""`jaxls.lbfgs` takes the keywords and the habits of `optax.lbfgs`."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from tests.methods.problems import rosenbrock
from tests.optax.programs import bowl, train

X0 = np.array([3.0, 1.0])
# It takes its first trial wherever that lowers the objective.
FULL_STEP = jaxls.scale_by_line_search(jaxls.Backtracking())


@pytest.fixture(autouse=True)
def _as_optax_needs():
    with jax.numpy_dtype_promotion("standard"):
        yield


def reached(optimizer, steps):
    return train(optimizer, bowl, X0, steps, promotion="standard")[0]


@pytest.mark.parametrize("rate", [0.1, optax.linear_schedule(0.1, 0.2, 3)])
@pytest.mark.slow
def test_a_learning_rate_scales_the_direction_of_an_unscaled_first_matrix(rate):
    options = {"learning_rate": rate, "scale_init_precond": False}
    found, expected = (
        reached(lbfgs(linesearch=FULL_STEP, **options), 2)
        for lbfgs in (jaxls.lbfgs, optax.lbfgs)
    )
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"learning_rate": 0.01},
        {"learning_rate": 30.0, "memory_size": 5},
        {"scale_init_precond": False},
        {"linesearch": jaxls.scale_by_line_search(jaxls.HagerZhang())},
    ],
    ids=lambda options: ", ".join(options),
)
@pytest.mark.slow
def test_it_converges_with_each_keyword(options):
    params, _ = train(jaxls.lbfgs(**options), rosenbrock, np.zeros(4), 100)
    assert_allclose(params, 1, atol=1e-5)


@pytest.mark.parametrize(
    "linesearch",
    [
        None,
        optax.scale_by_zoom_linesearch(10),
        optax.scale_by_backtracking_linesearch(10, store_grad=True),
    ],
    ids=["none", "zoom", "backtracking"],
)
def test_with_a_search_from_optax_or_none_it_takes_the_steps_of_optax(linesearch):
    def two_updates(lbfgs):
        optimizer = lbfgs(learning_rate=0.5, memory_size=3, linesearch=linesearch)

        def turn(carry, _):
            x, state = carry
            known = {"value": bowl(x), "grad": jax.grad(bowl)(x), "value_fn": bowl}
            updates, state = optimizer.update(known["grad"], state, x, **known)
            return (x + updates, state), None

        return jax.lax.scan(turn, (X0, optimizer.init(X0)), length=2)[0]

    chex.assert_trees_all_equal(two_updates(jaxls.lbfgs), two_updates(optax.lbfgs))


def program(optimizer, is_cached):
    """Rosenbrock's values from zeros(4), with a mask and a clip after each update."""

    def run(mask, low, high):
        def turn(carry, _):
            x, state = carry
            if is_cached:
                value, grad = optax.value_and_grad_from_state(rosenbrock)(
                    x, state=state
                )
            else:
                value, grad = jax.value_and_grad(rosenbrock)(x)
            updates, state = optimizer.update(
                grad * mask,
                state,
                x,
                value=value,
                grad=grad * mask,
                value_fn=rosenbrock,
            )
            x = jnp.clip(x + updates, low, high)
            return (x, state), x

        x0 = jnp.zeros(4)
        return jax.lax.scan(turn, (x0, optimizer.init(x0)), length=100)[1]

    return jax.jit(run)


@pytest.mark.numerical
@pytest.mark.parametrize("is_cached", [False, True], ids=["fresh", "from_state"])
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.slow
def test_a_masked_gradient_and_parameters_clipped_between_updates(is_cached, x64):
    with jax.enable_x64(x64):
        run = program(jaxls.lbfgs(), is_cached)
        masked = run(np.array([1.0, 1, 1, 0]), -np.inf, np.inf)
        clipped = run(np.ones(4), -1.0, 0.5)
    assert_array_equal(masked[:, 3], 0)
    assert_allclose(jax.grad(rosenbrock)(masked[-1])[:3], 0, atol=1e-2)
    assert rosenbrock(clipped[-1]) < 1.75  # The least within those limits is 1.668.


@pytest.mark.parametrize("name", ["info", "value", "grad", "learning_rate"])
def test_a_name_finds_what_a_program_for_optax_reads_by_position(name):
    theirs, ours = optax.lbfgs().init(X0), jaxls.lbfgs().init(X0)
    assert optax.tree.get(theirs, name) is getattr(theirs[2], name)
    assert optax.tree.get(ours, name) is getattr(ours.search, name)
    assert not hasattr(ours[2], name)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"memory_size": optax.constant_schedule(1)}, TypeError, "learning_rate="),
        ({"linesearch": jaxls.Zoom()}, TypeError, "as `search`"),
        ({"linesearch": FULL_STEP, "search": jaxls.Zoom()}, ValueError, "replaces"),
        ({"linesearch": None, "bounds": (0, 1)}, ValueError, "`bounds` need"),
    ],
)
def test_keywords_that_do_not_go_together_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jaxls.lbfgs(**options)


@pytest.mark.parametrize(
    ("theirs", "search", "direction", "step"),
    [
        ({"slope_rtol": 0}, jaxls.Backtracking(c1=1e-30), -1.9999, 1.0),
        ({"curv_rtol": np.inf}, jaxls.Backtracking(interpolate=True), -0.01, 1.0),
        (
            {"increase_factor": np.inf, "max_learning_rate": 8.0},
            jaxls.Backtracking(),
            -0.01,
            8.0,
        ),
    ],
)
def test_each_condition_that_optax_can_switch_off(theirs, search, direction, step):
    make = optax.scale_by_backtracking_linesearch
    make = optax.scale_by_zoom_linesearch if "curv_rtol" in theirs else make
    ours = jaxls.scale_by_line_search(search, initial_step=step)
    x = jnp.array(1.0)
    known = {"value": x**2, "grad": 2 * x, "value_fn": lambda x: x**2}
    for link in (make(20, **theirs), ours):
        with jax.numpy_dtype_promotion("standard"):
            _, state = link.update(jnp.array(direction), link.init(x), x, **known)
        assert optax.tree.get(state, "learning_rate") == step
