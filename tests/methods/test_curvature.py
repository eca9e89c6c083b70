"""The trust region, Newton-CG and self-scaled Broyden."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls.methods import TrustRegion
from tests.methods.problems import rosenbrock, solve

MODELS = [TrustRegion(model=model) for model in ("hessian", "sr1", "linear")]
X, Y = np.meshgrid(*2 * [np.linspace(0, 1, 302)])
WIRE = 0.3 * np.sin(2 * np.pi * X) * np.cos(np.pi * Y) + (X - 0.5) * (Y - 0.5)


def area(heights):
    """Of a surface of two triangles a cell, whose edge is the wire's."""
    z, h = jnp.asarray(WIRE).at[1:-1, 1:-1].set(heights), 1 / 301
    down, across = (jnp.diff(z, axis=axis) ** 2 for axis in (0, 1))
    squares = down[:, :-1] + across[:-1], down[:, 1:] + across[1:]
    return h / 2 * sum(jnp.sum(jnp.sqrt(h**2 + square)) for square in squares)


def test_the_trust_region_leaves_a_saddle_that_it_is_heading_for():
    for x0 in [(0, 3), (1e-12, 3), (1e-5, -2)]:
        result = solve("double well", x0, "trust-region")
        assert result.success
        assert_allclose(abs(result.params), [1, 0], atol=1e-6)


@pytest.mark.parametrize("method", [*MODELS, "newton-cg", "ssbroyden"], ids=repr)
@pytest.mark.slow
def test_starts_from_ten_decades_all_arrive(method):
    def run(x0):
        return jaxls.minimize(lambda x: jnp.sum(x - 7 * jnp.log(x)), x0, method)

    mixed = 10 ** np.random.default_rng(0).uniform(-4, 6, (20, 3))
    result = jax.vmap(run)(
        np.vstack([np.outer(np.logspace(-4, 6, 11), [1, 1, 1]), mixed])
    )
    assert np.all(result.success) and result.num_evals[:11].max() < 200
    # A linear model learns the units of a mixed start from steepest descent alone.
    is_linear = getattr(method, "model", None) == "linear"
    assert result.num_evals.max() < (400 if is_linear else 200)
    assert_allclose(result.params, 7, rtol=1e-5)


@pytest.mark.parametrize("method", MODELS[:2], ids=repr)
@pytest.mark.slow
def test_large_models_need_no_matrix(method):
    def fun(x):
        return jnp.sum(jnp.cosh(x["a"] - 1)) + jnp.sum(
            jnp.diff(x["b"] - 2, prepend=0) ** 4 + (x["b"] - 2) ** 2
        )

    result = jaxls.minimize(
        fun, {"a": jnp.zeros((200, 200)), "b": jnp.zeros(500)}, method
    )
    assert result.success and result.num_steps < 100
    assert_allclose(result.params["b"], 2, atol=1e-5)
    assert (result.num_hessian_products > 0) == (method.model == "hessian")


@pytest.mark.parametrize("method", ["trust-krylov", "newton-cg"])
@pytest.mark.slow
def test_a_minimal_surface_takes_few_steps_and_little_memory(method):
    x0 = WIRE[1:-1, 1:-1]
    run = jax.jit(lambda x0: jaxls.minimize(area, x0, method, gtol=1e-7))
    compiled = run.lower(x0).compile({"xla_backend_optimization_level": 2})
    assert compiled.memory_analysis().temp_size_in_bytes < 60 * x0.nbytes
    from_wave, from_flat = compiled(x0), compiled(0 * x0)
    assert from_wave.success and from_wave.num_steps < 40
    # At a cliff the area has no curvature, and a search cuts Newton's step short by
    # chance. Rounding alone moves the count of Newton-CG between 32 and 45.
    limit = 60 if method == "newton-cg" else 40
    assert from_flat.success and from_flat.num_steps < limit


def test_hessian_products_are_counted_apart_from_evaluations():
    result = solve("rosenbrock", [-1.2, 1], "trust-region")
    assert result.num_hessian_products == 2 * (result.num_steps + 2)
    assert "num_hessian_products" in repr(result)
    assert solve("rosenbrock", [-1.2, 1], "lbfgs").num_hessian_products is None


@pytest.mark.parametrize("method", ["trust-exact", "newton-cg", "ssbroyden"])
@pytest.mark.slow
def test_derivatives_history_and_forward_mode(method):
    def place(a):
        def fun(x):
            return rosenbrock(x - a)

        result = jaxls.minimize(fun, jnp.zeros(2), method, mode="forward", history=True)
        return jnp.sum(result.params), result

    slope, result = jax.jit(jax.grad(place, has_aux=True))(0.5)
    assert_allclose(slope, 2, rtol=1e-6)
    assert np.nanmin(result.history.value) == result.value < 1e-14


@pytest.mark.parametrize("options", [{"search": jaxls.Zoom()}, {"initial_step": 1.0}])
def test_the_trust_region_says_what_it_does_not_take(options):
    with pytest.raises(ValueError, match=f"takes no `{next(iter(options))}`"):
        jaxls.minimize(rosenbrock, jnp.zeros(2), "trust-ncg", **options)
