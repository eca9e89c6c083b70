"""Runs 50,000 line searches in one `vmap`, and counts how they end.

The objective is defined only where x > 0. Some lanes start outside, and many first
trials land there. Each lane has its own status, and none disturbs another.
"""

import time

import jax
import jax.numpy as jnp

import jaxls


def objective(x):
    return jnp.sum(x * jnp.log(x)) + (x[0] - 2 * x[1]) ** 2


def descend(x):
    value, grad = jax.value_and_grad(objective)(x)
    search = jaxls.MoreThuente(c2=0.1)
    return jaxls.line_search(objective, x, -grad, search, value=value, grad=grad)


starts = jax.random.uniform(jax.random.key(0), (50_000, 2), minval=-0.02, maxval=4)
descend_all = jax.jit(jax.vmap(descend)).lower(starts).compile()

began = time.perf_counter()
result = jax.block_until_ready(descend_all(starts))
seconds = time.perf_counter() - began

print(result)
print(f"{result.num_evals.sum()} trials in {1e3 * seconds:.0f} ms")
