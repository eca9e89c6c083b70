"""Each method against its mathematics."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls import hessian
from jaxls.methods import BFGS, LBFGS, ConjugateGradient, Newton
from tests.family import CLASSES
from tests.methods.problems import NAMES, rosenbrock, solve

SIZE = 6
FORMULAS = ["polak-ribiere", "fletcher-reeves", "hager-zhang"]


@pytest.fixture(scope="module")
def quadratic():
    """A convex quadratic, and its minimizer."""
    rng = np.random.default_rng(0)
    basis, _ = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))
    a, b = basis * np.geomspace(1, 50, SIZE) @ basis.T, rng.normal(size=SIZE)
    return lambda x: x @ (a @ x) / 2 - b @ x, np.linalg.solve(a, b)


@pytest.mark.parametrize(
    ("method", "most"), [("newton", 30), ("bfgs", 60), ("lbfgs", 60), ("cg", 200)]
)
def test_steps_on_rosenbrock(method, most):
    result = solve("rosenbrock", [-1.2, 1], method)
    assert result.success and result.num_steps <= most


def test_newton_takes_the_known_steps():
    result = jaxls.minimize(rosenbrock, jnp.zeros(2), "newton", gtol=1e-8)
    assert (result.success, result.num_steps, result.num_evals) == (True, 14, 17)


@pytest.mark.parametrize(
    "modification",
    [
        hessian.shift_eigenvalues,
        hessian.modified_cholesky,
        hessian.modified_ldl,
        functools.partial(hessian.clip_eigenvalues, delta=1e-2),
    ],
)
@pytest.mark.slow
def test_newton_leaves_a_saddle_with_any_modification(modification):
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2)

    method = Newton(modification=modification)
    result = jax.jit(lambda m: jaxls.minimize(wells, jnp.array([0.1, -0.2]), m))(method)
    assert result.success and result.num_steps < 15
    assert_allclose(abs(result.params), 1, atol=1e-6)


@pytest.mark.parametrize(
    "method", [*(ConjugateGradient(formula=f) for f in FORMULAS), BFGS()], ids=repr
)
@pytest.mark.slow
def test_exact_searches_end_a_quadratic_in_n_steps(method, quadratic):
    fun, answer = quadratic
    exact = jaxls.Bisection(tol=1e-13)
    result = jaxls.minimize(fun, jnp.zeros(SIZE), method, search=exact, gtol=1e-8)
    assert result.success and result.num_steps == SIZE
    assert_allclose(result.params, answer, atol=1e-8)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.slow
def test_conjugate_gradients_follow_their_formula(formula):
    def fun(x):
        return jnp.sum(jnp.cosh(x * jnp.arange(1.0, 4)))

    x0, step = np.array([1.0, 0.7, -0.4]), 0.02
    g0 = jax.grad(fun)(x0)
    g1 = jax.grad(fun)(x0 - step * g0)
    d, y = -g0, g1 - g0
    beta = {
        "polak-ribiere": max(0, g1 @ y / (g0 @ g0)),
        "fletcher-reeves": g1 @ g1 / (g0 @ g0),
        "hager-zhang": (y - 2 * d * (y @ y) / (d @ y)) @ g1 / (d @ y),
    }[formula]

    def two_steps(restart):
        method = ConjugateGradient(formula=formula, restart=restart)
        settings = {"search": jaxls.Backtracking(), "initial_step": step}
        return jaxls.minimize(fun, x0, method, max_steps=2, **settings).params

    free, restarted = jax.vmap(two_steps)(jnp.array([np.inf, 0.01]))
    assert_allclose(free, x0 - step * g0 + step * (beta * d - g1))
    assert_allclose(restarted, x0 - step * g0 - step * g1)


def test_steepest_descent_warm_starts():
    """On a sphere of any scale, the second search's first trial is exact."""

    def run(scale):
        def fun(x):
            return scale * jnp.sum(x**2)

        return jaxls.minimize(fun, jnp.ones(3), "steepest", gtol=1e-9 * scale)

    result = jax.vmap(run)(jnp.array([1e-8, 1, 1e8]))
    assert np.all(result.success) and np.all(result.num_evals == 3)


def test_lbfgs_learns_the_scale_of_each_parameter():
    scales = np.geomspace(1, 1e8, 500)
    result = jaxls.minimize(lambda x: scales @ x**2, jnp.ones(500))
    assert result.success and result.num_evals < 200


@pytest.mark.parametrize("memory_size", [1, 3])
@pytest.mark.slow
def test_lbfgs_works_with_little_memory(memory_size):
    method = LBFGS(memory_size=memory_size)
    result = jaxls.minimize(rosenbrock, jnp.zeros(8), method)
    assert result.success
    assert_allclose(result.params, 1, atol=1e-5)


# Each search meets two methods, and each method that searches at least one.
PAIRS = [(NAMES[(i + k) % 7], cls) for i, cls in enumerate(CLASSES) for k in (0, 2)]


@pytest.mark.parametrize(("method", "cls"), PAIRS)
@pytest.mark.slow
def test_any_method_takes_any_search(method, cls):
    def wells(x):  # Not convex at the start, where Armijo steps have s·y < 0.
        return jnp.sum(1 - jnp.cos(x / 4)) + (x[0] - x[1]) ** 2 / 50

    result = jaxls.minimize(wells, jnp.array([11.0, 10]), method, search=cls())
    assert result.success and result.num_steps < 60
    assert_allclose(np.cos(result.params / 4), 1, atol=1e-8)


def test_a_failed_search_is_followed_by_steepest_descent():
    search = jaxls.MoreThuente(max_evals=1, c2=1e-9)

    def after(steps):
        x0 = jnp.array([-1.2, 1])
        options = {"search": search, "initial_step": 1e-4, "max_steps": steps}
        return jaxls.minimize(rosenbrock, x0, "lbfgs", **options)

    first, second = after(1), after(2)
    assert_allclose(second.params, first.params - 1e-4 * first.grad)


def test_float32_fits_parameters_of_very_different_sizes():
    """Steps that the rate allows are too short to change the amplitude at all."""
    t = np.linspace(77, 760, 14, dtype="float32")
    y = 240 * (1 - np.exp(-5.5e-4 * t))

    def loss(p):
        return jnp.sum((p[0] * (1 - jnp.exp(-p[1] * t)) - y) ** 2)

    result = jaxls.minimize(loss, jnp.array([500, 1e-4], "float32"))
    assert_allclose(result.params, [240, 5.5e-4], rtol=1e-2)


def test_lbfgs_applies_the_bfgs_updates_of_its_pairs():
    """After the ring has wrapped, against the textbook's product of dense matrices."""
    optimizer, x = jaxls.lbfgs(3), jnp.linspace(-1, 2, 7)
    state = optimizer.init(x)

    @jax.jit
    def step(x, state):
        value, grad = jax.value_and_grad(rosenbrock)(x)
        given = {"value": value, "grad": grad, "value_fn": rosenbrock}
        return grad, *optimizer.update(grad, state, x, **given)

    for count in range(20):
        memory = jax.device_get(state.course.memory)
        h = np.diag(memory.diagonal)
        for k in range(max(count - 3, 0), count):
            s, y = memory.s[k % 3], memory.y[k % 3]
            v = np.eye(7) - np.outer(s, y) / (s @ y)
            h = v @ h @ v.T + np.outer(s, s) / (s @ y)
        grad, updates, state = step(x, state)
        if count:
            direction = updates / state.search.learning_rate
            assert_allclose(direction, -h @ grad, rtol=1e-7)
        x += updates


def test_a_search_without_slopes_backs_off_an_infinite_gradient():
    def fun(x):  # The first trial is 0: lower than the start, and infinitely steep.
        return 2 * x - jnp.sqrt(x)

    result = jaxls.minimize(fun, 1.0, search=jaxls.Backtracking())
    assert result.success
    assert_allclose(result.params, 1 / 16, rtol=1e-5)


def test_the_allowance_for_noise_never_leads_above_the_start():
    @jax.custom_jvp
    def misleading(x):
        return 1e5 + jnp.cos(x)

    misleading.defjvp(lambda x, dx: (misleading(*x), jnp.sin(*x) * dx[0]))
    result = jaxls.minimize(misleading, jnp.float32(1))
    assert not result.success and result.value <= misleading(jnp.float32(1))
