import jax
import pytest


@pytest.fixture
def standard_promotion():
    """For other libraries that mix dtypes, as `optax.lbfgs` does under x64."""
    with jax.numpy_dtype_promotion("standard"):
        yield
