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
def test_every_result_has_the_derivative_of_finite_differences(cls):
    unravel = ravel_pytree(inputs(1.0))[1]
    tight = {"c2": 0.15} if hasattr(cls, "c2") else {}

    def outputs(flat):
        z = unravel(flat)

        def fun(x, weight):
            return z["closed_over"] * barrier(x, weight), x[0] * weight

        (value, _), grad = jax.value_and_grad(fun, has_aux=True)(
            z["params"], z["weight"]
        )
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
    both = jax.jit(jax.jacrev(outputs, has_aux=True))
    primal = jax.jit(lambda flat: outputs(flat)[0])
    statuses = []
    for case in cases:
        flat = ravel_pytree(case)[0]
        jacobian, status = both(flat)
        assert_matches(jacobian, primal, flat)
        statuses.append(int(status))
    bounded = Status.CONVERGED if cls is jaxls.Backtracking else Status.AT_MAX_STEP
    assert statuses == [Status.CONVERGED] * 3 + [bounded, Status.NOT_DESCENT]


def step_for(z, search=jaxls.MoreThuente(c2=0.1, max_evals=12), **options):
    """A search whose first trial is NaN and whose answer comes from interpolation."""
    x, d = jnp.array([2.0, 1.5]) * z[0], jnp.array([-1.0, -0.6])
    return jaxls.line_search(
        barrier, x, d, search, initial_step=19.0, args=(z[1],), **options
    )


Z = np.array([1.0, 0.8])


@pytest.mark.parametrize(
    "search", [jaxls.MoreThuente(c2=0.1, max_evals=12), jaxls.Bisection()]
)
def test_hessian(search):
    def loss(z):
        result = step_for(z, search)
        return result.step_size + result.value

    assert_matches(jax.jit(jax.hessian(loss))(Z), jax.jit(jax.grad(loss)), Z)


def test_reverse_mode_twice():
    def step(weight):
        return step_for((1.0, weight)).step_size

    first = jax.jit(jax.grad(step))
    assert_matches(
        jax.jit(jax.grad(first))(0.8), lambda w: first(w[0]), np.array([0.8])
    )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_trace_has_derivatives_too(mode):
    @jax.jit
    def trials(z):
        return jnp.nan_to_num(jnp.stack(step_for(z, trace=True).trace))

    assert np.count_nonzero(trials(Z)[0]) >= 3
    assert_matches(jax.jit(mode(trials))(Z), trials, Z)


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


def test_bisection_differentiates_the_root():
    def step(a):
        search = jaxls.Bisection(tol=1e-3)
        return jaxls.scalar_search(lambda t: jnp.exp(t) - a * t, search).step_size

    assert_allclose(jax.jit(jax.grad(step))(5.0), 1 / 5.0, rtol=1e-6)  # t = log a


@pytest.mark.parametrize("search", [jaxls.MoreThuente(c2=0.1), jaxls.Bisection()])
def test_a_nan_lane_poisons_no_shared_gradient(search):
    @jax.jit
    @jax.grad
    def total(weight, scales):
        results = jax.vmap(lambda s: step_for((s, weight), search))(scales)
        return jnp.sum(jnp.where(results.success, results.value + results.step_size, 0))

    one_good = total(0.8, jnp.array([1.0, -1.0, jnp.nan]))
    assert one_good != 0
    assert_allclose(one_good, total(0.8, jnp.ones(3)) / 3)


def test_integers_and_keys_in_args_and_closures():
    def step(weight, index, key):
        def fun(x, other_key, other_index):
            noise = jax.random.normal(key, (3,)) + jax.random.normal(other_key, (3,))
            return weight * jnp.cosh(x - 3 - 0.1 * noise[index] * noise[other_index])

        search = jaxls.MoreThuente(c2=0.01)
        return jaxls.line_search(fun, 0.0, weight, search, args=(key, index)).step_size

    indices, keys = jnp.arange(3), jax.random.split(jax.random.key(0), 3)
    steps = jax.jit(lambda w: jax.vmap(step, (None, 0, 0))(w[0], indices, keys))
    weight = np.array([0.7])
    assert_matches(jax.jit(jax.jacrev(steps))(weight), steps, weight)


def test_complex_parameters():
    @jax.jit
    def value(z):
        x = jnp.array([1 + 2j, -1j]) * jax.lax.complex(z[0], z[1])
        fun = lambda x: jnp.sum(jnp.abs(x - 1j) ** 4)  # noqa: E731
        return jaxls.line_search(fun, x, -jnp.conj(jax.grad(fun)(x))).step_size

    assert_matches(jax.jit(jax.grad(value))(Z), value, Z)


def unrolled_loss(z):
    """The loss after three line-searched updates in a `scan`."""
    rule = jaxls.initial_step.slope_ratio()
    search = jaxls.MoreThuente(c2=0.3, max_evals=8)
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


def test_the_adapter_in_a_scan_under_vmap_in_both_orders():
    batch = np.stack([Z, 1.1 * Z])
    expected = [central_differences(jax.jit(unrolled_loss), z) for z in batch]
    inside = jax.jit(jax.vmap(jax.jacfwd(unrolled_loss)))(batch)
    outside = jax.jit(jax.grad(lambda zs: jax.vmap(unrolled_loss)(zs).sum()))(batch)
    assert_allclose(inside, expected, rtol=1e-5)
    assert_allclose(outside, expected, rtol=1e-5)


def test_the_adapters_hessian_in_a_scan():
    hessian = jax.jit(jax.hessian(unrolled_loss))(Z)
    assert_matches(hessian, jax.jit(jax.grad(unrolled_loss)), Z)


def test_a_gradient_stores_no_parameters_for_each_trial():
    x = jnp.linspace(0.0, 1.0, 10_000)

    def memory(max_evals):
        def value(x):
            search = jaxls.MoreThuente(max_evals=max_evals)
            return jaxls.line_search(
                lambda x: jnp.sum(jnp.cosh(x)), x, -x, search
            ).value

        compiled = jax.jit(jax.grad(value)).lower(x).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(100) - memory(10) < x.nbytes / 2
