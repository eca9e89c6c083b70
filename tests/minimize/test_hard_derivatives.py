"""The derivative of a minimum is right or NaN, however hard its linear system is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls

pytestmark = pytest.mark.numerical


def rotation(size):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]


def rotated(x, basis):
    """A square of parameters, turned on both sides. That mixes them all, cheaply."""
    return basis @ x @ basis.T


@jax.jit
def weighted_slopes(eigenvalues, weights, units):
    """d(weights·x)/db at b = 0, where x minimizes x·A·x / 2 − b·x: A⁻¹·weights."""
    basis = rotation(len(weights)).astype(weights.dtype)

    def energy(x, b):
        return jnp.sum(eigenvalues * rotated(units * x, basis) ** 2 / 2 - b * x)

    def weighted(b):
        return jnp.sum(weights * jaxls.minimize(energy, 0 * b, args=(b,)).params)

    return jax.grad(weighted)(0 * weights)


def problem(side, decades, dtype="float64"):
    """Eigenvalues across so many decades, weights, and the slopes that they give."""
    basis = rotation(side)
    eigenvalues = np.geomspace(1, 10.0**-decades, side**2).reshape(side, side)
    weights = np.random.default_rng(1).normal(size=(side, side)).astype(dtype)
    slopes = rotated(rotated(weights, basis) / eigenvalues, basis.T)
    return eigenvalues.astype(dtype), weights, slopes


def error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
@pytest.mark.slow
def test_a_hundred_variables_with_eigenvalues_across_eight_decades(method):
    basis, weights = rotation(100), np.ones(100)
    matrix = basis * np.geomspace(1e-4, 1e4, 100) @ basis.T

    def weighted(centre):
        def fun(x):
            return x @ matrix @ x / 2 - centre @ x

        result = jaxls.minimize(fun, np.zeros(100), method, max_steps=50_000, gtol=1e-3)
        return weights @ result.params

    found = jax.jit(jax.grad(weighted))(basis[:, -1] + basis[:, 50])
    assert error(found, np.linalg.solve(matrix, weights)) < 1e-6


# Systems of 7² parameters are solved directly, and those of 33² by iteration.
@pytest.mark.parametrize(
    ("dtype", "side", "solvable"),
    [("float64", 7, 10), ("float32", 7, 3), ("float64", 33, 5), ("float32", 33, 3)],
)
@pytest.mark.slow
def test_it_is_right_or_nan_at_any_condition(dtype, side, solvable):
    for decades in (solvable, solvable + 1, solvable + 2, solvable + 4, 18):
        eigenvalues, weights, expected = problem(side, decades, dtype)
        found = weighted_slopes(eigenvalues, weights, np.ones_like(weights))
        if decades == solvable or not np.all(np.isnan(found)):
            assert error(found, expected) < (2e-2 if dtype == "float32" else 1e-3)


@pytest.mark.parametrize("side", [7, 33])
def test_the_units_of_the_parameters_do_not_matter(side):
    eigenvalues, weights, expected = problem(side, decades=2)
    units = np.geomspace(1e-5, 1e5, side**2).reshape(side, side)
    found = weighted_slopes(eigenvalues, units * weights, units)
    assert error(units * found, expected) < 1e-6


@pytest.mark.parametrize("side", [7, 33])
def test_a_singular_system_is_solved_only_if_it_is_consistent(side):
    (eigenvalues, weights, _), basis = problem(side, decades=2), rotation(side)
    eigenvalues[0], units = 0, np.ones_like(weights)
    assert np.all(np.isnan(weighted_slopes(eigenvalues, weights, units)))
    consistent = rotated(eigenvalues * weights, basis.T)
    found = weighted_slopes(eigenvalues, consistent, units)
    assert error(rotated(found, basis)[1:], weights[1:]) < 1e-6


@pytest.mark.parametrize(
    ("mode", "dtype"), [(jax.jacfwd, "float64"), (jax.jacrev, "float32")]
)
@pytest.mark.slow
def test_the_shape_of_a_free_molecule(mode, dtype):
    first, second = np.triu_indices(4, 1)

    def distances(atoms):
        return jnp.linalg.norm(atoms[first] - atoms[second], axis=1)

    def bonds(radius):
        def energy(atoms):
            ratio = (radius / distances(atoms)) ** 6
            return jnp.sum(ratio**2 - 2 * ratio)

        start = np.random.default_rng(0).normal(size=(4, 3)).astype(dtype)
        return distances(jaxls.minimize(energy, start).params)

    assert_allclose(jax.jit(mode(bonds))(np.dtype(dtype).type(1.3)), 1, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_run_that_is_stuck_on_a_kink_has_no_plausible_derivative(dtype):
    def fit(target, weight):
        def lasso(x):
            return jnp.sum((x - target) ** 2) / 2 + weight * jnp.sum(jnp.abs(x))

        result = jaxls.minimize(lasso, jnp.ones(3, dtype))
        return jnp.sum(result.params), result.status

    # The smaller weight leaves every parameter off its kink.
    target, weights = np.array([2, 0.2, -0.3], dtype), np.array([1, 0.1], dtype)
    slopes = jax.vmap(jax.grad(fit, has_aux=True), (None, 0))
    (kinked, smooth), statuses = jax.jit(slopes)(target, weights)
    assert statuses[0] == jaxls.MinimizeStatus.PRECISION_LIMIT
    assert np.isnan(kinked).all()
    assert_allclose(smooth, 1, rtol=1e-4)
