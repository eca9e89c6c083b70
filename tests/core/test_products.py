"""Products, whose form differs by device and by size."""

import jax
import numpy as np
import pytest

import jaxls
from jaxls._core import products


@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_an_accelerator_is_asked_for_full_precision(platform):
    """Neither the machine that exports nor a user's default for products decides."""
    fit = jax.jit(lambda x: jaxls.minimize(lambda x: (x**4).sum(), x, gtol=1e-3).params)
    with jax.default_matmul_precision("BF16_BF16_F32"):
        exported = jax.export.export(fit, platforms=[platform])(np.ones(200, "f4"))
    products = [x for x in exported.mlir_module().splitlines() if "dot_general %" in x]
    assert {"HIGHEST" in x for x in products} == {platform != "cpu"}
    assert not any("bf16" in x for x in products)


@pytest.mark.parametrize("count", [products.FEW_ROWS, products.FEW_ROWS + 1])
def test_a_weighted_sum_of_long_rows(count):
    rng = np.random.default_rng(0)
    weights, rows = rng.normal(size=count), rng.normal(size=(count, 100, 100))
    found = jax.jit(products.contracted)(weights, rows)
    np.testing.assert_allclose(found, np.tensordot(weights, rows, 1), atol=1e-13)


@pytest.mark.parametrize("size", [100, products.LONG])
def test_reverse_mode_keeps_the_rows_once(size):
    def twice(weights, rows):
        first = products.contracted(weights, rows)
        return products.contracted(rows, first)

    weights, rows = np.arange(3.0), np.random.default_rng(0).normal(size=(3, size))
    _, pull_back = jax.vjp(twice, weights, jax.device_put(rows))
    kept = {id(x): x.size for x in jax.tree.leaves(pull_back)}
    assert sum(kept.values()) < 1.5 * rows.size
    by_weights, by_rows = pull_back(np.ones(3))
    np.testing.assert_allclose(by_weights, rows @ rows.sum(0))
    np.testing.assert_allclose(
        by_rows, weights @ rows + np.outer(weights, rows.sum(0)), atol=1e-13
    )
