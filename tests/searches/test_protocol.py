"""`init` and `step` as a user calls them, and searches that users write."""

import re
from pathlib import Path
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxls
from jaxls import Status
from tests.family import CLASSES, every_search
from tests.optax.programs import bowl, train
from tests.searches.harness import drive, parabola, smooth_lines


class TestByHand(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_a_python_loop_finds_the_step_and_then_stays(self):
        for cls in CLASSES:
            search = cls()
            chex.clear_trace_counter()
            step = self.variant(chex.assert_max_traces(search.step, 1))

            state = first = search.init(*parabola(0.0), initial_step=4.0)
            while state.status == Status.RUNNING:
                state = step(state, *parabola(float(state.step_size)))

            assert isinstance(search, jaxls.Search)
            assert state.status == Status.CONVERGED
            assert state.step_size == pytest.approx(1, rel=0.01)
            assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)
            for trial in [(-5.0, 0.0), (np.nan, np.nan)]:
                chex.assert_trees_all_equal(step(state, *trial), state)


@every_search
@pytest.mark.parametrize(
    ("given", "expected"),
    [("float16", "float32"), ("bfloat16", "float32"), ("float32", "float32")],
)
def test_scalars_have_the_precision_of_the_objective(cls, given, expected):
    search, scalar = cls(max_step=np.float64(9)), jax.ShapeDtypeStruct((), given)
    state = jax.eval_shape(search.init, scalar, scalar, np.float64(1))
    assert jax.eval_shape(search.step, state, scalar, scalar) == state
    assert {x.shape for x in jax.tree.leaves(state)} == {()}
    assert {x.dtype.name for x in jax.tree.leaves(state)} <= {expected, "int32", "bool"}


def test_statuses_have_the_codes_of_minpack_and_messages():
    names = "RUNNING CONVERGED INTERVAL_TOO_SMALL MAX_EVALS AT_MIN_STEP AT_MAX_STEP"
    names += " ROUNDING NOT_DESCENT NON_FINITE"
    assert [Status(code).name for code in range(9)] == names.split()
    assert len({status.message for status in Status}) == len(Status)


class Halving(NamedTuple):
    """It has only what the `Search` protocol asks for, and is no `BaseSearch`."""

    class State(NamedTuple):
        step_size: jax.Array
        status: jax.Array
        num_evals: jax.Array
        value0: jax.Array

    @property
    def max_evals(self):
        return 10

    def init(self, value0, slope0, initial_step=1.0):
        return self.State(initial_step, jnp.int32(0), jnp.int32(0), value0)

    def step(self, state, value, slope):
        is_lower = value < state.value0
        spent = jnp.where(state.num_evals == self.max_evals - 1, 3, 0)
        step = jnp.where(spent, 0, state.step_size / 2)
        new = state._replace(
            step_size=jnp.where(is_lower, state.step_size, step),
            status=jnp.where(is_lower, 1, spent).astype(jnp.int32),
            num_evals=state.num_evals + 1,
        )
        return optax.tree.where(state.status == 0, new, state)


def search_of_the_manual():
    page = Path(__file__).parents[2] / "docs" / "writing-a-search.md"
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", page.read_text(), re.DOTALL)[1], namespace)
    return namespace["WeakWolfe"]()


@pytest.fixture(scope="module", params=[search_of_the_manual, Halving])
def own_search(request):
    return request.param()


def test_own_search_runs_in_the_driver(own_search):
    def search(first):
        return jaxls.scalar_search(
            lambda t: (t - 1) ** 2, own_search, initial_step=first, trace=True
        )

    result = jax.jit(jax.vmap(search))(np.array([1.5, 6.0]))
    np.testing.assert_array_equal(result.success, True)
    np.testing.assert_array_equal(result.num_evals, [1, 3])
    np.testing.assert_array_equal(result.trace.step_size[1, :4], [6, 3, 1.5, np.nan])
    np.testing.assert_array_equal([result.value, result.grad], [[0.25] * 2, [1] * 2])


def test_own_search_runs_in_the_adapter(own_search):
    opt = optax.chain(optax.sgd(1.0), jaxls.scale_by_line_search(own_search))
    end, _ = train(opt, bowl, jnp.array([3.0, -1.0]), 60)
    np.testing.assert_allclose(end, 0, atol=1e-6)


def test_the_search_of_the_manual_finds_wolfe_steps():
    phi, first = smooth_lines()
    run = drive(search_of_the_manual(), phi, first)
    (value0, slope0), (value, slope) = phi(0 * first), phi(run.step_size)
    np.testing.assert_array_equal(run.status, Status.CONVERGED)
    assert np.all(value <= value0 + 1e-4 * run.step_size * slope0)
    assert np.all(slope >= 0.9 * slope0)
