"""The factorizations of small matrices, against LAPACK's."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxls._linalg import small

pytestmark = [
    pytest.mark.parametrize("size", [1, 2, 5, 8]),
    pytest.mark.parametrize("dtype", ["float32", "float64"]),
]


def symmetric(size, dtype):
    """Random, definite, singular, diagonal, zero, tiny and huge."""
    a = np.random.default_rng(size).normal(size=(20, size, size))
    special = [np.ones((size, size)), np.eye(size), np.zeros((size, size))]
    kinds = [a + a.mT, a @ a.mT, special, 1e-25 * (a + a.mT), 1e25 * (a + a.mT)]
    return np.concatenate(kinds).astype(dtype)


def test_eigenvalues_and_vectors(size, dtype):
    matrices = symmetric(size, dtype)
    values, basis = jax.device_get(jax.vmap(small.eigh)(matrices))
    scale = np.maximum(abs(matrices).max((1, 2)), 1e-30)[:, None]
    close = {"atol": 50 * size * np.finfo(dtype).eps, "rtol": 0}
    expected = np.linalg.eigvalsh(matrices.astype(float))
    assert_allclose(np.sort(values) / scale, expected / scale, **close)
    assert_allclose(basis.mT @ basis - np.eye(size), 0, **close)
    rebuilt = basis * values[:, None] @ basis.mT
    assert_allclose((rebuilt - matrices) / scale[..., None], 0, **close)


def test_cholesky_and_its_solves(size, dtype):
    matrices = symmetric(size, dtype)[:40] + np.eye(size, dtype=dtype)

    def inverted(matrix):
        lower = small.cholesky(matrix)
        half = small.solve_lower(lower, np.eye(size, dtype=dtype))
        return lower, small.solve_lower(lower, half, transposed=True)

    lower, inverse = jax.device_get(jax.vmap(inverted)(matrices))
    is_definite = np.linalg.eigvalsh(matrices)[:, 0] > 0
    np.testing.assert_array_equal(np.isfinite(lower).all((1, 2)), is_definite)
    atol = 1e3 * np.finfo(dtype).eps
    assert_allclose(lower[20:], np.linalg.cholesky(matrices[20:]), atol=atol)
    assert_allclose(inverse[20:], np.linalg.inv(matrices[20:]), atol=atol)
