"""JAX's defaults, where the rest of the suite has x64 and strict promotion."""

import jax
import pytest


@pytest.fixture
def as_a_user_has_it():
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def x64(request, as_a_user_has_it):
    with jax.enable_x64(request.param):
        yield request.param
