"""Derivatives against central differences and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxls
from jaxls import Status
from tests.family import every_search

# Its steps depend on the values, and it compiles in half the time of `MoreThuente`.
LIGHT = jaxls.Backtracking(c1=0.4, interpolate=True, max_evals=12)


def central_differences(fun, x, h=1e-6):
    """The Jacobian of a function of a vector, with the inputs along the last axis."""
    shifts = h * np.eye(x.size)
    return np.stack([(fun(x + s) - fun(x - s)) / (2 * h) for s in shifts], axis=-1)


def assert_matches(derivative, fun, x):
    assert_allclose(derivative, central_differences(fun, x), rtol=1e-5, atol=1e-7)


def barrier(x, weight):
    """NaN, with NaN derivatives, wherever a coordinate is negative."""
    return jnp.sum(weight * x**2 - jnp.sqrt(x) + 0.1 * jnp.sin(3 * x))


def inputs(initial_step, max_step=1e3):
    return {
        "params": jnp.array([2.0, 1.5]),
        "direction": jnp.array([-1.0, -0.6]),
        "initial_step": initial_step,
        "max_step": max_step,
        "weight": 0.8,
        "closed_over": 1.3,
        "offsets": jnp.zeros(3),
    }


@every_search
@pytest.mark.slow
def test_every_result_has_the_derivative_of_finite_differences(cls):
    unravel = ravel_pytree(inputs(1.0))[1]
    tight = {"c2": 0.15} if hasattr(cls, "c2") else {}

    def outputs(flat):
        z = unravel(flat)

        def fun(x, weight):
            return z["closed_over"] * barrier(x, weight), x[0] * weight

        # The test's own evaluation of the start must not be what spreads a NaN.
        safe = unravel(jnp.nan_to_num(flat))
        value, grad = jax.value_and_grad(
            lambda x: safe["closed_over"] * barrier(x, safe["weight"])
        )(safe["params"])
        result = jaxls.line_search(
            fun,
            z["params"],
            z["direction"],
            cls(max_step=z["max_step"], max_evals=40, **tight),
            value=value + z["offsets"][0],
            grad=grad + z["offsets"][1:],
            initial_step=z["initial_step"],
            args=(z["weight"],),
            has_aux=True,
        )
        floats = (
            result.step_size,
            result.params,
            result.value,
            result.grad,
            result.aux,
        )
        return ravel_pytree(floats)[0], result.status

    uphill = inputs(1.0) | {"direction": jnp.array([1.0, 0.6])}
    # Too short, too long, NaN at first, stopped by the bound, and no trial at all.
    cases = [inputs(0.013), inputs(1.97), inputs(770.0), inputs(1.0, 0.05), uphill]
    nan_start = inputs(1.0) | {"offsets": jnp.full(3, np.nan)}
    nan_lanes = [nan_start | {name: np.nan} for name in ("weight", "closed_over")]
    nan_lanes.append(inputs(1.0) | {"direction": jnp.array([np.nan, -1.0])})
    lanes = np.stack([ravel_pytree(case)[0] for case in cases + nan_lanes])

    def shifted(shift):
        """All lanes share the shift, so a NaN in one would reach all derivatives."""
        floats, statuses = jax.vmap(lambda lane: outputs(lane + shift))(lanes)
        return floats[: len(cases)], statuses

    zero = np.zeros(lanes.shape[1])
    jacobian, statuses = jax.jit(jax.jacrev(shifted, has_aux=True))(zero)
    assert_matches(jacobian, jax.jit(lambda shift: shifted(shift)[0]), zero)
    bounded = Status.CONVERGED if cls is jaxls.Backtracking else Status.AT_MAX_STEP
    assert statuses.tolist() == [1, 1, 1, bounded, Status.NOT_DESCENT, 8, 8, 8]


def step_for(z, search=jaxls.MoreThuente(c2=0.1, max_evals=12), **options):
    """A search whose first trial is NaN and whose answer comes from interpolation."""
    x, d = jnp.array([2.0, 1.5]) * z[0], jnp.array([-1.0, -0.6])
    return jaxls.line_search(
        barrier, x, d, search, initial_step=19.0, args=(z[1],), **options
    )


Z = np.array([1.0, 0.8])


@pytest.fixture
def quickly():
    """Leak checking doubles a replay's time. The Hessians in a scan run with it."""
    with jax.check_tracer_leaks(False):
        yield


@pytest.mark.slow
def test_hessian(quickly):
    def loss(z):
        result = step_for(z)
        return result.step_size + result.value

    assert_matches(jax.jit(jax.hessian(loss))(Z), jax.jit(jax.grad(loss)), Z)


def test_the_hessian_of_a_vmap_with_a_nan_lane(quickly):
    @jax.grad
    def gradient(z):
        search = jaxls.Goldstein(max_evals=12)  # Its step ignores most inputs.
        lanes = jax.vmap(lambda shift: step_for((z[0] + shift, z[1]), search))
        results = lanes(np.array([0, np.nan, -3]))
        return jnp.where(results.success, results.value + results.step_size, 0).sum()

    both = jax.jit(jax.jacfwd(lambda z: (gradient(z),) * 2, has_aux=True))
    assert_matches(both(Z)[0], lambda z: both(z)[1], Z)


def test_a_vmap_over_an_input_that_only_aux_reads():
    @jax.jit
    def lanes(z):
        def search(scale):
            result = jaxls.scalar_search(
                lambda t: (jnp.cosh(t - z[0]), scale * t),
                LIGHT,
                initial_step=9.0,
                has_aux=True,
            )
            return result.step_size, result.aux

        return jnp.stack(jax.vmap(search)(z[1] * np.arange(3.0)))

    assert_matches(jax.jit(jax.jacrev(lanes))(Z), lanes, Z)


@pytest.mark.slow
def test_reverse_mode_twice(quickly):
    def step(weight):
        return step_for((1.0, weight), LIGHT).step_size

    first = jax.jit(jax.grad(step))
    assert_matches(
        jax.jit(jax.grad(first))(0.8), lambda w: first(w[0]), np.array([0.8])
    )


def test_the_trace_has_derivatives_too(quickly):
    @jax.jit
    def trials(z):
        return jnp.nan_to_num(jnp.stack(step_for(z, trace=True).trace))

    assert np.count_nonzero(trials(Z)[0]) >= 3
    assert_matches(jax.jit(jax.jacrev(trials))(Z), trials, Z)


def test_a_search_that_ran_out_of_trials():
    search = jaxls.MoreThuente(c2=1e-9, max_evals=4)
    result = jax.jit(lambda z: step_for(z, search))
    assert result(Z).status == Status.MAX_EVALS
    derivative = jax.jit(jax.jacfwd(lambda z: result(z).params))(Z)
    assert_matches(derivative, lambda z: result(z).params, Z)


def test_differentiate_false_holds_the_step():
    result = step_for(Z, differentiate=False)
    derivative = jax.jit(jax.jacrev(lambda z: step_for(z, differentiate=False)[:3]))(Z)

    def at_fixed_step(z):
        x = jnp.array([2.0, 1.5]) * z[0] + result.step_size * jnp.array([-1.0, -0.6])
        return barrier(x, z[1])

    assert_allclose(derivative[0], 0)
    assert_allclose(derivative[2], jax.grad(at_fixed_step)(Z))


def test_bisection_differentiates_its_root_twice_inside_a_scan():
    def two_steps(a):
        def turn(x, _):
            search = jaxls.Bisection(tol=1e-4, max_evals=20)
            result = jaxls.scalar_search(lambda t: jnp.exp(t) - a * x * t, search)
            return x + result.step_size, None

        return jax.lax.scan(turn, 1.0, length=2)[0]

    def closed_form(a):
        x = 1 + jnp.log(a)
        return x + jnp.log(a * x)

    def both_orders(fun):
        return jax.jit(lambda a: jax.jvp(jax.grad(fun), (a,), (1.0,)))(3.0)

    assert_allclose(both_orders(two_steps), both_orders(closed_form), rtol=1e-6)


def test_a_tolerance_has_a_derivative_without_jit():
    def step(shrink):
        search = jaxls.Backtracking(shrink=shrink)
        result = jaxls.scalar_search(lambda t: (t - 1) ** 2, search, initial_step=9.0)
        return result.step_size

    assert_allclose(jax.value_and_grad(step)(0.5), [9 * 0.5**3, 27 * 0.5**2])


def test_an_objective_that_has_only_a_reverse_rule():
    cosh = jax.custom_vjp(lambda x: jnp.cosh(x))
    cosh.defvjp(lambda x: (jnp.cosh(x), jnp.sinh(x)), lambda sinh, g: (sinh * g,))

    @jax.jit
    def value(x):
        return jaxls.line_search(cosh, x[0], -1.0, LIGHT, initial_step=7.0).value

    assert_matches(jax.jit(jax.grad(value))(Z), value, Z)


def test_integers_and_keys_in_args_and_closures():
    def step(weight, index, key):
        def fun(x, other_key, other_index):
            noise = jax.random.normal(key, (3,)) + jax.random.normal(other_key, (3,))
            return weight * jnp.cosh(x - 3 - 0.1 * noise[index] * noise[other_index])

        return jaxls.line_search(
            fun, 0.0, weight, LIGHT, initial_step=9.0, args=(key, index)
        ).step_size

    indices, keys = jnp.arange(3), jax.random.split(jax.random.key(0), 3)
    steps = jax.jit(lambda w: jax.vmap(step, (None, 0, 0))(w[0], indices, keys))
    weight = np.array([0.7])
    assert_matches(jax.jit(jax.jacrev(steps))(weight), steps, weight)


def test_complex_parameters():
    @jax.jit
    def value(z):
        x = jnp.array([1 + 2j, -1j]) * jax.lax.complex(z[0], z[1])
        fun = lambda x: jnp.sum(jnp.abs(x - 1j) ** 4)  # noqa: E731
        return jaxls.line_search(fun, x, -jnp.conj(jax.grad(fun)(x)), LIGHT).value

    assert_matches(jax.jit(jax.grad(value))(Z), value, Z)


def unrolled_loss(search, z):
    """The loss after three line-searched updates in a `scan`."""
    rule = jaxls.initial_step.slope_ratio(fallback=0.9)
    opt = optax.chain(
        optax.scale(-1.0), jaxls.scale_by_line_search(search, initial_step=rule)
    )

    def loss(x):
        return barrier(x, z[1] * jnp.array([1.0, 5.0]))

    def update(carry, _):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = opt.update(
            grad, state, x, value=value, grad=grad, value_fn=loss
        )
        return (x + updates, state), None

    x = jnp.array([2.0, 1.5]) * z[0]
    (x, _), _ = jax.lax.scan(update, (x, opt.init(x)), length=3)
    return loss(x) + x[0]


BATCH = np.stack([Z, 1.1 * Z])


@every_search
@pytest.mark.slow
def test_forward_mode_through_updates_in_a_scan_under_vmap(cls):
    loss = functools.partial(unrolled_loss, cls(max_evals=40))
    along = np.array([0.6, -0.8])
    both = jax.jit(jax.vmap(lambda z: jax.jvp(loss, (z,), (along,))))
    assert_matches(
        both(BATCH)[1][:, None], lambda s: both(BATCH + s * along)[0], np.zeros(1)
    )


@pytest.mark.slow
def test_reverse_mode_through_a_vmap_of_updates_in_a_scan():
    losses = jax.vmap(functools.partial(unrolled_loss, LIGHT))
    both = jax.jit(jax.value_and_grad(lambda z: losses(z.reshape(2, 2)).sum()))
    assert_matches(both(BATCH.ravel())[1], lambda z: both(z)[0], BATCH.ravel())


@pytest.mark.slow
def test_the_hessian_through_updates_in_a_scan():
    gradient = jax.grad(functools.partial(unrolled_loss, LIGHT))
    both = jax.jit(jax.jacfwd(lambda z: (gradient(z),) * 2, has_aux=True))
    assert_matches(both(Z)[0], lambda z: both(z)[1], Z)


def test_a_gradient_evaluates_in_proportion_to_the_trials_made():
    calls = []

    def phi(t, centre):
        jax.debug.callback(lambda: calls.append(None))
        return (t - centre) ** 2

    def step(centre):
        search = jaxls.Backtracking(max_evals=100)
        result = jaxls.scalar_search(phi, search, initial_step=4.0, args=(centre,))
        return result.value, result.num_evals

    _, trials = jax.jit(jax.grad(step, has_aux=True))(0.9)
    jax.effects_barrier()
    assert trials == 3
    assert trials < len(calls) <= 2 * trials + 5


@pytest.mark.slow
def test_a_gradient_stores_no_parameters_for_each_trial():
    x = jnp.linspace(0.0, 1.0, 10_000)

    def memory(max_evals):
        def value(x):
            search = jaxls.Backtracking(max_evals=max_evals, interpolate=True)
            return jaxls.line_search(
                lambda x: jnp.sum(jnp.cosh(x)), x, -x, search
            ).value

        compiled = jax.jit(jax.grad(value)).lower(x).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(100) - memory(10) < x.nbytes / 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_an_exact_search_follows_a_kink(mode, dtype):
    def found(c, left, right, bend):
        def phi(t):
            return jnp.maximum(left * (c - t), right * (t - c)) + bend * (t - 0.5) ** 2

        result = jaxls.scalar_search(phi, jaxls.Bisection(), initial_step=dtype(1))
        return jnp.stack([result.step_size, result.value])

    # The kink holds the minimum in all lanes but the last. The second tries it exactly.
    lanes = [(0.7, 1, 1, 0.05), (0.5, 1, 3, 0), (37, 90, 0, 1), (0.51, 0.05, 0, 1)]
    lanes = np.array([*lanes, (5, 1, 1, 1)], dtype).T
    c, bend = lanes[0, :-1], lanes[3, :-1]
    expected = [*zip(c**0, 2 * bend * (c - 0.5), strict=True), (0, 1)]
    assert_allclose(jax.jit(jax.vmap(mode(found)))(*lanes), expected, 1e-4, 1e-4)
