"""The whole suite runs with x64 on, and strict promotion."""

import gc
import os

import jax
import pytest

from jaxls._objective.effort import BRISK, QUICK

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Tests spend their time compiling small programs, which XLA does up to three times as
# fast with its optimizer off. Set XLA_FLAGS, even to nothing, to test with other flags.
# All of its passes stay on, as in a user's own `jit`.
FLAGS = " ".join(
    f"--{name}={str(value).lower()}"
    for name, value in QUICK.items()
    if name != "xla_disable_hlo_passes"
)
FLAGS += " --xla_cpu_parallel_codegen_split_count=1"
if os.environ.setdefault("XLA_FLAGS", FLAGS) == FLAGS:
    BRISK.update(QUICK)

gc.set_threshold(100_000)  # Tracing makes many objects, and few of them are garbage.

# With a core each, the workers' threads do not wait for one another.
if (worker := os.environ.get("PYTEST_XDIST_WORKER")) and hasattr(
    os, "sched_setaffinity"
):
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])


# Leak checking makes tracing four times as slow. It is on where closures are at stake.
LEAK_CHECKED = (
    "tests/core",
    "tests/searches",
    "tests/objective",
    "tests/driver/test_line_search.py",
    "tests/optax/test_transform.py",
    "tests/minimize/test_implicit.py",
)


@pytest.fixture(autouse=True)
def _leak_checking(request):
    """It collects garbage often, so older objects are kept out of its way."""
    gc.collect()
    gc.freeze()
    is_on = jax.config.jax_check_tracer_leaks
    with jax.check_tracer_leaks(is_on or request.node.nodeid.startswith(LEAK_CHECKED)):
        yield


@pytest.fixture
def nnx():
    """NNX imports private names of JAX, so a new JAX may leave it broken for a time."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
