"""Learns a diagonal preconditioner by gradient, through five line-searched steps.

The features of the breast cancer data differ in scale by five decades, which slows
steepest descent. The gradient of the validation loss after five steps, taken through
every search, tunes a scale for each weight. The test rows take no part in either.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer

import jaxls

features, labels = load_breast_cancer(return_X_y=True)
splits = np.array_split(np.random.default_rng(0).permutation(len(labels)), 3)
features = np.c_[features - features[splits[0]].mean(axis=0), np.ones(len(labels))]
train, validation, test = ((features[rows], labels[rows]) for rows in splits)


def loss(weights, x, y):
    return optax.sigmoid_binary_cross_entropy(x @ weights, y).mean()


def loss_after_training(log_scales, data):
    def step(weights, _):
        direction = -jnp.exp(log_scales) * jax.grad(loss)(weights, *train)
        # A nearly exact step is smooth in the scales. A loose one jumps as they change.
        search = jaxls.MoreThuente(c2=1e-3)
        return jaxls.line_search(
            loss, weights, direction, search, args=train
        ).params, ()

    weights, _ = jax.lax.scan(step, jnp.zeros_like(log_scales), length=5)
    return loss(weights, *data)


opt = optax.adam(0.2)


@jax.jit
def learn(log_scales, state):
    grad = jax.grad(loss_after_training)(log_scales, validation)
    updates, state = opt.update(grad, state)
    return log_scales + updates, state


test_loss = jax.jit(lambda log_scales: loss_after_training(log_scales, test))
log_scales = jnp.zeros(features.shape[1])
state, before = opt.init(log_scales), test_loss(log_scales)
print(f"no preconditioner: test loss {before:.3f}")
for turn in range(1, 301):
    log_scales, state = learn(log_scales, state)
    if turn % 60 == 0:
        print(f"{turn:9} updates: test loss {test_loss(log_scales):.3f}")
assert test_loss(log_scales) < before
