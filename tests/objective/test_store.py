"""The store of compiled code is bounded, safe under threads, and holds no data."""

import concurrent.futures
import gc
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from jaxls._objective import store, tracing
from tests.objective import entries


def test_new_settings_compile_nothing(compilations):
    for turn in range(1, 4):
        compilations.clear()
        search = jaxls.Backtracking(c1=0.01 * turn, interpolate=True)
        result = jaxls.scalar_search(
            lambda t, centre: (t - centre) ** 2,
            search,
            initial_step=7.0 + turn,
            args=(float(turn),),
        )
        assert turn == 1 or not compilations
        assert_allclose(result.step_size, turn)


@pytest.mark.parametrize("is_jitted", ["step", "objective"])
def test_what_the_caller_has_jitted_is_traced_once(is_jitted):
    traces = []

    def phi(t, centre):
        traces.append(None)
        return (t - centre) ** 2

    def step(centre):
        return entries.scalar_search(phi, centre)[0]

    if is_jitted == "step":
        step = jax.jit(step)
    else:
        phi = jax.jit(phi)
    assert_allclose([step(1.0), step(2.0)], [1, 2])
    assert len(traces) == 1


def evaluate(objective, *, x):
    return objective.evaluate(x)


def stored_call(fun, x=1.0):
    """The value and the gradient, through the store. It compiles in no time."""
    x = jnp.asarray(x)
    objective = tracing.trace(tracing.Function(fun, "fun"), x)
    return store.call(evaluate, objective, x, x=x)[:2]


def test_the_least_recently_used_program_makes_room(monkeypatch, compilations):
    def compiles(power):
        compilations.clear()
        assert_allclose(stored_call(lambda x: x**power), [1, power])
        return bool(compilations)

    monkeypatch.setattr(store, "CAPACITY", 2)
    monkeypatch.setattr(store, "_ENTRIES", type(store._ENTRIES)())
    found = [compiles(power) for power in (2, 3, 2, 4, 2, 3)]
    assert found == [True, True, False, True, False, True]


def test_the_settings_of_jax_are_part_of_the_key():
    def fun(x):
        return x * jax.random.uniform(jax.random.key(0), (3,))[2]

    values = set()
    for is_partitionable in (True, False):
        with jax.threefry_partitionable(is_partitionable):
            values.add(float(fun(1.0)))
            assert_allclose(stored_call(fun), fun(1.0))
    assert len(values) == 2


class Owner:
    """Each of its objectives is centre·x, and refers to it in another way."""

    def __init__(self, centre):
        self.data = np.full(2, centre)
        self.on_device = jnp.array(self.data)

    def plain(self, x):
        return jnp.mean(x * self.data)

    def with_rule_of_jax(self, x):
        return jnp.mean(jax.nn.relu(x * self.on_device))

    def with_jit(self, x):
        return jax.jit(lambda x: jnp.mean(x * self.on_device))(x)

    def with_scan(self, x):
        return jax.lax.fori_loop(0, 1, lambda _, x: jnp.mean(x * self.on_device), x)

    def with_checkpoint(self, x):
        return jax.checkpoint(lambda x: self.with_rule_of_jax(x))(x)

    def with_callback(self, x):
        return x * jax.pure_callback(self.read, jax.ShapeDtypeStruct((), float))

    def with_debug_callback(self, x):
        jax.debug.callback(self.read)
        return self.plain(x)

    def with_custom_jvp(self, x):
        fun = jax.custom_jvp(lambda x: self.plain(x))
        fun.defjvps(lambda dx, y, x: self.plain(dx))
        return fun(x)

    def with_custom_vjp(self, x):
        fun = jax.custom_vjp(lambda x: self.plain(x))
        fun.defvjp(lambda x: (fun(x), None), lambda _, g: (self.plain(g),))
        return fun(x)

    def read(self):
        return self.data[0]


@pytest.mark.parametrize("name", ["plain", *(n for n in vars(Owner) if "with" in n)])
def test_the_store_lets_go_of_an_objective_and_its_data(name):
    for centre in (2.0, 3.0):
        owner = Owner(centre)
        assert_allclose(stored_call(getattr(owner, name)), centre)
        references = [weakref.ref(x) for x in (owner, owner.data, owner.on_device)]
        del owner
        gc.collect()
        assert [reference() for reference in references] == [None] * 3


@pytest.mark.parametrize("entry", entries.SOLVERS)
@pytest.mark.slow
def test_no_entry_keeps_an_objective_or_its_arguments(entry):
    owner, centre = Owner(1.0), jnp.array(2.0, float)
    found, _ = entry(lambda x, c, o: (o.with_custom_jvp(x) - c) ** 2, centre, owner)
    assert_allclose(found, 2)
    references = weakref.ref(owner), weakref.ref(centre)
    del owner, centre
    gc.collect()
    assert [reference() for reference in references] == [None] * 2


@pytest.mark.parametrize("name", ["plain", "with_callback"])
def test_threads_get_their_own_answers(name, monkeypatch):
    monkeypatch.setattr(store, "CAPACITY", 1)
    monkeypatch.setattr(store, "_ENTRIES", type(store._ENTRIES)())
    start = threading.Barrier(4)

    def work(centre):
        fun = getattr(Owner(centre), name)
        start.wait(timeout=60)
        return [stored_call(lambda x, n=n: fun(x**n))[0] for n in (2, 2, 2, 3, 2)]

    centres = np.arange(1.0, 5.0)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = np.array(list(pool.map(work, centres)))
    assert_allclose(found, np.outer(centres, np.ones(5)))
    assert len(store._ENTRIES) == 1


def test_numpy_memory_may_be_overwritten_once_a_call_has_returned():
    # JAX reads an aligned array in place, and runs a large program in the background.
    memory = np.ones(2**18 + 8)
    data = memory[-memory.ctypes.data % 64 // 8 :][: 2**18]
    for centre in (2.0, 3.0, 4.0):
        data.fill(centre)
        value, _ = stored_call(lambda x: jnp.mean(jnp.sort(x * data)))
        data.fill(0)
        assert_allclose(value, centre)
