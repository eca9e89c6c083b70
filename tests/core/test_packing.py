"""Small arrays are one vector inside a run, and a tree outside it."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxls
from jaxls._core import kernel, packing, vectors

TREE = {
    "a": jnp.arange(6.0).reshape(2, 3),
    "b": jnp.array(7.0),
    "c": jnp.ones(packing.SMALL + 1),
    "d": jnp.zeros(0),
    "e": jnp.ones(2, jnp.float32),
    "f": jnp.array([1j]),
    "g": jnp.array([2j]),
}


def test_a_tree_and_a_stack_of_it_come_back_as_they_were():
    joined = packing.packed(TREE)
    assert [x.size for x in joined.arrays] == [7, 2, 1, 1, packing.SMALL + 1]
    for tree in (TREE, jax.tree.map(lambda x: jnp.stack([x, 2 * x]), TREE)):
        chex.assert_trees_all_equal(packing.unpacked(packing.like(joined, tree)), tree)


def test_the_rows_of_a_matrix_keep_their_order():
    small = vectors.from_params({k: x for k, x in TREE.items() if k != "c"})
    np.testing.assert_array_equal(*map(vectors.ravel, (small, packing.packed(small))))


def loss(tree):
    return sum(jnp.sum(jnp.cosh(x - 1)) for x in tree)


def by_minimize(tree):
    return jaxls.minimize(loss, tree)


def by_optimizer(tree):
    optimizer, grad = jaxls.lbfgs(), optax.tree.ones_like(tree)
    known = {"value": 1.0, "grad": grad, "value_fn": loss}
    return optimizer.update(grad, optimizer.init(tree), tree, **known)


@pytest.mark.parametrize("fit", [by_minimize, by_optimizer])
def test_an_array_costs_few_operations(fit):
    def count(fun, arrays):
        with jax.check_tracer_leaks(False):
            jaxpr = jax.make_jaxpr(fun)([jnp.zeros(30)] * arrays).jaxpr
        return len(list(kernel.equations(jaxpr)))

    own, objective = (count(f, 20) - count(f, 10) for f in (fit, jax.grad(loss)))
    assert own < 2 * objective + 30 * 10
