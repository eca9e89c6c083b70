"""Arguments, errors, debugging and forward mode mean what they do in a plain call."""

import traceback

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from tests.objective import entries

SECONDS = 1.7e9 + np.arange(10.0)
NANOSECONDS = 1_700_000_000 * 10**9 + np.arange(10)


def misfit(w, times):
    """Least at 2. Scaled so that its curvature is 2."""
    ticks = times - times[0]
    return jnp.sum((w * ticks - 2 * np.arange(10)) ** 2) / 285


@pytest.mark.parametrize("entry", [*entries.SOLVERS, entries.plot])
@pytest.mark.slow
def test_numpy_arguments_keep_their_64_bits(entry):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        for times in (SECONDS, NANOSECONDS):
            assert_allclose(entry(misfit, times)[0], 2, rtol=1e-4)


@pytest.mark.parametrize(
    "one",
    [
        lambda table, number: jax.lax.fori_loop(0, 2, lambda i, _: table[i], 0.0),
        lambda table, number: table.at[0].set(1.0)[0],
        lambda table, number: number.astype(float) * table.at[1].get(),
    ],
    ids=["traced index", "at", "method of a float"],
)
def test_an_argument_that_is_used_as_a_jax_array_narrows_no_other(one):
    def fun(w, times, table, number):
        return misfit(w, times) * one(table, number)

    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        found, _ = entries.line_search(fun, SECONDS, np.arange(2.0), 1.0)
    assert_allclose(found, 2, rtol=1e-4)


def test_an_objective_that_switches_64_bits_on_for_itself():
    def fun(x):
        with jax.enable_x64(True):
            centre = (jnp.zeros((), float) + (1.7e9 + 2) - 1.7e9).astype(x.dtype)
        return (x - centre) ** 2

    with jax.enable_x64(False):
        assert_allclose(entries.line_search(fun)[0], 2, rtol=1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_ref_can_be_read_in_any_way(transform):
    def read(table):
        rows = jax.lax.fori_loop(0, 3, lambda i, total: total + table[i, 0], 0.0)
        some = jax.jit(lambda i: table[1:, ::2].sum() + table[np.array([0, 2]), i][1])
        return (
            rows + some(1) + jax.lax.cond(rows > 0, lambda: table[-1, 3], lambda: 0.0)
        )

    values = jnp.arange(12.0).reshape(3, 4) / 20
    ref = jax.new_ref(values)
    search = transform(lambda: entries.line_search(lambda x: (x - read(ref)) ** 2))
    for factor in (1.0, 0.5):
        ref[...] = factor * values
        assert_allclose(search()[0], factor * read(values))


def test_writing_to_a_ref_is_refused():
    count = jax.new_ref(0)

    def fun(x):
        count[...] += 1
        return x

    with pytest.raises(TypeError, match="may only read"):
        entries.line_search(fun)


@pytest.mark.parametrize("error", [TypeError, ValueError, IndexError, AttributeError])
def test_an_error_is_raised_once_with_its_own_traceback(error):
    calls = []

    def faulty(x, data):
        calls.append(None)
        raise error("my own")

    data, x = np.ones(2), jnp.zeros(())
    known = {"value": 1.0, "grad": -1.0, "value_fn": faulty, "data": data}
    for call in (
        lambda: entries.minimize(faulty, data),
        lambda: entries.line_search(faulty, data),
        lambda: entries.scalar_search(faulty, data),
        lambda: entries.plot(faulty, data),
        *(
            lambda opt=opt: opt.update(1.0, opt.init(x), x, **known)
            for opt in (jaxls.scale_by_line_search(), jaxls.lbfgs())
        ),
    ):
        calls.clear()
        with pytest.raises(error, match="my own") as raised:
            call()
        assert len(calls) == 1
        assert raised.value.__context__ is None
        assert traceback.extract_tb(raised.tb)[-1].name == "faulty"


@pytest.mark.parametrize("entry", entries.SOLVERS)
def test_without_jit_the_objective_gets_concrete_values(entry):
    def fun(x):
        return (x - 2) ** 2 if x < 5 else (2 - x) ** 2

    with jax.disable_jit():
        assert_allclose(entry(fun)[0], 2)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("search", [entries.EXACT, jaxls.Bisection()])
def test_debug_nans_lets_a_healthy_search_record_its_trials(transform, search):
    def run(centre):
        return jaxls.scalar_search(
            lambda t: (t - centre) ** 2, search, initial_step=10.0, trace=True
        )

    with jax.debug_nans(True):
        result = transform(run)(2.0)
    assert_allclose(result.step_size, 2)
    is_trial = np.arange(search.max_evals) < int(result.num_evals)
    np.testing.assert_array_equal(np.isfinite(result.trace.value), is_trial)


def test_debug_nans_stops_in_an_objective_that_makes_one():
    def faulty(t):
        return jnp.sqrt(3 - t)

    with (
        jax.disable_jit(),
        jax.debug_nans(True),
        pytest.raises(FloatingPointError) as raised,
    ):
        entries.scalar_search(faulty)
    assert "faulty" in [frame.name for frame in traceback.extract_tb(raised.tb)]


def with_a_loop(x, centre):
    """(x − centre)², by a loop whose length JAX cannot know."""
    _, square = jax.lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * (x - centre)), (0, 1.0)
    )
    return square


@pytest.mark.parametrize("entry", [*entries.SOLVERS, entries.plot])
def test_forward_mode_serves_an_objective_with_a_while_loop(entry):
    assert_allclose(entry(with_a_loop, 2.0, mode="forward"), [2, 0], atol=1e-9)
    with pytest.raises(ValueError, match='mode="forward"'):
        entry(with_a_loop, 2.0)
    with pytest.raises(ValueError, match="`mode` must be"):
        entry(with_a_loop, 2.0, mode="backward")


def test_forward_mode_serves_an_objective_that_maps_a_while_loop():
    def power(x, count):
        return jax.lax.while_loop(
            lambda c: c[0] < count, lambda c: (c[0] + 1, c[1] * x), (0, 1.0)
        )[1]

    def fun(x):  # x + x², whose two terms need loops of different lengths.
        return jnp.sum(jax.vmap(power, (None, 0))(x, jnp.array([1, 2])))

    result = jaxls.minimize(fun, 1.0, mode="forward")
    assert result.success
    assert_allclose(result.params, -0.5, atol=1e-6)


def test_a_search_in_forward_mode_has_a_derivative_in_reverse_mode():
    def step(centre):
        return entries.line_search(with_a_loop, centre**2, mode="forward")[0]

    assert_allclose(jax.jit(jax.value_and_grad(step))(1.5), [2.25, 3])


def test_forward_mode_gives_the_gradient_of_mixed_leaves():
    def fun(p):
        return jnp.sum(jnp.abs(p["z"] - 1j) ** 4) + jnp.sum(p["x"].astype(float) ** 2)

    params = {"z": np.array([1 + 2j, -1j]), "x": np.ones(3, np.float32)}
    direction = jax.tree.map(lambda g: -jnp.conj(g), jax.grad(fun)(params))
    result = jaxls.line_search(fun, params, direction, entries.EXACT, mode="forward")
    assert result.success
    for name, expected in jax.grad(fun)(result.params).items():
        assert_allclose(result.grad[name], expected, rtol=1e-6)
