"""Searches that read only values: with no gradient at all, or one that may be NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls import Status

SEARCHES = [
    jaxls.Backtracking(),
    jaxls.Backtracking(interpolate=True),
    jaxls.Goldstein(),
]
X = np.array([3.0, -2.0])


def on_the_host(x):
    def total(x):
        return np.sum((x - 1) ** 2, axis=-1)

    scalar = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(total, scalar, x, vmap_method="expand_dims")


@pytest.mark.parametrize("value", [None, 13.0])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_an_objective_needs_no_derivative(value, wrap):
    def search(x):
        known = {"value": value, "grad": 2 * (x - 1), "return_grad": False}
        return jaxls.line_search(
            on_the_host, x, 6 * (1 - x), jaxls.Backtracking(), trace=True, **known
        )

    result = wrap(search)(jnp.asarray(X))
    assert (result.step_size, result.value, result.grad) == (0.25, 3.25, None)
    assert_array_equal(result.trace.step_size[:3], [1, 0.5, 0.25])
    assert "CONVERGED" in repr(result)
    assert_array_equal(wrap(jax.vmap(search))(np.stack([X, X])).step_size, 0.25)


def test_no_trial_is_differentiated():
    points = []

    @jax.custom_vjp
    def norm(x):
        return jnp.linalg.norm(x - 1)

    def backward(x, seed):
        jax.debug.callback(points.append, x)
        return (seed * (x - 1) / jnp.linalg.norm(x - 1),)

    norm.defvjp(lambda x: (norm(x), x), backward)
    result = jaxls.line_search(norm, X, 1 - X, jaxls.Backtracking(), return_grad=False)
    jax.effects_barrier()
    assert result.success and (result.step_size, result.value) == (1, 0)
    assert_array_equal(points, [X])


@pytest.mark.parametrize("search", SEARCHES)
def test_the_step_aux_and_derivatives_are_those_of_a_search_with_gradients(search):
    def found(centre, return_grad):
        result = jaxls.scalar_search(
            lambda t: (jnp.cosh(t - centre), 2 * t),
            search,
            initial_step=4.0,
            has_aux=True,
            return_grad=return_grad,
        )
        return jnp.stack([result.step_size, result.value, result.aux])

    def both(centre, return_grad):
        return found(centre, return_grad), jax.jacrev(found)(centre, return_grad)

    run = jax.jit(jax.vmap(both, (0, None)), static_argnums=1)
    centres = np.array([0.3, 1.1, 30.0, -1.0])
    for without, reference in zip(run(centres, False), run(centres, True), strict=True):
        assert_allclose(without, reference, rtol=1e-12)


def test_a_search_that_needs_slopes_says_so():
    with pytest.raises(ValueError, match=r"MoreThuente.*return_grad.*Backtracking"):
        jaxls.scalar_search(lambda t: (t - 1) ** 2, return_grad=False)


def test_a_good_trial_is_not_forgotten():
    def phi(t):
        return -t + jnp.where(t < 1, 0.1 * jnp.sqrt(1 - t), 0)

    result = jaxls.scalar_search(phi, jaxls.Goldstein(), initial_step=0.5)
    assert result.value <= -0.429 and np.isfinite(result.grad)


@pytest.mark.parametrize("max_evals", [3, 40])
@pytest.mark.parametrize(
    "search",
    [
        lambda **options: jaxls.Backtracking(c1=0.7, **options),
        lambda **options: jaxls.Backtracking(c1=0.7, interpolate=True, **options),
        *(jaxls.Goldstein, jaxls.MoreThuente, jaxls.Zoom),
        *(jaxls.HagerZhang, jaxls.Bisection),
    ],
)
def test_the_promises_hold_where_only_the_slope_is_not_finite(search, max_evals):
    def phi(t, bend, low, high):
        is_void = (t > low) & (t < high)
        return bend * t**2 - t + 0 * jnp.sqrt(jnp.where(is_void, t - t, 1))

    def run(first, *args):
        result = jaxls.scalar_search(
            phi, search(max_evals=max_evals), initial_step=first, args=args, trace=True
        )
        return result, phi(result.step_size, *args)

    first, bend, low, width = 10 ** np.random.default_rng(0).uniform(-2, 2, (4, 2000))
    bend, high = np.where(bend < 0.1, 0, bend / 10), low + width**3
    result, value = jax.jit(jax.vmap(run))(first, bend, low, high)
    steps, values, _ = map(np.asarray, result.trace)
    is_sound = (steps <= low[:, None]) | (steps >= high[:, None])
    lowest = np.where(is_sound, values, 0).min(axis=1, initial=0)

    assert np.isfinite(result.grad).all() and (result.num_evals <= max_evals).all()
    assert_allclose(result.value, value, rtol=1e-9, atol=1e-13)
    failed = ~np.asarray(result.success)
    assert (~is_sound & np.isfinite(values)).any(axis=1).sum() > 20
    assert (result.value <= np.where(failed, lowest, 0)).all()
    assert not ((result.status == Status.NON_FINITE) & (lowest < 0)).any()
