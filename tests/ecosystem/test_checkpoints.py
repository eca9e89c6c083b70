import subprocess
import sys
from pathlib import Path

import chex
import jax
import optax
import orbax.checkpoint as ocp
import pytest
from flax import serialization
from numpy.testing import assert_allclose

from tests.ecosystem import checkpoints
from tests.ecosystem.checkpoints import OPTIMIZERS, SAVED_STATES, advance, loss, start


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def test_a_run_continues_bit_for_bit_in_a_new_process(tmp_path):
    ends = {}
    for name in OPTIMIZERS:
        halfway = advance(name, start(name))
        ends[name] = serialization.to_bytes(advance(name, halfway))
        with ocp.StandardCheckpointer() as checkpointer:
            checkpointer.save(tmp_path / name / "orbax", halfway)
        (tmp_path / name / "flax").write_bytes(serialization.to_bytes(halfway))

    command = [sys.executable, "-m", checkpoints.__name__, "resume", tmp_path]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=300)

    for name, end in ends.items():
        assert (tmp_path / name / "flax.end").read_bytes() == end, name
        assert (tmp_path / name / "orbax.end").read_bytes() == end, name


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_state_from_the_first_release_restores_and_goes_on(name):
    saved, like = (SAVED_STATES / f"{name}.msgpack").read_bytes(), start(name)
    fields = serialization.msgpack_restore(saved), serialization.to_state_dict(like)
    chex.assert_trees_all_equal_shapes_and_dtypes(*fields)

    run = serialization.from_bytes(like, saved)
    stored = tuple(optax.tree.get(run["state"], key) for key in ("value", "grad"))
    evaluated = jax.jit(jax.value_and_grad(loss))(run["params"])
    chex.assert_trees_all_close(stored, evaluated, rtol=1e-4, atol=1e-3)
    assert loss(advance(name, run, 1)["params"]) < stored[0] < loss(like["params"])
    assert_allclose(jax.tree.leaves(advance(name, run, 100)["params"]), 1, atol=1e-3)
