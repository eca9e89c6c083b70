"""The trust-region subproblem against its optimality conditions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxls._linalg import trust_region

SIZE, COUNT = 7, 60
KINDS = ["definite", "indefinite", "singular", "hard", "nearly hard", "double hard"]
exact = jax.jit(jax.vmap(trust_region.exact))
reflected = jax.jit(jax.vmap(trust_region.reflected))


@jax.jit
@jax.vmap
def truncated(matrix, grad, radius):
    return trust_region.truncated(lambda v: matrix @ v, grad, radius, 0.1)


def problems(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    basis = np.linalg.qr(rng.normal(size=(COUNT, SIZE, SIZE)))[0]
    eigenvalues = np.sort(10 ** rng.uniform(-2, 2, (COUNT, SIZE)))
    parts = rng.normal(size=(COUNT, SIZE))
    if kind == "singular":
        eigenvalues[:, :2], parts[::2, :2] = 0, 0
    elif kind != "definite":
        eigenvalues[:, : 1 + (kind == "double hard")] = -rng.uniform(0.1, 3, (COUNT, 1))
    if "hard" in kind:
        parts *= np.where(eigenvalues < 0, 1e-9 * (kind == "nearly hard"), 1)
    matrix = np.einsum("kij,kj,klj->kil", basis, eigenvalues, basis)
    return matrix, np.einsum("kij,kj->ki", basis, parts), np.logspace(-3, 3, COUNT)


def decrease(matrix, grad, step):
    return -np.sum(step * (grad + np.einsum("kij,kj->ki", matrix, step) / 2), 1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_exact_step_is_optimal(kind):
    given = problems(kind)
    found = jax.device_get(exact(*given))
    assert_allclose(found.decrease, decrease(*given[:2], found.step), rtol=1e-7)
    for matrix, grad, radius, p in zip(*given, found.step, strict=True):
        length, shift = np.linalg.norm(p), -p @ (matrix @ p + grad) / (p @ p)
        assert_allclose(matrix @ p + shift * p, -grad, atol=1e-6 * max(radius, 1))
        assert min(shift, np.linalg.eigvalsh(matrix)[0] + shift) > -1e-7
        assert length < radius * (1 + 1e-12) and shift * (1 - length / radius) < 1e-6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solve", [exact, truncated])
def test_a_step_does_as_well_as_the_cauchy_point(kind, solve):
    matrix, grad, radius = problems(kind)
    size, curvature = (
        np.linalg.norm(grad, axis=1),
        np.einsum("ki,kij,kj->k", grad, matrix, grad),
    )
    length = np.minimum(
        radius / size, np.where(curvature > 0, size**2 / curvature, np.inf)
    )
    found = jax.device_get(solve(matrix, grad, radius))
    cauchy = decrease(matrix, grad, -length[:, None] * grad)
    assert np.all(decrease(matrix, grad, found.step) >= cauchy * (1 - 1e-10))
    assert np.all(np.linalg.norm(found.step, axis=1) <= radius * (1 + 1e-8))


def test_negative_curvature_is_reflected_except_on_a_ridge():
    matrix, grad, radius = problems("indefinite")
    eigenvalues, basis = np.linalg.eigh(matrix)
    moduli = np.einsum("kij,kj,klj->kil", basis, abs(eigenvalues), basis)
    found = reflected(matrix, grad, radius)
    assert_allclose(found.step, exact(moduli, grad, radius).step, rtol=1e-6)
    hard = problems("hard")
    assert_allclose(reflected(*hard).decrease, exact(*hard).decrease)
