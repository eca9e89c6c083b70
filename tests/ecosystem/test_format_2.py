"""Files of format 2 restore whole, and their runs go on."""

import chex
import jax
import optax
import pytest
from numpy.testing import assert_allclose

from tests.ecosystem import checkpoints, format_2


def restored(name, like):
    """The file's tree, which all three libraries must agree on."""
    copies = format_2.restored(name, like)
    chex.assert_trees_all_equal_structs(*copies, like)
    chex.assert_trees_all_equal_shapes_and_dtypes(*copies, like)
    chex.assert_trees_all_equal(*copies)
    return copies[0]


@pytest.mark.parametrize("name", format_2.RUNS)
@pytest.mark.slow
def test_a_paused_run_goes_on_to_its_minimum(name):
    solver, state = format_2.solver(name), restored(name, format_2.run(name, 0))
    assert_allclose(state.value, format_2.valley(state.params)[0])
    stepped = solver.step(state)
    assert stepped.num_steps == 3 and stepped.value < state.value
    result = solver.result(solver.run(stepped))
    assert result.success
    assert_allclose(jax.flatten_util.ravel_pytree(result.params)[0], 1, atol=1e-5)


def test_the_optimizers_go_on():
    with jax.enable_x64(False):
        for name, run in restored("optimizers", format_2.optimizers(0)).items():
            stored = optax.tree.get(run["state"], "value")
            assert_allclose(stored, checkpoints.loss(run["params"]), rtol=1e-5)
            after = checkpoints.advance(name, run, 1)
            assert optax.tree.get(after["state"], "value") < stored
            end = checkpoints.advance(name, after, 100)["params"]
            assert_allclose(jax.tree.leaves(end), 1, atol=1e-3)


@pytest.mark.slow
def test_the_results_restore():
    results = restored("results", format_2.results())
    for result in results.values():
        assert_allclose(result.value, format_2.valley(result.params)[0])
    assert results["bounded"].active["w"][1] == 1
    assert results["products"].num_hessian_products > 0
