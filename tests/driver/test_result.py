"""A printed result explains itself."""

import jax
import numpy as np
import pytest

import jaxls
from jaxls import Status


@pytest.fixture(scope="module")
def batch():
    """Two successes, a search uphill and one from NaN."""

    def search(centre):
        return jaxls.scalar_search(lambda t: (t - centre) ** 2, jaxls.Backtracking())

    return jax.device_get(jax.jit(jax.vmap(search))(np.array([1, 0.25, -1, np.nan])))


def lane(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def test_a_success_shows_its_name_and_numbers(batch):
    text = str(lane(batch, 1))
    assert "CONVERGED" in text
    assert "step_size: 0.25" in text
    assert "num_evals: 3" in text
    assert Status.CONVERGED.message not in text


def test_a_failure_shows_its_message(batch):
    assert f"NOT_DESCENT: {Status.NOT_DESCENT.message}" in repr(lane(batch, 2))


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_a_batch_counts_each_status(batch, shape):
    text = str(jax.tree.map(lambda leaf: leaf.reshape(shape), batch))
    for part in ("4 lanes", "2 CONVERGED", "1 NOT_DESCENT", "1 NON_FINITE"):
        assert part in text
    assert "step_size: 0 to 1" in text


def test_large_parameters_show_as_shapes(batch):
    result = lane(batch, 0)._replace(params={"w": np.zeros((300, 20), np.float32)})
    assert "params: {'w': float32[300, 20]}" in str(result)


def test_results_without_numbers_print_their_fields(batch):
    texts = []
    shapes = jax.eval_shape(lambda traced: texts.append(str(traced)) or traced, batch)
    mapped = [jax.tree.map(f, batch) for f in (np.shape, lambda _: 0, lambda _: None)]
    for text in (*texts, *map(str, [shapes, lane(batch, slice(0)), *mapped])):
        assert text.startswith("LineSearchResult")
        assert "step_size" in text
