"""A plain Python loop compiles once, and the cache keeps nothing alive."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls

EXACT_ON_PARABOLAS = jaxls.Backtracking(interpolate=True)


@pytest.fixture
def compilations():
    events = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    with jax.check_tracer_leaks(False):  # It switches JAX's own caches off.
        yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@dataclasses.dataclass
class Model:
    """It is not hashable, and each `model.loss` is a new object."""

    scale: float

    def loss(self, x, centre):
        return self.scale * jnp.sum((x - centre) ** 2)

    __call__ = loss


@pytest.mark.parametrize(
    "lookup", [lambda m: m, lambda m: m.loss], ids=["call", "method"]
)
def test_a_python_loop_compiles_once(compilations, lookup):
    model, x, counts = Model(2.0), np.zeros(2), []
    for turn in range(1, 4):
        x = jaxls.line_search(
            lookup(model),
            x,
            np.ones(2),
            jaxls.Backtracking(c1=0.01 * turn, interpolate=True),
            initial_step=3.0 + turn,
            args=(float(turn),),
        ).params
        model.latest = x  # The objective does not read it.
        counts.append(len(compilations))
        assert_allclose(x, turn)
    assert counts[0] == counts[-1] > 0


def test_a_jitted_step_with_new_data_traces_the_objective_once():
    traces = []

    def phi(t, centre):
        traces.append(None)
        return (t - centre) ** 2

    @jax.jit
    def step(centre):
        return jaxls.scalar_search(
            phi, EXACT_ON_PARABOLAS, initial_step=5.0, args=(centre,)
        ).step_size

    assert_allclose([step(1.0), step(2.0)], [1, 2])
    assert len(traces) == 1


def step_on(phi):
    return jaxls.scalar_search(phi, EXACT_ON_PARABOLAS, initial_step=5.0).step_size


def test_replaced_data_in_a_closure_is_seen_and_a_count_of_calls_is_not():
    calls = 0

    def parabola(t, scale):
        nonlocal calls
        calls += 1
        return scale * (t - batch["centre"]) ** 2

    phi, batch = functools.partial(parabola, scale=2.0), {"centre": jnp.array(1.0)}
    assert_allclose([step_on(phi), step_on(phi), calls], [1, 1, 1])
    batch = {"centre": jnp.array(2.0)}
    assert_allclose([step_on(phi), calls], [2, 2])


ROW = 0


def test_a_replaced_global_or_attribute_is_seen_by_a_new_jit(monkeypatch):
    class Rows:
        def phi(self, t):
            return (t - self.centres[ROW]) ** 2

    def jitted_step():
        return jax.jit(lambda: step_on(rows.phi))()

    rows = Rows()
    rows.centres = np.array([1.0, 2.0])
    assert_allclose(jitted_step(), 1)
    monkeypatch.setitem(globals(), "ROW", 1)
    assert_allclose(jitted_step(), 2)
    rows.centres = np.array([1.0, 1.5])
    assert_allclose(jitted_step(), 1.5)


def test_the_cache_lets_go_of_an_objective():
    model = Model(2.0)
    jaxls.scalar_search(model.loss, EXACT_ON_PARABOLAS, args=(1.0,))
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None
