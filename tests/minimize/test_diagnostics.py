"""Nothing happens in secret."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxls

pytestmark = pytest.mark.numerical
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 4)), RNG.normal(size=40)


def loss(w, has_kinks):
    errors = X @ w - Y
    return jnp.sum(jnp.where(has_kinks, jnp.abs(errors), errors**2))


@pytest.mark.parametrize("fallback", [True, False])
@pytest.mark.slow
def test_a_handover_is_reported_and_can_be_turned_off(fallback):
    method = jaxls.methods.ConjugateGradient(fallback=fallback)
    smooth, kinked = (
        jaxls.minimize(loss, np.zeros(4), method, args=(flag,), diagnostics=True)
        for flag in jnp.array([False, True])
    )
    assert smooth.success and not smooth.used_fallback and smooth.num_restarts == 0
    assert kinked.used_fallback == fallback and kinked.num_restarts > 0
    assert "used_fallback" in repr(kinked)


def test_the_result_is_a_pytree_that_can_be_stored():
    solver = jaxls.Minimizer(lambda w: loss(w, False), diagnostics=True, history=True)
    result = solver.result(solver.run(solver.init(np.zeros(4))))
    assert isinstance(result, jaxls.FitResult) and not isinstance(result, tuple)
    assert result.success and np.nanmin(result.history.value) == result.value
    exported = jax.export.export(jax.jit(lambda x: x))(result).serialize()
    for restored in (
        pickle.loads(pickle.dumps(result)),
        jax.export.deserialize(exported).call(result),
    ):
        assert type(restored) is jaxls.FitResult
        chex.assert_trees_all_equal(restored, result)
