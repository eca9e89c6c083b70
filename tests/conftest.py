"""The whole suite runs with x64 on, strict promotion, and tracer leak checking."""

import gc
import os

import jax
import pytest

from jaxls._objective.effort import QUICK

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tests spend their time compiling small programs, which XLA does up to three times as
# fast with its optimizer off. Set XLA_FLAGS, even to nothing, to test with other flags.
FLAGS = " ".join(f"--{name}={str(value).lower()}" for name, value in QUICK.items())
os.environ.setdefault("XLA_FLAGS", FLAGS)


@pytest.fixture(autouse=True)
def _leak_checking(request):
    """It makes tracing four times as slow, so the tests of numbers go without.

    It collects garbage often, so older objects are kept out of its way.
    """
    gc.collect()
    gc.freeze()
    with jax.check_tracer_leaks(not request.node.get_closest_marker("numerical")):
        yield
