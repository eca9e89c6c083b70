"""Searches are immutable pytrees of settings, checked when they are built."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxls
from tests.family import every_search
from tests.searches.harness import drive, parabola


@every_search
@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"min_step": 2.0, "max_step": 1.0}, ValueError, "min_step <= max_step"),
        ({"min_step": -1.0}, ValueError, "0 <= min_step"),
        ({"max_step": np.nan}, ValueError, "max_step > 0"),
        ({"max_step": None}, TypeError, "`max_step`=None"),
        ({"max_evals": 0}, ValueError, "`max_evals` must be at least 1"),
        ({"max_evals": 10.0}, TypeError, "`max_evals` is static"),
        ({"noise": -1.0}, ValueError, "0 <= noise"),
    ],
)
def test_bad_shared_settings(cls, settings, error, message):
    with pytest.raises(error, match=message):
        cls(**settings)


@pytest.mark.parametrize(
    ("cls", "name", "limit"),
    [
        (jaxls.MoreThuente, "c1", 1),
        (jaxls.MoreThuente, "c2", 1),
        (jaxls.Zoom, "c1", 1),
        (jaxls.Zoom, "c2", 1),
        (jaxls.HagerZhang, "c1", 0.5),
        (jaxls.HagerZhang, "c2", 1),
        (jaxls.Backtracking, "c1", 1),
        (jaxls.Backtracking, "shrink", 1),
        (jaxls.Goldstein, "c", 0.5),
    ],
)
def test_a_fraction_out_of_range_shows_the_range(cls, name, limit):
    for bad in (0, -0.1, limit, np.nan, np.array([0.2, 2.0])):
        with pytest.raises(ValueError, match=f"0 < {name} < {limit}"):
            cls(**{name: bad})


@pytest.mark.parametrize(
    ("cls", "name"),
    [
        (jaxls.MoreThuente, "xtol"),
        (jaxls.HagerZhang, "epsilon"),
        (jaxls.Bisection, "tol"),
    ],
)
def test_a_negative_tolerance_is_refused(cls, name):
    with pytest.raises(ValueError, match=f"0 <= {name}"):
        cls(**{name: -1e-3})


@pytest.mark.parametrize("cls", [jaxls.Zoom, jaxls.HagerZhang])
def test_c2_below_c1_is_refused(cls):
    with pytest.raises(ValueError, match="c1 <= c2"):
        cls(c1=0.3, c2=0.2)


def test_more_thuente_allows_c2_below_c1():
    run = drive(jaxls.MoreThuente(c1=0.3, c2=0.2), parabola, 5.0)
    assert run.status == jaxls.Status.CONVERGED


@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf, np.nan])
def test_a_bad_first_step_is_refused_or_if_traced_replaced(bad):
    with pytest.raises(ValueError, match="0 < initial_step"):
        jaxls.MoreThuente().init(1.0, -2.0, bad)
    assert drive(jaxls.MoreThuente(), parabola, bad).steps[0] == 1


@every_search
def test_is_an_immutable_pytree(cls):
    search = cls(max_evals=7)
    with pytest.raises(dataclasses.FrozenInstanceError):
        search.max_step = 1.0
    with pytest.raises(TypeError, match="positional"):
        cls(0.1)
    placeholders = jax.tree.map(lambda _: "placeholder", search)
    assert (placeholders.max_step, placeholders.max_evals) == ("placeholder", 7)
    assert {search: "found"}[jax.tree.map(lambda x: x, search)] == "found"


def test_a_field_can_be_declared_static():
    class Rounded(jaxls.Backtracking):
        rounding: object = dataclasses.field(default=round, metadata={"static": True})

    assert jax.tree.map(lambda _: None, Rounded()).rounding is round


def test_a_search_can_be_built_from_tracers():
    def quartic_slope(c2, max_step):
        search = jaxls.MoreThuente(c2=c2, max_step=max_step)
        return jaxls.scalar_search(lambda t: (t - 4) ** 4 / 256, search).grad

    c2, max_step = np.array([[0.5, 0.1, 1e-3, 1e-3], [9, 9, 9, 2]])
    slopes = np.abs(jax.jit(jax.vmap(quartic_slope))(c2, max_step))
    assert np.all(slopes[:3] <= c2[:3])
    assert slopes[0] > c2[1]
    assert slopes[3] == 1 / 8


@every_search
def test_traced_bounds_that_leave_no_step_make_no_trial(cls):
    bounds = {"min_step": np.array([0, 2, 0.0]), "max_step": np.array([0, 1, np.nan])}
    search = jax.tree.map_with_path(lambda path, x: bounds.get(path[0].name, x), cls())
    run = drive(search, parabola, np.ones(3))
    np.testing.assert_array_equal(run.status, jaxls.Status.AT_MAX_STEP)
    np.testing.assert_array_equal([run.step_size, run.num_evals], 0)


@every_search
def test_max_step_may_be_infinite(cls):
    run = drive(
        cls(max_step=np.inf), lambda t: parabola(t / 1e6) * np.array([[1], [1e-6]]), 1.0
    )
    assert run.status == jaxls.Status.CONVERGED
