"""The objectives that the benchmarks share."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def digits():
    images, labels = load_digits(return_X_y=True)
    return jnp.asarray(images / 16, jnp.float32), jnp.asarray(labels)


def digits_model(hidden, decay=1e-3, seed=0):
    """The loss and the start of a tanh network with these hidden layer widths."""
    images, labels = digits()
    widths = [64, *hidden, 10]
    keys = jax.random.split(jax.random.key(seed), len(widths) - 1)
    params = [
        (jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros(n))
        for key, m, n in zip(keys, widths, widths[1:], strict=False)
    ]

    def loss(params):
        x = images
        for weights, bias in params[:-1]:
            x = jnp.tanh(x @ weights + bias)
        logits = x @ params[-1][0] + params[-1][1]
        errors = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return errors.mean() + decay / 2 * sum(jnp.sum(w**2) for w, _ in params)

    return loss, params
