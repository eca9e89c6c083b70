"""Fits a classifier to scikit-learn's digits by L-BFGS, with two line searches.

The two runs differ in one argument of `optax.lbfgs`.
"""

import time

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxls

images, labels = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = map(
    jnp.asarray, train_test_split(images / 16, labels, random_state=0)
)


def logits(params, x):
    return x @ params["weights"] + params["bias"]


def loss(params):
    z = logits(params, train_x)
    errors = optax.softmax_cross_entropy_with_integer_labels(z, train_y)
    return errors.mean() + 1e-4 * jnp.sum(params["weights"] ** 2)


def fit(optimizer, params):
    """Steps until max|grad| < 1e-4. Returns the parameters, steps and evaluations."""
    value_and_grad = optax.value_and_grad_from_state(loss)

    def step(carry):
        params, state, steps, evals = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        trials = optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(params, updates), state, steps + 1, evals + trials

    def is_unfinished(carry):
        _, state, steps, _ = carry
        size = optax.tree.norm(optax.tree.get(state, "grad"), ord="inf")
        return (steps == 0) | (steps < 500) & (size >= 1e-4)

    carry = (params, optimizer.init(params), 0, 1)
    params, _, steps, evals = jax.lax.while_loop(is_unfinished, step, carry)
    return params, steps, evals


start = {"weights": jnp.zeros((64, 10)), "bias": jnp.zeros(10)}
optimizers = {
    "optax": optax.lbfgs(),
    "jaxls": optax.lbfgs(linesearch=jaxls.scale_by_line_search()),
}

print("search  test accuracy  steps  evaluations  compile (s)  fit (ms)")
for name, optimizer in optimizers.items():
    began = time.perf_counter()
    compiled = jax.jit(fit, static_argnums=0).lower(optimizer, start).compile()
    compile_time = time.perf_counter() - began

    times = []
    for _ in range(5):
        began = time.perf_counter()
        params, steps, evals = jax.block_until_ready(compiled(start))
        times.append(time.perf_counter() - began)

    accuracy = jnp.mean(logits(params, test_x).argmax(axis=1) == test_y)
    print(
        f"{name:6}{accuracy:15.1%}{steps:7}{evals:13}"
        f"{compile_time:13.2f}{1e3 * min(times):10.1f}"
    )
