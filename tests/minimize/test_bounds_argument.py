"""The ways to write `bounds`, and the errors for those that make no sense."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds

import jaxls
from jaxls._methods.bounds import as_box

INF = np.inf
TWO, THREE = jnp.zeros(2), jnp.zeros(3)
TREE = {"w": THREE, "noise": {"variance": jnp.zeros(())}}


def flat(side, params):
    leaves = jax.tree.map(lambda x, b: np.broadcast_to(b, x.shape), params, side)
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(leaves)])


@pytest.mark.parametrize(
    ("params", "bounds", "low", "high"),
    [
        (THREE, (0, None), 0, INF),
        (THREE, (None, None), -INF, INF),
        (THREE, [0, np.arange(1, 4)], 0, [1, 2, 3]),
        (THREE, ([0, None, 2], 3.0), [0, -INF, 2], 3),
        (THREE, Bounds(0, 1), 0, 1),
        (THREE, Bounds([0, 1, 2], INF), [0, 1, 2], INF),
        (THREE, [(0, 1), (None, 2), (3, None)], [0, -INF, 3], [1, 2, INF]),
        (THREE, ((0, 1),) * 3, 0, 1),
        (THREE, np.array([[0, 1], [2, 3], [4, 5]]), [0, 2, 4], [1, 3, 5]),
        (TWO, [(0, 1), (2, 3)], [0, 2], [1, 3]),
        (TWO, [(0, None)] * 2, 0, INF),
        (TWO, (np.array([0, 1]), np.array([2, 3])), [0, 1], [2, 3]),
        (TWO, (0, 1), 0, 1),
        (jnp.zeros(1), [(0, 1)], 0, 1),
        (jnp.zeros(()), [(0, 1)], 0, 1),
        (jnp.zeros(()), Bounds(0, 1), 0, 1),
        (list(TWO), [(0, 1), (2, 3)], [0, 2], [1, 3]),
        (list(THREE), Bounds([0, 1, 2], 5), [0, 1, 2], 5),
        ((TWO, THREE), ((0, 1), (2, 3)), [0, 0, 1, 1, 1], [2, 2, 3, 3, 3]),
        (TREE, ({"w": None, "noise": 0}, 1), [0, -INF, -INF, -INF], 1),
        (jnp.zeros((2, 3)), (np.arange(3), 5), [0, 1, 2] * 2, 5),
    ],
)
def test_spellings(params, bounds, low, high):
    box = as_box(bounds, params)
    assert_array_equal(flat(box.low, params), low)
    assert_array_equal(flat(box.high, params), high)


def by_minimize(x0, bounds):
    jaxls.minimize(jnp.sum, x0, bounds=bounds)


def by_minimizer(x0, bounds):
    jaxls.Minimizer(jnp.sum, bounds=bounds).init(x0)


def by_optimizer(x0, bounds):
    jaxls.lbfgs(bounds=bounds).init(x0)


def inside_jit(x0, bounds):
    jax.jit(lambda x0: by_minimize(x0, bounds))(x0)


@pytest.mark.parametrize("entry", [by_minimize, by_minimizer, by_optimizer, inside_jit])
@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        (TREE, ({"w": 0, "noise": 2}, 1), r"\['noise'\]\['variance'\]` are crossed"),
        (TREE, (0, {"w": THREE.at[1].set(np.nan), "noise": 1}), r"\['w'\].*NaN"),
        (TREE, ({"w": TWO, "noise": 0}, None), r"\['w'\].*shape \(3,\).*\(2,\)"),
        (TREE, ({"w": 0, "noise": {"std": 0}}, None), r"\['noise'\].*std.*variance"),
        (TREE, ({"w": 0}, None), "noise"),
        (TREE, ({"w": "low", "noise": 0}, None), r"\['w'\]` must be real"),
        ({"z": jnp.zeros(2, complex)}, (0, 1), r"\['z'\].*complex"),
        (THREE, (INF, None), "crossed"),
        (THREE, (1j, None), "must be real"),
        (THREE, 1.0, r"bounds=\(low, high\)"),
        (THREE, [(0, 1)] * 4, "one for each parameter"),
        (THREE, [(0, 1)] * 2, r"bounds=\(low, high\)"),
        (TWO, ((0, 1), (2, 3)), r"\[\(0, 1\), \(2, 3\)\]"),
        (TWO, [[0, 1], [2, 3]], r"jnp.array\(\[0, 1\]\), jnp.array\(\[2, 3\]\)"),
        (TWO, np.array([[0, 1], [2, 3]]), "two parameters"),
        ({"a": 0.0, "b": 0.0}, [(0, 1), (2, 3)], r"bounds=\(low, high\)"),
        ((TWO, THREE), [(0, 1), (2, 3)], r"bounds=\(low, high\)"),
        (jnp.zeros((1, 2)), [(0, 1), (2, 3)], r"bounds=\(low, high\)"),
    ],
)
def test_mistakes_are_named(entry, x0, bounds, message):
    with pytest.raises(ValueError, match=message):
        entry(x0, bounds)


def test_arrays_with_more_digits_are_rounded_into_the_box():
    low, high = np.array([0.7, 0.1]), np.array([1.1, 0.1])
    box = as_box((low, high), jnp.zeros(2, "float32"))
    assert 0.7 <= float(box.low[0]) < 0.7 + 1e-7
    assert 1.1 - 2e-7 < float(box.high[0]) <= 1.1
    assert box.low[1] == box.high[1] == np.float32(0.1)
