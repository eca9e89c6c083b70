"""The whole suite runs with x64 on, strict promotion, and tracer leak checking."""

import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_check_tracer_leaks", True)

# Tests spend their time compiling small programs, which XLA does up to three times as
# fast with its optimizer off. Set XLA_FLAGS, even to nothing, to test with other flags.
FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):  # Later versions abort on this flag.
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)


@pytest.fixture(autouse=True)
def _spare_the_collector():
    """Leak checking collects garbage often. This keeps older objects out of its way."""
    gc.collect()
    gc.freeze()
