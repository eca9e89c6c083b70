"""The arguments of `least_squares`, its derivatives, and problems of every shape."""

import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls import MinimizeStatus as Status
from tests.least_squares.models import START, T, Y, by_scipy, decay


def test_pytrees_complex_numbers_and_aux():
    z = np.exp(1j * T)

    def fun(p, target):
        gain = p["gain"] * z - target * z
        return {"gain": gain, "pair": (p["offset"] - 2, p["offset"] - 4)}, p[
            "offset"
        ] * 2

    start = {"gain": 1 + 0j, "offset": np.zeros(2)}
    mask = {"gain": T < 5, "pair": True}
    options = {"has_aux": True, "mask": mask, "covariance": True, "diagnostics": True}
    fit = jaxls.least_squares(fun, start, (2 - 3j,), **options)
    assert fit.success and fit.num_restarts == 0
    assert_allclose([fit.params["gain"], fit.value, *fit.aux], [2 - 3j, 2, 6, 6])
    assert_allclose(fit.residuals["pair"], [[1, 1], [-1, -1]])
    assert_allclose(fit.std_errors["gain"], (1 + 1j) * np.sqrt(4 / (64 - 4) / 30))


@pytest.mark.slow
def test_budgets_history_and_a_given_gtol():
    fit = jaxls.least_squares(decay, START, max_steps=2, history=True)
    assert (fit.status, fit.num_steps) == (Status.MAX_STEPS, 2)
    assert_allclose(fit.history.value[-1], np.sum(decay(fit.params) ** 2) / 2)
    fit = jaxls.least_squares(decay, START, max_evals=3)
    assert (fit.status, fit.num_evals) == (Status.MAX_EVALS, 3)
    assert jaxls.least_squares(lambda x: x - 1.5, 1.0, max_steps=1).success

    gtols = np.array([10, 1e-7, 0])
    fits = jax.vmap(lambda gtol: jaxls.least_squares(decay, START, gtol=gtol))(gtols)
    assert_array_equal(fits.status[:2], Status.CONVERGED)
    assert_array_equal(fits.success, abs(fits.grad).max(1) <= gtols)
    assert_allclose(fits.params[2], by_scipy().x, rtol=1e-7)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_the_derivative_is_that_of_the_true_minimum(mode):
    """The residuals are large, so Gauss and Newton's matrix would be far off."""
    y = Y + 100 * np.cos(T)

    def fit(v):
        high = jnp.stack([jnp.inf, jnp.inf, v[2]])
        options = {"loss": "soft_l1", "f_scale": v[1], "bounds": (None, high)}
        found = jaxls.least_squares(
            decay, START, (y + v[0] * T,), covariance=True, **options
        )
        return jnp.r_[
            found.params, found.value, found.residuals[7], found.std_errors[0]
        ]

    v, fits = np.array([0.0, 50, 20]), jax.jit(jax.vmap(fit))
    expected = (fits(v + 0.01 * np.eye(3)) - fits(v - 0.01 * np.eye(3))).T / 0.02
    assert_allclose(jax.jit(mode(fit))(v), expected, rtol=1e-3, atol=1e-5)


def _by_odeint(p):
    return odeint(lambda y, t, k: -k * y, p[0], T[:8], p[1])


def _by_diffrax(p, **options):
    term, saved = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=T[:8])
    solver = diffrax.Tsit5()
    return diffrax.diffeqsolve(
        term, solver, 0, 2, 0.1, p[0], p[1], saveat=saved, **options
    ).ys


def _by_a_loop(p):
    def square(carry):
        return carry[0] + 1, carry[1] * (carry[1] + 2)

    start = 0, -p[1] * T[:8] / 2**30
    return p[0] * (1 + jax.lax.while_loop(lambda c: c[0] < 30, square, start)[1])


@pytest.mark.parametrize(
    "model",
    [
        _by_a_loop,
        _by_odeint,
        _by_diffrax,
    ],
)
@pytest.mark.slow
def test_the_mode_is_one_that_the_model_allows(model):
    def fit(unit):
        y = unit * 2 * np.exp(-0.7 * T[:8])
        found = jaxls.least_squares(lambda p: model(p) - y, np.ones(2))
        return found.params[0], found

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        slope, found = jax.jit(jax.grad(fit, has_aux=True))(1.0)
    assert found.success
    assert_allclose([*found.params, slope], [2, 0.7, 2], rtol=1e-5)


def _vectors_held(fit, *arguments):
    compiled = (
        jax.jit(fit).lower(*arguments).compile({"xla_backend_optimization_level": 2})
    )
    return compiled.memory_analysis().temp_size_in_bytes, compiled(*arguments)


@pytest.mark.parametrize(("loss", "bounds"), [("linear", None), ("soft_l1", (0, None))])
@pytest.mark.slow
def test_many_parameters_need_no_matrix(loss, bounds):
    rng = np.random.default_rng(0)
    units = (10 ** rng.uniform(-3, 3, 200_000)).astype("float32")
    y = rng.normal(1, 1, 200_000).astype("float32")

    def fun(x, y):
        z = x / units
        return z + z**3 / 10 - y, jnp.diff(z)

    def fit(x0, y):
        return jaxls.least_squares(fun, x0, (y,), loss=loss, bounds=bounds)

    held, found = _vectors_held(fit, units, y)
    grad = found.grad if bounds is None else found.projected_grad
    assert held < 100 * y.nbytes
    assert found.success and abs(grad * units).max() < 1e-2


@pytest.mark.slow
def test_many_residuals_need_memory_like_the_jacobians():
    t = np.linspace(0, 10, 1_000_000, dtype="float32")
    truth = np.array([3, 2, 1, 2.5, 0.3], "float32")

    def model(p, t):
        return p[0] * jnp.exp(-t / p[1]) + p[2] * jnp.sin(p[3] * t) + p[4]

    def fit(x0, t, y):
        return jaxls.least_squares(lambda p: model(p, t) - y, x0, covariance=True)

    y = model(truth, t) + np.random.default_rng(0).normal(0, 0.1, len(t)).astype(
        "float32"
    )
    held, found = _vectors_held(fit, 1.03 * truth, t, y)
    assert held < 6 * 5 * t.nbytes
    assert found.success and (abs(found.params - truth) < 3 * found.std_errors).all()


def test_a_hundred_parameters():
    rng = np.random.default_rng(0)
    design, y = rng.normal(size=(300, 100)), rng.normal(size=300)
    fit = jaxls.least_squares(lambda x: design @ x - y, np.zeros(100))
    assert fit.success and fit.num_evals <= 3
    assert_allclose(fit.params, np.linalg.lstsq(design, y)[0], atol=1e-10)


@pytest.mark.slow
def test_lanes_in_turn_and_side_by_side_agree():
    ys = Y * np.array([[1], [1e-3], [np.nan], [-7]])

    def fits(batching):
        def fit(y):
            return jaxls.least_squares(decay, START, (y,), batching=batching)

        return jax.jit(jax.vmap(fit))(ys)

    one, other = fits("sequential"), fits("parallel")
    assert_array_equal([one.success, other.success], [[1, 1, 0, 1]] * 2)
    assert_allclose(one.params, other.params, rtol=1e-7)


def test_new_data_compile_nothing(caplog):
    jaxls.least_squares(lambda p: decay(p, Y), START, mask=T < 5, f_scale=2.0)
    with jax.log_compiles():
        fit = jaxls.least_squares(lambda p: decay(p, 2 * Y), START, mask=T < 11)
    assert "Compiling" not in caplog.text
    assert_allclose(fit.params, by_scipy(2 * Y).x, rtol=1e-7)


def test_without_jit():
    with jax.disable_jit():
        fit = jaxls.least_squares(lambda x: jnp.exp(x) - 2, jnp.ones(1), max_steps=20)
    assert_allclose(fit.params, np.log(2), rtol=1e-7)


@pytest.mark.slow
def test_residuals_split_over_devices():
    script = Path(__file__).with_name("on_four_devices.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_loss_passed_by_mistake_gets_a_warning():
    with pytest.warns(UserWarning, match="one scalar.*`minimize`"):
        jax.eval_shape(lambda x: jaxls.least_squares(lambda p: p @ p, x), START)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"loss": "l1"}, ValueError, "`loss`.*soft_l1"),
        ({"f_scale": 0.0}, ValueError, "`f_scale`"),
        ({"covariance": "relative"}, ValueError, "`covariance`.*absolute"),
        ({"mode": "central"}, ValueError, "`mode`"),
        ({"mask": np.ones(60)}, TypeError, "`mask`.*booleans"),
        ({"mask": np.ones(59, bool)}, ValueError, r"`mask`.*\(60,\)"),
        ({"has_aux": True}, TypeError, "pair"),
        ({"residuals": lambda p: p > 0}, TypeError, "`residuals`.*bool"),
        ({"residuals": lambda p: None}, ValueError, "`residuals` returned none"),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        jaxls.least_squares(**{"residuals": decay, "x0": START, **options})
