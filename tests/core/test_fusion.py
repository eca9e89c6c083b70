"""Shaping XLA's kernels changes no value and no derivative."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxls._core.fusion import together


@pytest.mark.parametrize("x", [-np.inf, -1.5, 0.0, np.inf, np.nan])
def test_together_returns_every_kind_of_leaf_unchanged(x):
    scalars = jnp.float32(x), jnp.bfloat16(x), jnp.int8(-128), jnp.array(False)
    tree = {"scalars": scalars, "others": (jnp.arange(3), jnp.complex64(1j), None)}
    chex.assert_trees_all_equal(together(tree), tree, strict=True)


def test_together_passes_derivatives():
    def cube(x):
        square, same, _ = together((x * x, x, x > 0))
        return square * same

    assert jax.grad(jax.grad(cube))(2.0) == 12
