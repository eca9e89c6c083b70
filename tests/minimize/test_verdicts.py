"""With the default `gtol`, a right fit is a success and a wrong one never is."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import least_squares

import jaxls
from benchmarks import everyday
from benchmarks.nist import problems as nist
from jaxls import MinimizeStatus
from tests.methods.problems import every_method
from tests.minimize.lanes import lanes

pytestmark = [pytest.mark.numerical, pytest.mark.usefixtures("as_a_user_has_it")]
T, T50, ROW = np.linspace(0, 10, 60), np.linspace(0, 10, 50), np.arange(60)
DECAY = 500 * np.exp(-T / 2) + 40 + 10 * np.sin(37 * ROW**2)
ANSWER = np.array([502.679, 2.01560, 36.9896])


def decay(p, y, constant):
    return jnp.sum((p[0] * jnp.exp(-T / p[1]) + p[2] - y) ** 2) + constant


def test_a_decay_from_near_from_its_answer_and_with_a_constant():
    starts = [[400, 3, 30], ANSWER, [400, 3, 30]]
    found = lanes(decay, starts, np.tile(DECAY, (3, 1)), np.array([0, 0, 1e8]))
    assert np.all(found.success) and np.all(found.num_evals[:2] <= [25, 8])
    assert_allclose(found.params, [ANSWER] * 3, rtol=1e-4)


@every_method
@pytest.mark.slow
def test_right_fits_succeed_in_any_units(method, x64):
    """Noisy or exact, from near or from the answer, with a bound that holds or not."""
    exact = 500 * np.exp(-T / 2) + 40
    starts, ys, highs, answers = [], [], [], []
    for y, high in [(DECAY, np.inf), (exact, np.inf), (DECAY, 1.9), (exact, 1.9)]:
        best = least_squares(
            lambda p, y=y: p[0] * np.exp(-T / p[1]) + p[2] - y,
            [500, 1.8, 40],
            bounds=(0, [np.inf, high, np.inf]),
            **dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15),
        ).x
        for unit in np.logspace(-8, 4, 7):
            best[1] = np.where(high < np.inf, high, best[1])  # SciPy stays inside.
            answers += 2 * [best * [unit, 1, unit]]
            starts += [answers[-1], answers[-1] * [0.8, 0.7, 1.3]]
            ys, highs = ys + 2 * [unit * y], highs + 2 * [high]

    def fit(row):
        x0, y, high = row
        bounds = 0, jnp.array([jnp.inf, high, jnp.inf])
        return jaxls.minimize(decay, x0, method, args=(y, 0), bounds=bounds)

    rows = tuple(map(np.array, (starts, ys, highs)))
    found = jax.jit(lambda rows: jax.lax.map(fit, rows))(rows)
    assert_array_equal(found.status, MinimizeStatus.CONVERGED)
    assert_allclose(found.params, answers, rtol=1e-6 if x64 else 1e-3)
    assert found.num_evals[::2].max() <= 3 + 5


@pytest.mark.slow
def test_a_gtol_within_reach_is_still_met(x64):
    rng = np.random.default_rng(0)
    ys = 2 * np.exp(-T / 2) + 0.5 + 0.1 * rng.normal(size=(100, 60))
    found = lanes(lambda p, y: decay(p, y, 0) / 60, [1, 1, 1], ys)
    assert np.all(found.success)
    assert abs(found.grad).max() <= (1e-6 if x64 else 1e-4)


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "newton"])
@pytest.mark.parametrize("model", ["lifetime", "saturation"])
@pytest.mark.slow
def test_a_faint_signal_from_ones(model, method, x64):
    def curve(p):
        if model == "lifetime":
            return p[0] * jnp.exp(-T50 / p[1])
        return p[0] / (1 + p[1] / T50[1:])

    def fun(p, height):
        return jnp.sum((curve(p) - curve([height, 3])) ** 2)

    heights = np.logspace(-16 if x64 else -8, 0, 17)
    found = lanes(fun, [1, 1], heights, method=method)
    is_right = np.isclose(found.params, np.c_[heights, 3 + 0 * heights], 1e-3, 0).all(1)
    # Between the poles of a negative constant, a saturation curve has other minima.
    # Rounding decides how many runs end there.
    is_between_poles = (found.params[:, 1] < 0) & (model == "saturation")
    assert_array_equal(found.success | is_between_poles, is_right | is_between_poles)
    assert np.all(is_right) if model == "lifetime" else np.any(is_right)


def test_a_faint_signal_among_many_parameters():
    lifetimes = np.linspace(2, 4, 50)

    def fun(p, height):
        curves = p[:50, None] * jnp.exp(-T50[None] / p[50:, None])
        return jnp.sum((curves - height * np.exp(-T50[None] / lifetimes[:, None])) ** 2)

    found = lanes(fun, np.ones(100), np.logspace(-8, -2, 7))
    assert np.all(found.success)
    assert_allclose(found.params[:, 50:], [lifetimes] * 7, rtol=1e-3)


@pytest.mark.parametrize("size", [2, 200])
@pytest.mark.slow
def test_a_minimum_at_the_origin_or_very_near(size, x64):
    scales, centres = (
        np.geomspace(1, 1e3, size),
        np.array([0, 1e-14, 1e-12, 1e-8, 1e-4]),
    )
    found = lanes(lambda x, c: scales @ (x - c) ** 2, np.ones(size), centres)
    assert np.all(found.success) and found.num_evals[0] < 100
    assert_allclose(found.params, np.outer(centres, np.ones(size)), rtol=1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
@pytest.mark.slow
def test_no_minimum_is_no_success(method):
    found = lanes(
        lambda x, c: c * (x[0] - 2 * x[1]),
        [1, 1],
        np.logspace(-24, 0, 7),
        method=method,
    )
    assert not np.any(found.success)


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "trust-region"])
@pytest.mark.slow
def test_a_stalled_fit_is_no_success(method):
    u = np.linspace(-1, 1, 41)
    cases = [(c, h) for c in np.logspace(1, 7, 241) for h in (1e-6, 1e-3, 1, 1e3)]
    xs = np.array([centre + 10 * u for centre, _ in cases])
    shape = 1 + u + 2 * u**2 + 0.05 * np.sin(37 * np.arange(41) ** 2)
    ys = np.array([height * shape for _, height in cases])

    def fun(p, x, y):
        return jnp.sum((p[0] + p[1] * x + p[2] * x**2 - y) ** 2)

    found = lanes(fun, np.zeros(3), xs, ys, method=method)
    least = np.polyfit(u, ys.T, 2, full=True)[1]
    assert np.all(found.value[found.success] < 1.01 * least[found.success])
    assert np.all(found.success[:8])


@pytest.mark.slow
def test_a_fit_that_stalls_beside_a_pole_is_no_success():
    rng, dose = np.random.default_rng(0), np.geomspace(0.01, 100, 40).astype("float32")
    ys = np.outer(10 ** rng.uniform(-6, 6, 4000), 2 * dose / (4 + dose))
    near = rng.integers(40, size=len(ys))
    gaps = rng.choice([-1, 1], len(ys)) * 10 ** rng.uniform(-5, -2, len(ys))
    starts = np.c_[ys[np.arange(len(ys)), near] * gaps, dose[near] * (gaps - 1)]
    found = lanes(
        lambda p, y: jnp.sum((p[0] * dose / (p[1] + dose) - y) ** 2), starts, ys
    )
    ys, constants = ys[found.success], found.params[found.success, 1:].astype(float)

    def least(constants):
        """The loss with the best height."""
        curves = dose / (constants + dose)
        return np.sum(ys**2, 1) - np.sum(curves * ys, 1) ** 2 / np.sum(curves**2, 1)

    rooms = abs(constants + dose).min(1, keepdims=True)
    around = np.min([least(constants + k * rooms) for k in (-0.9, -0.3, 0.3, 0.9)], 0)
    is_short = (around < 0.999 * least(constants)) & (constants[:, 0] < 0)
    # Where the height is next to nothing, a plateau can be flat to rounding.
    is_plateau = found.value[found.success] > 0.9999 * np.sum(ys**2, 1)
    assert not np.any(is_short & ~is_plateau) and np.sum(is_short) <= 2
    assert np.mean(found.success) > 0.8


@pytest.mark.slow
def test_a_stall_in_a_curved_valley_is_no_success():
    def fun(x, level):
        return (1e4 * x[0] * x[1] - 1) ** 2 + (jnp.exp(-x).sum() - level) ** 2

    starts = np.random.default_rng(0).normal([0, 1], [0.01, 0.1], (200, 2))
    found = lanes(fun, starts, np.full(200, 1.0001))
    assert np.mean(found.success) > 0.1
    assert_allclose(found.params[found.success].max(1), 9.106147, rtol=4e-3)


@pytest.mark.parametrize("name", ["MGH10", "Bennett5", "Lanczos1"])
@pytest.mark.slow
def test_a_valley_too_narrow_for_float32_gives_no_false_success(name):
    """A long probe meets its walls, and one on a wall has the wall's curvature."""
    problem, rng = nist.load()[name], np.random.default_rng(0)
    spreads = np.repeat([0.01, 0.1, 0.3], 100)[:, None]
    factors = np.exp(spreads * rng.normal(size=(300, len(problem.certified))))
    units = 10 ** rng.uniform(-6, 6, 300)
    with jax.numpy_rank_promotion("allow"):
        found = lanes(
            lambda p, unit: unit * problem.sum_of_squares(p),
            problem.certified * factors,
            units,
        )
    # What rounding each of the model's values by 20 eps can add to the root of the sum.
    rounding = 20 * np.finfo("float32").eps * np.linalg.norm(problem.y)
    is_low = np.sqrt(found.value / units) <= np.sqrt(problem.certified_sum) + rounding
    assert np.all(is_low[found.success]) and np.any(is_low)


@pytest.mark.slow
def test_the_far_tail_of_a_line_is_no_minimum():
    """From ones, the line is hundreds of widths away. Tiny units hide its gradient."""
    model = everyday.MODELS["narrow-line"]
    ys = everyday.problems(model, 400, "float32")[1][:160]
    found = lanes(model.loss, np.ones(4), ys)
    assert np.all(abs(found.grad[:100]) < 1e-4)
    for y, x in zip(ys[found.success], found.params[found.success], strict=True):
        value = np.sum(model.residuals(x.astype(float), y.astype(float)) ** 2)
        with np.errstate(all="ignore"):
            assert everyday.descend(model, x, y)[2] > (1 - 1e-4) * value


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "trust-region"])
@pytest.mark.slow
def test_a_signal_on_a_large_known_baseline(method):
    def fun(p, y, baseline):
        return jnp.sum(
            (baseline + p[0] * jnp.exp(-T / p[1]) + p[2] * np.sin(T) - y) ** 2
        )

    rng, baselines = np.random.default_rng(0), np.repeat([30, 100, 300.0], 40)
    noise = np.tile([0, 0.003, 0.03, 0.2], 30)[:, None] * rng.normal(size=(120, 60))
    signals = 2 * np.exp(-T / 2) + np.sin(T) / 2 + noise
    starts = [2, 2, 0.5] * rng.uniform(0.7, 1.3, (120, 3))
    found = lanes(fun, starts, baselines[:, None] + signals, baselines, method=method)
    assert np.all(found.success)
    plain = lanes(fun, starts, signals, 0 * baselines, method=method)
    assert_allclose(found.params, plain.params, rtol=1e-3)


CANCELLING = [
    lambda z: jnp.sum(1 - jnp.cos(z)),
    lambda z: jnp.sum(jnp.exp(z) - 1 - z),
    lambda z: jnp.sum(jnp.sqrt(1 + z**2) - 1),
    lambda z: 40 + jnp.sum(z**2 - 10 * jnp.cos(2 * z)),
    lambda z: jax.lax.optimization_barrier(1e4 + z @ z) - 1e4,
]
POWERS = [
    lambda z: jnp.sum(z**4),
    lambda z: jnp.sum(z**6),
    lambda z: (z @ z) ** 2,
    lambda z: z[0] ** 4 + z[1:] @ z[1:],
    lambda z: (
        (z[0] + 10 * z[1]) ** 2
        + 5 * (z[2] - z[3]) ** 2
        + (z[1] - 2 * z[2]) ** 4
        + 10 * (z[0] - z[3]) ** 4
    ),
]


def shifted(funs, centres):
    """Each function's fits, with its minimum at each centre."""
    kinds = np.repeat(range(len(funs)), len(centres))
    centres = np.tile(centres, (len(funs), 1))
    starts = centres + 0.3 * np.random.default_rng(1).normal(size=centres.shape)
    found = lanes(
        lambda x, c, k: jax.lax.switch(k, funs, x - c), starts, centres, kinds
    )
    errors = abs(found.params - centres).max(1)
    return found.success.reshape(len(funs), -1), errors


@pytest.mark.slow
def test_constants_that_cancel_in_the_value(x64):
    centres = np.geomspace(0.1, 10, 40)[:, None] * [1, -2, 0.5, 3]
    success, errors = shifted(CANCELLING, centres)
    assert np.all(success) and errors.max() < (1e-6 if x64 else 1e-4)


@pytest.mark.slow
def test_minima_with_no_curvature(x64):
    """Of Powell's function, with two such directions, a run cannot always tell."""
    centres = np.r_[
        np.zeros((10, 4)), 3 * np.random.default_rng(0).normal(size=(400, 4))
    ]
    success, errors = shifted(POWERS, centres)
    assert np.all(success[:-1]) and np.all(success[-1, :10])
    assert np.mean(success[-1]) > 0.85 and errors.max() < (1e-4 if x64 else 2e-2)


def softmax_loss(w, y):
    logits = np.c_[np.ones(60), T / 10] @ w[:6].reshape(2, 3)
    labels = jax.nn.one_hot((7 * y).astype(int) % 3, 3)
    return -jnp.mean(jnp.sum(jax.nn.log_softmax(logits) * labels, 1))


def negated_times():
    """−T anew, as JAX 0.10 cannot use one NumPy array in both precisions."""
    return -T


REDUNDANT = [
    lambda p, y: jnp.mean(
        (p[0] * p[1] * jnp.exp(negated_times() / p[2]) + p[3] - y) ** 2
    ),
    lambda p, y: jnp.mean(
        ((p[0] + p[1]) * jnp.exp(negated_times() / p[2]) + p[3] - y) ** 2
    ),
    lambda p, y: jnp.mean(
        (p[0] * jnp.exp(p[1] + negated_times() / p[2]) + p[3] - y) ** 2
    ),
    lambda p, y: jnp.mean(
        (p[:4] @ np.array([T / 10, T / 5, 0 * T + 1, T / 10 + 1]) - y) ** 2
    ),
    lambda p, y: (p[:3] @ p[:3] - y[0]) ** 2,
    softmax_loss,
]


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "trust-region"])
@pytest.mark.slow
def test_parameters_that_the_data_do_not_fix(method, x64):
    """Each loss has a flat valley, and the last parameter is in none of them."""
    rng, kinds = np.random.default_rng(0), np.repeat(range(len(REDUNDANT)), 20)
    noise = rng.choice([0, 0.01, 0.1], (len(kinds), 1))
    ys = 2 * np.exp(-T / 2) + 0.5 + noise * rng.normal(size=(len(kinds), 60))
    starts = rng.uniform(0.5, 1.5, (len(kinds), 7))

    def fun(p, y, kind):
        return jax.lax.switch(kind, REDUNDANT, p, y)

    found = lanes(fun, starts, ys, kinds, method=method)
    assert_array_equal(found.status, MinimizeStatus.CONVERGED)
    assert_allclose(found.params[:, -1], starts[:, -1], rtol=1e-6)


@pytest.mark.slow
def test_a_flat_valley_may_be_straight_or_curved():
    """The last parameter is in no loss, and some data are all but exact."""
    rng, kinds = np.random.default_rng(0), np.repeat([0, 1, 2], 700)
    noise = rng.choice([0, 1e-4, 1e-3, 0.01, 0.1], (len(kinds), 1))
    ys = 2 * np.exp(-T / 2) + 0.5 + noise * rng.normal(size=(len(kinds), 60))
    starts = rng.uniform(0.5, 1.5, (len(kinds), 5))

    def fun(p, y, kind):
        return jax.lax.switch(kind, [*REDUNDANT[1:3], REDUNDANT[4]], p, y)

    fails = ~lanes(fun, starts, ys, kinds).success
    # With so little noise, only rounding tells a straight valley from a faint slope.
    is_faint = (kinds == 0) & (noise[:, 0] < 0.01)
    assert np.sum(fails[~is_faint]) <= 2 and np.mean(fails[is_faint]) < 0.03


@pytest.mark.slow
def test_a_nan_gradient_at_a_finite_value_is_passed_or_named():
    def fun(p):
        return jnp.sum(
            (jnp.exp(-((T50 / p[0]) ** p[1])) - np.exp(-((T50 / 2) ** 1.5))) ** 2
        )

    result = jaxls.minimize(fun, jnp.ones(2))  # Its probes find a way round.
    assert result.success
    assert_allclose(result.params, [2, 1.5], rtol=1e-4)

    result = jaxls.minimize(fun, jnp.ones(2), gtol=1e-4)
    assert result.status == MinimizeStatus.NON_FINITE
    assert "0·∞" in repr(result) and "jnp.where" in repr(result)


@pytest.mark.parametrize("method", ["lbfgs", "bfgs", "newton"])
@pytest.mark.slow
def test_a_minimum_with_a_nan_gradient_is_a_kink(method, x64):
    centres = np.vstack([[1, 2, 3], np.random.default_rng(0).integers(1, 9, (9, 3))])
    found = lanes(
        lambda x, c: jnp.linalg.norm(x - c), np.zeros(3), 1.0 * centres, method=method
    )
    assert_array_equal(found.status, MinimizeStatus.PRECISION_LIMIT)
    assert_allclose(found.params, centres, rtol=1e-5)


@pytest.mark.slow
def test_minima_on_kinks_are_no_success(x64):
    rng = np.random.default_rng(0)

    def fun(p, y, weight):
        return jnp.sum(jnp.abs(p[0] + p[1] * T[:15] - y)) + weight * jnp.abs(p[1])

    found = lanes(fun, [1, 1], 5 + rng.normal(size=(100, 15)), np.tile([0, 50.0], 50))
    assert_array_equal(found.status, MinimizeStatus.PRECISION_LIMIT)


@pytest.mark.parametrize(
    "options",
    [{}, {"gtol": 1e-3}, {"method": "newton"}, {"method": "trust-region"}],
    ids=str,
)
@pytest.mark.slow
def test_a_nan_slope_on_a_bound(options):
    hits = np.array([0.0, 3, 7, 10, 5])

    def fit(tries):
        def fun(p):
            return -jnp.sum(xlogy(hits, p) + xlogy(tries - hits, 1 - p))

        result = jaxls.minimize(fun, jnp.full(5, 0.5), bounds=(0, 1), **options)
        return result.params, result

    for mode in (jax.jacfwd, jax.jacrev)[: 1 if options else 2]:
        slopes, result = jax.jit(mode(fit, has_aux=True))(np.full(5, 10.0))
        assert result.success and np.all(np.isfinite(result.grad))
        assert_allclose(result.params, hits / 10, atol=1e-4)
        assert_array_equal(result.active, [-1, 0, 0, 1, 0])
        assert_allclose(slopes, np.diag([0, -0.03, -0.07, 0, -0.05]), atol=1e-4)


@every_method
@pytest.mark.slow
def test_no_slope_on_a_bound(method):
    def fun(s, target):
        return jnp.sum((jnp.hypot(1, s) - target) ** 2)

    starts, targets = [[0.9], [0], [0.9], [0]], np.array([1.1, 1.1, 0.9, 0.9])
    found = lanes(fun, starts, targets, method=method, bounds=(0, None))
    assert np.all(found.success)
    assert_allclose(found.params[:, 0], [0.458258, 0.458258, 0, 0], atol=1e-3)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_an_infinite_slope_on_a_bound(mode):
    def fit(k):
        def fun(w):
            return jnp.sum((w - np.array([-1, 4.25])) ** 2 + k * jnp.sqrt(w))

        result = jaxls.minimize(fun, jnp.array([1.0, 4]), bounds=(0, None))
        return result.params, result.success

    slopes, success = jax.jit(mode(fit, has_aux=True))(1.0)
    assert success
    assert_allclose(slopes, [0, -0.124925], atol=1e-5)


@pytest.mark.slow
def test_a_first_step_onto_a_plateau():
    omega = np.geomspace(1e6, 1e11, 30)

    def impedance(p):
        return p[0] + 1j * omega * p[2] + 1 / (1 / p[1] + 1j * omega * p[3])

    def fun(p, q):
        error = impedance(p) / impedance(q) - 1
        return jnp.sum(error.real**2 + error.imag**2)

    truths = [2, 4700, 1e-8, 5e-12] * np.vstack(
        [np.ones(4), np.random.default_rng(0).uniform(0.5, 2, (40, 4))]
    )
    found = lanes(fun, [1, 1000, 0, 0], truths, bounds=(0, None))
    assert np.all(found.success)
    assert_allclose(found.params, truths, rtol=1e-3)


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
@pytest.mark.slow
def test_a_slope_whose_square_overflows(method):
    scales = np.array([1e22, 1e30, 1e-22])
    found = lanes(lambda w, c: jax.nn.softplus(-c * w[0]), [0], scales, method=method)
    assert found.value.max() < 1e-3


@pytest.mark.parametrize("method", ["trust-region", "newton", "newton-cg"])
@pytest.mark.slow
def test_a_method_with_a_hessian_leaves_maxima_and_saddles(method):
    m, fit = np.array([1.0, 2, 3]), functools.partial(jaxls.minimize, method=method)
    for fun, x0 in [
        (lambda u: jnp.sum((jnp.outer(u, u) - np.outer(m, m)) ** 2), np.zeros(3)),
        (lambda x: (x[0] ** 2 - 1) ** 2 + x[1:] @ x[1:], np.r_[0.0, np.ones(299)]),
    ]:
        result = fit(fun, x0)
        assert result.success and result.value < 1e-6


def test_the_trust_region_does_not_leap_from_beside_a_maximum():
    def fun(x, width):
        wells = jnp.exp(-4 * (x / width - 2) ** 2) + jnp.exp(-4 * (x / width + 2) ** 2)
        return jnp.sum(jnp.exp(-((x / width) ** 2)) - wells / 2)

    starts = np.array([[1e-5], [1e-7], [1e-3], [-1e-4]])
    found = lanes(fun, starts, np.ones(4), method="trust-region")
    assert np.all(found.success)
    assert_allclose(found.params, 2.01726 * np.sign(starts), rtol=1e-4)


@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.slow
def test_a_parameter_that_is_frozen_stays(count):
    """Its gradient is zero, though the value depends on it."""

    def fun(p, y):
        height, lifetime, level = p.reshape(3, count, 1)
        curves = height * jnp.exp(-T[None] / jax.lax.stop_gradient(lifetime)) + level
        return jnp.mean((curves - y[None]) ** 2)

    lifetimes = np.float32([0.1, 0.3, 1, 1.9, 2, 2.5, 5, 30])
    starts = np.repeat(np.c_[np.ones(8), lifetimes, np.ones(8)], count, 1)
    found = lanes(fun, starts, np.tile(DECAY / 100, (8, 1)))
    assert np.all(found.success) and found.num_evals.max() < 40
    assert_array_equal(found.params[:, count:-count], starts[:, count:-count])
