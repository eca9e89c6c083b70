"""Loops that change what they minimize, and read a stored value that is out of date."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxls
from tests.optax.programs import bowl, train

OPTIMIZERS = {
    "optax": optax.lbfgs(),
    "upgrade": optax.lbfgs(linesearch=jaxls.scale_by_line_search()),
    "jaxls.lbfgs": jaxls.lbfgs(),
}
both_forms = pytest.mark.parametrize("name", ["upgrade", "jaxls.lbfgs"])
both_precisions = pytest.mark.parametrize("x64", [False, True], ids=["f32", "f64"])
pytestmark = pytest.mark.numerical


@pytest.fixture(autouse=True)
def _as_optax_needs():
    with jax.numpy_dtype_promotion("standard"):
        yield


def program(optimizer, loss, x0, data, kicks):
    """The last parameters. Each update has its own data, and a kick before it."""

    def turn(carry, given):
        (x, state), (data, kick) = carry, given
        fun, x = functools.partial(loss, data=data), x + kick
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=fun
        )
        return (x + updates, state), None

    return jax.lax.scan(turn, (x0, optimizer.init(x0)), (data, kicks))[0][0]


@both_forms
def test_a_penalty_may_rise_or_fall_and_a_parameter_move(name):
    def run(weights, kicks):
        def loss(x, data):
            return (x - 2) ** 2 + data * x**4

        return program(OPTIMIZERS[name], loss, jnp.zeros(()), weights, kicks)

    is_late, kick = np.arange(110) >= 10, 1.0 * (np.arange(110) == 30)
    weights = np.where(is_late, [[10], [1], [1], [1]], [[1.0], [10], [1], [1]])
    with jax.enable_x64(False):
        ends = jax.jit(jax.vmap(run))(weights, np.outer([0, 0, 1, -5], kick))
    assert_allclose(ends, [0.428, 0.835, 0.835, 0.835], atol=1e-3)


def convex(x, data):
    matrix, target, ridge, quartic, height = data
    r = matrix @ x - target
    penalty = ridge * x @ x + quartic * jnp.sum(x**4)
    return height * (jnp.mean(jnp.sqrt(1 + r**2) + 0.1 * r**2) + penalty)


def random_program(rng, size=5, rows=12, updates=200):
    """Data and kicks for each update. All changes come in the first half."""
    draws = [
        lambda: rng.normal(size=(rows, size)) * 10 ** rng.uniform(-0.5, 0.5, size),
        lambda: rng.normal(size=rows) * 3,
        *2 * [lambda: 10 ** rng.uniform(-3, 2)],
        lambda: 10 ** rng.uniform(-2, 2),
    ]
    data = [np.repeat([draw()], updates, axis=0) for draw in draws]
    kicks = np.zeros((updates, size))
    for time in np.sort(rng.integers(1, updates // 2, rng.integers(1, 5))):
        if (kind := rng.integers(len(draws) + 2)) < len(draws):
            data[kind][time:] = draws[kind]()
        else:
            kicks[time] = rng.normal(size=size) * (rng.random(size) < 0.6)
    return rng.normal(size=size), data, kicks


@functools.cache
def random_ends(name, x64):
    """The last objective of each program, at its start and at its end."""
    rng = np.random.default_rng(0)
    programs = [random_program(rng) for _ in range(200)]
    x0, data, kicks = jax.tree.map(lambda *x: np.stack(x), *programs)
    run = functools.partial(program, OPTIMIZERS[name], convex)
    with jax.enable_x64(x64):
        ends = jax.lax.map(lambda given: run(*given), (x0, data, kicks))
    ends = np.asarray(ends, float)
    last = [x[:, -1] for x in data]
    return [np.asarray(jax.vmap(convex)(x, last)) for x in (x0, ends)]


@both_forms
@both_precisions
@pytest.mark.slow
def test_random_programs_make_the_decrease_that_optax_makes(name, x64):
    (start, ours), (_, theirs) = random_ends(name, x64), random_ends("optax", x64)
    is_known = np.isfinite(theirs)  # optax itself may end on NaN.
    assert is_known.mean() > 0.95 and np.all(np.isfinite(ours))
    assert np.all((start - ours >= 0.9999 * (start - theirs))[is_known])


@pytest.mark.parametrize(
    "search", [jaxls.MoreThuente(), jaxls.Backtracking(max_evals=10)], ids=type
)
@pytest.mark.slow
def test_a_search_that_stays_stores_the_true_value_and_gradient(search):
    link, x = jaxls.scale_by_line_search(search), jnp.array([3.0, -1.0])

    def stored(x):
        stale = {"value": -1.0, "grad": jnp.ones(2), "value_fn": bowl}
        updates, state = link.update(-jnp.ones(2), link.init(x), x, **stale)
        return state.value, (updates, state.grad)

    plain = jax.jit(stored)(x)
    differentiated, slope = jax.jit(jax.value_and_grad(stored, has_aux=True))(x)
    for value, (updates, grad) in (plain, differentiated):
        assert_allclose([value, *updates, *grad, *slope], [6.5, 0, 0, 3, -4, 3, -4])


@pytest.mark.parametrize("name", ["upgrade", "jaxls.lbfgs", "zoom"])
@both_precisions
@pytest.mark.slow
def test_sparse_splines_leave_a_start_on_kinks(name, x64):
    zoom = optax.lbfgs(linesearch=jaxls.scale_by_line_search(jaxls.Zoom()))
    i, rng = np.arange(30), np.random.default_rng(0)
    basis = np.maximum(i[:, None] / 29 - np.linspace(0.03, 0.8, 20), 0)

    def loss(p, y, weight):
        squares = jnp.sum((y - p[1] - p[2] * (i / 29) - basis @ p[3:]) ** 2)
        penalty = weight * jnp.sum(jnp.abs(p[3:]))
        return 30 * p[0] + jnp.exp(-2 * p[0]) * squares / 2 + penalty

    def fit(y, weight):
        fun = functools.partial(loss, y=y, weight=weight)
        optimizer = OPTIMIZERS.get(name, zoom)
        return fun(train(optimizer, fun, jnp.zeros(23), 300, "standard")[0])

    ys = np.vstack([np.sin(i**2) ** 4, rng.uniform(size=(39, 30)) ** 2])
    with jax.enable_x64(x64):
        ends = np.array(jax.jit(jax.vmap(fit))(ys, np.r_[20, rng.uniform(2, 40, 39)]))
    # The best straight line has no penalty. It is the first fit's minimum, −14.58.
    squares = np.polyfit(i, ys.T, 1, full=True)[1]
    start, line = np.sum(ys**2, axis=1) / 2, 15 * np.log(squares / 30) + 15
    shares = (start - ends) / (start - line)
    # The one scale of `optax.lbfgs` shrinks at each kink, so it jams short of the
    # minimum with any search. With its own it makes 86% of the decrease at worst.
    # Where the worst of 40 runs jams is up to rounding, and has been as low as 65%.
    assert shares[0] > 0.95 and np.median(shares) > 0.98
    assert shares.min() > (0.95 if name == "jaxls.lbfgs" else 0.5)


def test_restarts_treat_both_signs_of_a_gradient_alike():
    """Every search fails after its one trial, so the restarts go through each guess."""
    optimizer = jaxls.lbfgs(search=jaxls.MoreThuente(max_evals=1, c2=1e-9))

    def end(signs):
        def loss(x):
            return jnp.array([1, 1e-2, 1e-4]) @ (signs * x - 9) ** 2

        return signs * train(optimizer, loss, signs, 6)[0]

    ends = jax.jit(jax.vmap(end))(jnp.array([[1.0, 1, 1], [-1, -1, -1], [1, -1, 1]]))
    assert_allclose(ends[1:], [ends[0]] * 2, rtol=1e-9)
    assert np.all(ends > 1)
