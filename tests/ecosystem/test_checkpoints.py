import pickle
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

import jaxls
from tests.ecosystem import checkpoints
from tests.ecosystem.checkpoints import OPTIMIZERS, SAVED_STATES, advance, loss, start


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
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


def restored(name, like):
    """What each of the three libraries restores from a release's files."""
    path = SAVED_STATES / name
    packed = path.with_suffix(".msgpack").read_bytes()
    fields = serialization.msgpack_restore(packed), serialization.to_state_dict(like)
    chex.assert_trees_all_equal_shapes_and_dtypes(*fields)
    return [
        serialization.from_bytes(like, packed),
        pickle.loads(path.with_suffix(".pickle").read_bytes()),
        ocp.StandardCheckpointer().restore(path.with_suffix(".orbax"), like),
    ]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_state_from_the_first_release_restores_and_goes_on(name):
    like = start(name)
    for run in restored(name, like):
        chex.assert_trees_all_equal_structs(run, like)
        stored = tuple(optax.tree.get(run["state"], key) for key in ("value", "grad"))
        evaluated = jax.jit(jax.value_and_grad(loss))(run["params"])
        chex.assert_trees_all_close(stored, evaluated, rtol=1e-4, atol=1e-3)
        assert loss(advance(name, run, 1)["params"]) < stored[0] < loss(like["params"])
        end = advance(name, run, 100)["params"]
        assert_allclose(jax.tree.leaves(end), 1, atol=1e-3)


def test_results_from_the_first_release_restore():
    x0, search = start("jaxls_lbfgs")["params"], jaxls.MoreThuente(max_evals=10)
    downhill = jax.tree.map(lambda g: -g, jax.grad(loss)(x0))
    like = {
        "minimize": jaxls.minimize(loss, x0, max_steps=8, history=True),
        "line_search": jaxls.line_search(loss, x0, downhill, search, trace=True),
    }
    for results in restored("results", like):
        chex.assert_trees_all_equal_structs(results, like)
        assert "MAX_STEPS" in repr(results["minimize"])
        for result in results.values():
            assert_allclose(result.value, loss(result.params), rtol=1e-5)


def test_pickled_settings_from_the_first_release_work():
    saved = pickle.loads((SAVED_STATES / "settings.pickle").read_bytes())
    assert saved["methods"][3] == jaxls.methods.LBFGS(memory_size=3)
    assert saved["methods"][4] == jaxls.methods.Newton()
    assert saved["rules"][0] == jaxls.initial_step.previous(3.0)
    assert saved["functions"][:2] == [jaxls.minimize, jaxls.lbfgs]
    for search, state in zip(saved["searches"], saved["search_states"], strict=True):
        assert search.step(state, 0.5, 0.0).num_evals == 1
    for factorization in saved["factorizations"]:
        assert_allclose(
            factorization.solve(factorization.matrix()[0]), [1, 0], atol=0.1
        )


def test_a_pickle_may_be_what_first_imports_jaxls():
    # The first protocol's GLOBAL opcode: a module, then a name in it.
    pickled = b"cjaxls._methods.hessian.ldl\nmodified_ldl\n."
    program = f"import pickle; assert callable(pickle.loads({pickled!r}))"
    subprocess.run([sys.executable, "-c", program], check=True, timeout=120)


def test_new_pickles_name_no_private_module():
    x0 = start("jaxls_lbfgs")["params"]
    stored = (
        [start(name) for name in OPTIMIZERS],
        jaxls.minimize(loss, x0, history=True),
    )
    assert b"jaxls._" not in pickle.dumps(stored)
