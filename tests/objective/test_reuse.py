"""Stored code is reused only where it is right, and then it is reused."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import nn
from jax.numpy import linalg
from jax.scipy import special
from numpy.testing import assert_allclose

import jaxls
from jaxls._objective import effort, store, tracing
from tests.objective import entries
from tests.objective.test_changes import with_reverse_slope, with_slope

X = np.array([0.3, 0.6])


@pytest.fixture(autouse=True)
def _empty_store(monkeypatch):
    monkeypatch.setattr(store, "_ENTRIES", type(store._ENTRIES)())


def derivatives(objective, *, x):
    return objective.evaluate(x).grad, objective.hessian(x)(jnp.ones_like(x))


def gradient(objective, *, x):
    return objective.evaluate(x).grad


def stored(run, fun, x=X):
    x = jnp.asarray(x)
    objective = tracing.trace(tracing.Function(fun, "fun"), x)
    return store.call(run, objective, x, num_derivatives=1 + (run is derivatives), x=x)


def matrix(x):
    return jnp.diag(x * np.array([10, 1])) + 0.1 * x[0]


def arrays(*values):
    return [np.array(value) for value in values]


MASKS = arrays([True, True], [True, False])
# Each is a function of x and of an argument that is not differentiated, with two values
# for that. NumPy arrays among these are passed as JAX arrays.
SWEEP = {
    "polygamma": (lambda x, n: special.polygamma(n, x), arrays(1, 2)),
    "zeta": (lambda x, s: special.zeta(s, x), arrays(2.0, 3.0)),
    "gammainc": (lambda x, a: special.gammainc(a, x), arrays(2.0, 3.0)),
    "betainc": (lambda x, a: special.betainc(a, 2.0, x), arrays(2.0, 3.0)),
    "multigammaln": (lambda x, d: special.multigammaln(x + 2, d), [1, 2]),
    "log_ndtr": (lambda x, a: special.log_ndtr(a * x), arrays(-2.0, 3.0)),
    "xlogy": (lambda x, a: special.xlogy(a, x), arrays(0.0, 3.0)),
    "xlog1py": (lambda x, a: special.xlog1py(a, x), arrays(0.0, 3.0)),
    "logit": (lambda x, a: special.logit(a * x), arrays(1.0, 0.5)),
    "logsumexp": (lambda x, mask: special.logsumexp(x, where=mask), MASKS),
    "pinv": (lambda x, r: linalg.pinv(matrix(x), rtol=r), arrays(1e-9, 0.5)),
    "pinv, float": (lambda x, r: linalg.pinv(matrix(x), rtol=r), [1e-9, 0.5]),
    "lstsq": (lambda x, r: linalg.lstsq(matrix(x), x, r)[0], arrays(1e-9, 0.5)),
    "solve": (lambda x, b: linalg.solve(matrix(x), b), arrays([1.0, 2], [3.0, 1])),
    "det": (lambda x, a: linalg.det(a * matrix(x)), arrays(1.0, 2.0)),
    "slogdet": (lambda x, a: linalg.slogdet(a + matrix(x))[1], arrays(1.0, 2.0)),
    "matrix_power": (lambda x, n: linalg.matrix_power(matrix(x), n), [2, -1]),
    "norm": (lambda x, p: linalg.norm(x, p), [1.5, 2.5]),
    "relu": (lambda x, a: nn.relu(x - a), arrays(0.1, 0.4)),
    "relu6": (lambda x, a: nn.relu6(a * x), arrays(1.0, 15.0)),
    "softplus": (lambda x, a: nn.softplus(a * x), arrays(1.0, 2.0)),
    "leaky_relu": (lambda x, a: nn.leaky_relu(-x, a), arrays(0.1, 0.2)),
    "elu": (lambda x, a: nn.elu(-x, a), arrays(1.0, 2.0)),
    "gelu": (lambda x, is_rough: nn.gelu(x, is_rough), [True, False]),
    "softmax": (lambda x, mask: nn.softmax(x, where=mask), MASKS),
}
QUICK_SWEEP = ("pinv", "relu", "xlogy")


@pytest.mark.parametrize(
    "name",
    [n if n in QUICK_SWEEP else pytest.param(n, marks=pytest.mark.slow) for n in SWEEP],
)
def test_the_rules_of_jax_see_each_argument(name):
    function, values = SWEEP[name]

    def loss(x, data, value):
        return jnp.sum(jnp.sin(function(x * data, value)))

    def expected(value):
        def slope(x, data):
            return jax.grad(loss)(x, data, value)

        def both(x):
            grad, linear = jax.linearize(slope, x, 1.0)
            return grad, linear(jnp.ones(2), 0.0), linear(jnp.zeros(2), 1.0)

        return jax.jit(both)(X)

    def found(value):
        def slope(data):
            return stored(gradient, lambda x: loss(x, data, value))

        by_data = jax.jvp(slope, (1.0,), (1.0,))[1]
        return *stored(derivatives, lambda x: loss(x, 1.0, value)), by_data

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        values = [jnp.array(v) if isinstance(v, np.ndarray) else v for v in values]
        right = [np.array(expected(value)) for value in values]
        assert not np.allclose(*right, rtol=1e-7, atol=0)
        for value, answer in zip(values, right, strict=True):
            assert_allclose(found(value), answer, 1e-9, 1e-12, equal_nan=False)


def test_a_rule_of_jax_that_closes_over_an_order():
    # JAX itself cannot compile the second derivative of this one.
    for order in (2, 3):
        n = jnp.array(order)
        found = stored(gradient, lambda x, n=n: special.expn(n, x), 0.5)
        assert_allclose(found, -scipy.special.expn(order - 1, 0.5), rtol=1e-9)


def test_a_package_whose_name_starts_with_jax():
    source = (
        "import jax\n"
        "def scaled(slope):\n"
        "    fun = jax.custom_jvp(lambda x: x)\n"
        "    fun.defjvp(lambda x, dx: (x[0], slope * dx[0]))\n"
        "    return fun\n"
    )
    # The code is said to lie beside JAX, as that of an installed package does.
    path, scope = jax.__path__[0] + "_cosmo/scipy/rules.py", {}
    exec(compile(source, path, "exec"), scope)
    for slope in (2.0, 3.0):
        assert_allclose(stored(gradient, scope["scaled"](slope), 1.0), slope)


TRANSFORMS = {
    "plain": lambda f: f,
    "vmap": lambda f: lambda a: jax.vmap(f)(np.full(2, a))[1],
    "grad": jax.grad,
    "vmap of grad": lambda f: lambda a: jax.vmap(jax.grad(f))(np.full(2, a))[1],
    "third derivative": lambda f: jax.grad(jax.jacfwd(jax.grad(f))),
}


def cubed(slope):
    """A function whose derivatives show `slope` only from the fourth on."""
    fun = with_slope(lambda x: x, slope)
    for _ in range(3):
        inner, fun = fun, jax.custom_jvp(jnp.sin)
        fun.defjvps(lambda dx, y, x, inner=inner: inner(x) * dx)
    return fun


RULES = {
    "relu": lambda c: lambda x: nn.relu(c * x) ** 5 + nn.softplus(c * x),
    "custom_jvp": lambda c: lambda x: with_slope(jnp.sin, c)(x) ** 5,
    "deep rule": cubed,
    "checkpoint": lambda c: jax.checkpoint(lambda x: nn.softplus(c * x)),
    "cg": lambda c: lambda x: jax.scipy.sparse.linalg.cg(lambda v: c * x * v, 1.0)[0],
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("name", RULES)
@pytest.mark.slow
def test_a_rule_compiles_once_under_a_transformation(name, transform, compilations):
    for number in (2.0, 3.0):
        fun = RULES[name](number)
        compilations.clear()
        found = TRANSFORMS[transform](
            lambda a, fun=fun: stored(gradient, lambda x: fun(a * x), 1.0)
        )(0.5)
        assert bool(compilations) == (number == 2)
        if name == "cg":  # JAX's own high derivatives of it can be wrong.
            fun = functools.partial(lambda c, x: 1 / (c * x), number)
        right = TRANSFORMS[transform](
            lambda a, fun=fun: jax.grad(lambda x: fun(a * x))(1.0)
        )
        assert_allclose(found, jax.jit(lambda right=right: right(0.5))(), rtol=1e-9)


def test_a_reverse_rule_compiles_once_under_vmap(compilations):
    for slope in (2.0, 3.0):
        fun = with_reverse_slope(slope)
        compilations.clear()
        found = jax.vmap(lambda x, fun=fun: stored(gradient, fun, x))(X)
        assert slope == 2 or not compilations
        assert_allclose(found, slope)


def test_a_rule_for_vmap_is_seen():
    for factor in (2.0, 3.0):
        weight = jax.custom_batching.custom_vmap(lambda a: a)
        weight.def_vmap(lambda size, batched, a, factor=factor: (factor * a, True))
        found = jax.vmap(lambda a, w=weight: stored(gradient, lambda x: x * w(a), 1.0))
        assert_allclose(found(X), factor * X)


def test_a_derivative_beyond_the_copied_rules_goes_to_a_plain_jit():
    def fourth(objective, *, x):
        return jax.grad(jax.grad(jax.grad(lambda x: gradient(objective, x=x))))(x)

    assert_allclose([stored(fourth, cubed(c), 1.0) for c in (2.0, 3.0)], [2, 3])


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["vmap", "grad"])
def test_a_fit_with_relu_and_softplus_compiles_once(transform, compilations):
    def fit(centre):
        def loss(x):
            return nn.relu(x - centre + 9) ** 2 / 36 + nn.softplus(centre - x)

        return jaxls.minimize(loss, 0.0, "steepest", search=entries.EXACT).params

    first = TRANSFORMS[transform](fit)(2.0)
    compilations.clear()
    second = TRANSFORMS[transform](fit)(3.0)
    assert not compilations
    if transform == "vmap":  # The minimum moves as the centre does.
        assert_allclose(second - first, 1, atol=1e-5)
    else:
        assert_allclose([first, second], 1, atol=1e-5)


def aligned(size):
    """An array that JAX reads in place."""
    memory = np.ones(size + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][:size]


def sorted_mean(data):
    """Its gradient is the mean, and takes long enough to run in the background."""
    return lambda x: jnp.mean(jnp.sort(x * data))


def test_numpy_memory_may_be_overwritten_after_a_mapped_fit():
    data = aligned(2**18)

    def fit(scale):
        return entries.minimize(lambda x: scale * jnp.mean((x - data) ** 2))[0]

    found = []
    for centre in (2.0, 3.0, 4.0, 2.5):
        data.fill(centre)
        found.append(jax.vmap(fit)(np.ones(8)))
        data.fill(0)
    assert_allclose(np.array(found)[:, 0], [2, 3, 4, 2.5])


def test_mapped_numpy_memory_may_be_overwritten():
    data = aligned(2**18).reshape(2, -1)
    for centre in (2.0, 3.0, 4.0):
        data.fill(centre)
        found = jax.vmap(lambda row: stored(gradient, sorted_mean(row), 1.0))(data)
        data.fill(0)
        assert_allclose(found, centre)


def test_numpy_memory_may_be_overwritten_before_the_backward_pass():
    data = aligned(2**10)
    _, pull_back = jax.vjp(
        lambda a: stored(gradient, lambda x: jnp.mean(a * x * data), 1.0), 1.0
    )
    data.fill(0)
    assert_allclose(pull_back(1.0), [1])


@pytest.fixture
def options(monkeypatch):
    """A list that grows with the compiler's options for each stored program."""
    found, jit = [], jax.jit

    def spy(fun, **settings):
        if "compiler_options" in settings:
            found.append(settings["compiler_options"])
        return jit(fun, **settings)

    monkeypatch.setattr(jax, "jit", spy)
    return found


def test_a_large_fit_after_a_small_one_is_optimized(options):
    for rows in (50, 500_000, 5_000, 50):
        data = np.ones(rows)
        stored(gradient, lambda x, data=data: jnp.sum((x - data) ** 2), 1.0)
    assert list(map(id, options)) == list(map(id, [effort.QUICK, None, effort.BRISK]))


@pytest.mark.parametrize(
    ("fun", "size", "expected"),
    [
        (lambda x: jnp.sum(x**2), 100, None),
        (lambda x: jax.lax.fori_loop(0, 9, lambda _, y: y * x[0], 1.0), 1, None),
        (lambda x: jnp.sum(jnp.sin(x[0] * jnp.ones((50, 50)))), 1, effort.BRISK),
    ],
    ids=["parameters", "loop", "made inside"],
)
def test_other_work_is_optimized(fun, size, expected, options):
    stored(gradient, fun, np.ones(size))
    assert options[0] is expected


@pytest.mark.parametrize("is_mapped", [False, True])
def test_the_store_holds_64_executables_whatever_their_shapes(is_mapped, compilations):
    def compiles(size):
        def run(data):
            return stored(gradient, lambda x: x * jnp.sum(data), 1.0)

        compilations.clear()
        (jax.vmap(run) if is_mapped else run)(np.ones(size))
        return any("jaxls" in event["fun_name"] for event in compilations)

    assert compiles(2)
    first = weakref.ref(next(iter(store._ENTRIES.values())).run)
    assert all(compiles(size) for size in range(3, 82))
    gc.collect()
    assert first() is None
    assert [compiles(size) for size in (18, 17)] == [False, True]


@pytest.mark.slow
def test_a_fit_of_a_fit_compiles_once(compilations):
    def tuned(held_out):
        """A ridge fit of the mean of (1, 3) is 4 / (2 + penalty)."""

        def validation(log_penalty):
            def ridge(w):
                return (
                    jnp.sum((w - np.array([1, 3.0])) ** 2) + jnp.exp(log_penalty) * w**2
                )

            return (jaxls.minimize(ridge, 0.0).params - held_out) ** 2

        return np.exp(jaxls.minimize(validation, 0.5).params)

    assert_allclose(tuned(1.0), 2, rtol=1e-4)
    compilations.clear()
    assert_allclose(tuned(0.5), 6, rtol=1e-4)
    assert not compilations


def test_a_branch_on_a_jax_array_in_args():
    def fun(x, is_far):
        return (x - (3 if is_far else 2)) ** 2

    found = [entries.scalar_search(fun, jnp.array(flag))[0] for flag in (False, True)]
    assert_allclose(found, [2, 3])


def test_a_branch_on_what_is_computed_from_a_jax_array_is_refused_as_in_jit():
    with pytest.raises(jax.errors.TracerBoolConversionError):
        entries.scalar_search(lambda x, a: x if a > 0 else -x, jnp.ones(()))
