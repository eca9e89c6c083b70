"""The whole suite runs with x64 on, strict promotion, and tracer leak checking."""

import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_check_tracer_leaks", True)

# Tests spend their time compiling small programs. XLA's plain code generator does that
# three times as fast. Set XLA_FLAGS, even to nothing, to test with other flags.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0",
)


@pytest.fixture(autouse=True)
def _spare_the_collector():
    """Leak checking collects garbage often. This keeps older objects out of its way."""
    gc.collect()
    gc.freeze()
