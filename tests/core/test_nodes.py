"""Parameters in classes that convert or check their leaves when they are built."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from tests.optax.programs import train


@jax.tree_util.register_pytree_node_class
class Affine:
    def __init__(self, slopes, offset):
        self.slopes, self.offset = (
            jnp.asarray(slopes, float),
            jnp.asarray(offset, float),
        )

    def tree_flatten(self):
        return (self.slopes, self.offset), None

    @classmethod
    def tree_unflatten(cls, _, leaves):
        return cls(*leaves)


X0 = {"model": Affine([0, 0], 0), "unused": None}


def loss(params, centre=1.0):
    model = params["model"]
    return jnp.sum(jnp.cosh(model.slopes - centre)) + (model.offset + centre) ** 2


def assert_is(params, slopes, offset):
    assert isinstance(params["model"], Affine)
    assert_allclose(np.hstack(jax.tree.leaves(params)), [slopes] * 2 + [offset], 1e-5)


@pytest.mark.parametrize("method", ["lbfgs", "trust-region"])
@pytest.mark.slow
def test_a_fit_with_its_aux_and_its_derivative(method):
    def fit(centre):
        def fun(params):
            return loss(params, centre), params

        result = jaxls.minimize(fun, X0, method, has_aux=True)
        return result.params["model"].offset, result.aux

    assert_is(fit(1.0)[1], 1, -1)
    assert_allclose(jax.jit(jax.grad(fit, has_aux=True))(1.0)[0], -1)


def test_a_paused_run_within_bounds():
    solver = jaxls.Minimizer(loss, bounds=(-2, 0.5))
    result = solver.result(solver.run(solver.step(solver.init(X0))))
    assert_is(result.params, 0.5, -1)
    assert_is(result.active, 1, 0)


def test_a_search_and_an_optimizer_within_bounds():
    direction = {"model": Affine([1, 1], -1), "unused": None}
    assert_is(jaxls.line_search(loss, X0, direction).params, 1, -1)
    assert_is(train(jaxls.lbfgs(bounds=(-2, 0.5)), loss, X0, 15)[0], 0.5, -1)
