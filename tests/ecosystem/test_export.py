import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxls
from tests.lines import rosenbrock

X = np.random.default_rng(0).normal(size=(3, 4))


def round_trip(fun, *shapes, vjp_order=0):
    exported = jax.export.export(jax.jit(fun))(*shapes)
    return jax.export.deserialize(exported.serialize(vjp_order)).call


def search(x, search=jaxls.MoreThuente()):
    return jaxls.line_search(rosenbrock, x, -jax.grad(rosenbrock)(x), search)


def test_a_batch_of_any_size_with_any_number_of_parameters():
    lanes = jax.vmap(lambda x: search(x).params)
    shape = jax.export.symbolic_shape("lanes, size", constraints=["size >= 2"])
    restored = round_trip(lanes, jax.ShapeDtypeStruct(shape, X.dtype))
    assert_allclose(restored(X), jax.jit(lanes)(X))


def test_the_whole_result():
    restored = round_trip(lambda x: search(x, jaxls.Goldstein()), X[0])(X[0])
    assert isinstance(restored, jaxls.LineSearchResult)
    assert restored.success
    assert_allclose(restored.value, rosenbrock(restored.params))


def test_the_gradient():
    def step(x):
        return search(x, jaxls.Backtracking(interpolate=True)).step_size

    restored, x, shift = round_trip(step, X[0], vjp_order=1), X[0], 1e-6 * X[1]
    difference = (restored(x + shift) - restored(x - shift)) / 2
    assert difference != 0
    assert_allclose(jax.grad(restored)(x) @ shift, difference, rtol=1e-5)
