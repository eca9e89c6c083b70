"""However the lanes of a `vmap` run, they give the same fits and derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls._core import kernel, lanes

RNG, T = np.random.default_rng(0), np.linspace(0, 4, 12)
TRUTHS = RNG.uniform(0.5, 2, (2, 3, 2))
YS = TRUTHS[..., :1] * np.exp(-TRUTHS[..., 1:] * T[None, None])


@pytest.fixture(autouse=True)
def _on_two_cores(monkeypatch):
    monkeypatch.setattr(lanes.os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


def loss(p, y):
    return jnp.sum((p[0] * jnp.exp(-p[1] * T) - y) ** 2)


def fit(y, fun=loss, **options):
    return jaxls.minimize(fun, jnp.ones(2), args=(y,), gtol=1e-9, **options).params


def runs_in_turn(fun, *inputs):
    """Whether a `scan` goes over the lanes."""
    equations = kernel.equations(jax.make_jaxpr(jax.vmap(fun))(*inputs).jaxpr)
    return any(eqn.params.get("length") == len(inputs[0]) for eqn in equations)


@pytest.mark.parametrize("batching", lanes.CHOICES)
@pytest.mark.slow
def test_nested_lanes_and_their_derivatives(batching):
    one = functools.partial(fit, batching=batching)
    assert runs_in_turn(one, YS[0]) == (batching != "parallel")
    by_lane = jax.vmap(jax.vmap(jax.jacrev(lambda y: (one(y),) * 2, has_aux=True)))
    slopes, found = jax.jit(by_lane)(YS)
    assert_allclose(found, TRUTHS, rtol=1e-7)
    # Scaling the data scales the height and leaves the rate.
    assert_allclose(np.einsum("abij,abj->abi", slopes, YS), TRUTHS * [1, 0], atol=1e-6)
    total = jax.jit(jax.grad(lambda ys: jax.vmap(one)(ys).sum()))(YS[0])
    assert_allclose(total, slopes[0].sum(1), atol=1e-7)


@pytest.mark.parametrize("method", ["newton", "trust-region"])
@pytest.mark.slow
def test_a_small_hessian_needs_no_library(method):
    one = functools.partial(fit, method=method)
    assert runs_in_turn(one, YS[0])
    assert_allclose(jax.jit(jax.vmap(one))(YS[0]), TRUTHS[0], rtol=1e-7)


@pytest.mark.parametrize("size", [3, 7])
@pytest.mark.parametrize("method", ["newton", "trust-region"])
@pytest.mark.slow
def test_a_hessian_of_matrix_products(method, size):
    """They go in a kernel only as sums. Side by side, LAPACK finds the eigenvalues."""
    xs = RNG.normal(size=(11, 12, size))

    def one(x):
        def fun(w):
            return jnp.sum(jnp.cosh(x @ (w - 0.5)))

        return jaxls.minimize(fun, jnp.zeros(size), method, gtol=1e-9).params

    in_turn = kernel.IS_TOLD and (method, size) != ("trust-region", 7)
    assert runs_in_turn(one, xs) == in_turn
    parts = kernel.equations(jax.make_jaxpr(jax.vmap(one))(xs).jaxpr)
    has_lapack = any(part.primitive.name == "eigh" for part in parts)
    assert has_lapack == (method == "trust-region" and not in_turn)
    assert_allclose(jax.jit(jax.vmap(one))(xs), 0.5, rtol=1e-7)


def test_many_lanes_on_many_cores_run_side_by_side(monkeypatch):
    monkeypatch.setattr(lanes.os, "sched_getaffinity", lambda _: set(range(32)))
    assert runs_in_turn(fit, YS[0]) and not runs_in_turn(fit, np.ones((5000, 12)))


FACTORS = {
    "cholesky": lambda p: jnp.linalg.cholesky(jnp.eye(2) + jnp.outer(p, p))[1, 1],
    "product": lambda p: jnp.sum(jnp.outer(T, p * p) @ jnp.outer(p * p, T)) / 1e4 + 1,
    "reduction": lambda p: jnp.mean(jnp.cosh(p[0] * jnp.linspace(0, 1, 5000))),
    "sort": lambda p: 1 + jnp.sort(p * p)[0],
    "scatter": lambda p: 1 + jnp.sum(p[np.array([0, 1, 1])] ** 2),
}


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.slow
def test_an_objective_that_needs_a_library_still_compiles(name):
    one = functools.partial(fit, fun=lambda p, y: loss(p, y) * FACTORS[name](p))
    assert not runs_in_turn(one, YS[0])
    forced = functools.partial(one, batching="sequential")
    assert runs_in_turn(forced, YS[0])
    assert_allclose(jax.jit(jax.vmap(forced))(YS[0]), TRUTHS[0], rtol=1e-6)


@pytest.mark.parametrize("batching", ["auto", "sequential"])
@pytest.mark.slow
def test_an_objective_that_names_the_axis_runs_side_by_side(batching):
    def fun(p, y):
        return loss(p, y * (1 + jax.lax.axis_index("lanes")).astype(y.dtype))

    one = functools.partial(fit, fun=fun, batching=batching)
    found = jax.jit(jax.vmap(one, axis_name="lanes"))(YS[0])
    assert_allclose(found, TRUTHS[0] * [[1, 1], [2, 1], [3, 1]], rtol=1e-7)


def test_an_input_that_the_kernel_does_not_need():
    def count(start, unused):
        def fun(given):
            return jax.lax.while_loop(lambda x: x < 3, lambda x: x + 1, given[0])

        return lanes.call(fun, (start, unused), "auto")

    assert_array_equal(jax.jit(jax.vmap(count))(np.array([0.5, 7]), YS[:, 0]), [3.5, 7])
    assert_array_equal(jax.jit(lambda x: count(x, jnp.ones(()) + 1))(0.5), 3.5)
    assert jax.vmap(count)(np.zeros(0), np.zeros(0)).shape == (0,)


def test_an_unknown_way_is_named():
    with pytest.raises(ValueError, match="`batching` must be one of"):
        fit(YS[0, 0], batching="serial")


@pytest.mark.parametrize("shape", [(64,), (131,), (3, 131), (7, 20), (2, 5, 20)])
@pytest.mark.parametrize("is_told", sorted({False, kernel.IS_TOLD}))
def test_every_lane_gets_its_own_result_from_windows_that_overlap(
    monkeypatch, shape, is_told
):
    def total(x):
        return lanes.call(jnp.sum, x, "auto")

    monkeypatch.setattr(kernel, "IS_TOLD", is_told)
    monkeypatch.setattr(kernel, "MAX_LANES", 64)
    rows = np.arange(2.0 * np.prod(shape)).reshape(*shape, 2)
    assert runs_in_turn(total, np.ones((64, 2)))
    lowered = jax.jit(jnp.vectorize(total, signature="(n)->()")).lower(rows)
    assert ("xla_cpu_small_call" in lowered.as_text()) == is_told
    assert_array_equal(lowered.compile()(rows), rows.sum(-1))


def test_a_fit_that_xla_would_not_make_one_kernel_runs_side_by_side(monkeypatch):
    def smooth(y):
        return jaxls.minimize(lambda x: jnp.sum(jnp.cosh(x - y)), 0 * y, gtol=1e-6)

    monkeypatch.setattr(kernel, "IS_TOLD", False)
    assert runs_in_turn(smooth, np.ones((7, 3)))
    assert not runs_in_turn(smooth, np.ones((7, 100)))
