import jax
import pytest


@pytest.fixture
def standard_promotion():
    """For code of other libraries that mixes dtypes, as `optax.lbfgs` does under x64."""
    with jax.numpy_dtype_promotion("standard"):
        yield
