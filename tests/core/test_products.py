"""Products, whose form differs by device and by size."""

import jax
import numpy as np
import pytest

import jaxls
from jaxls._core import vectors


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_an_accelerator_is_asked_for_full_precision(platform):
    """Neither the machine that exports nor a user's default for products decides."""
    fit = jax.jit(lambda x: jaxls.minimize(lambda x: (x**4).sum(), x, gtol=1e-3).params)
    with jax.default_matmul_precision("BF16_BF16_F32"):
        exported = jax.export.export(fit, platforms=[platform])(np.ones(200, "f4"))
    products = [x for x in exported.mlir_module().splitlines() if "dot_general %" in x]
    assert {"HIGHEST" in x for x in products} == {platform != "cpu"}
    assert not any("bf16" in x for x in products)


@pytest.mark.parametrize("count", [vectors.FEW_ROWS, vectors.FEW_ROWS + 1])
def test_a_weighted_sum_of_long_rows(count):
    rng = np.random.default_rng(0)
    weights, rows = rng.normal(size=count), rng.normal(size=(count, 100, 100))
    found = jax.jit(vectors.combine)(weights, rows)
    np.testing.assert_allclose(found, np.tensordot(weights, rows, 1), atol=1e-13)
