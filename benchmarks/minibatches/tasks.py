"""The tasks. The digits are Alpaydin and Kaynak's UCI set. The rest is simulated."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits, make_friedman1

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


class Task(NamedTuple):
    init: Callable[[np.random.Generator], Any]
    loss: Callable[..., Any]  # Of the parameters, a batch, and a key or None.
    data: tuple[np.ndarray, ...]  # The last quarter is held out.
    batch_size: int
    num_updates: int


def _matrix(rng, *shape):
    return (rng.normal(size=shape) / np.prod(shape[:-1]) ** 0.5).astype("float32")


def _layers(*sizes):
    return lambda rng: [
        (_matrix(rng, a, b), np.zeros(b, "float32"))
        for a, b in itertools.pairwise(sizes)
    ]


def _network(layers, x, activation=jax.nn.relu):
    for weights, bias in layers[:-1]:
        x = activation(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def _digits():
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return (images[order] / 16).astype("float32"), labels[order].astype("int32")


def _normalized(x, axes):
    return (x - x.mean(axes, keepdims=True)) / jnp.sqrt(
        x.var(axes, keepdims=True) + 1e-5
    )


def relu():
    def loss(params, batch, key):
        return cross_entropy(_network(params, batch[0]), batch[1]).mean()

    return Task(_layers(64, 64, 10), loss, _digits(), 32, 1000)


def noisy_labels():
    """Softmax regression, with a fifth of the labels drawn at random."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(8000, 20)).astype("float32")
    labels = np.argmax(x @ rng.normal(size=(20, 10)), axis=1)
    labels = np.where(rng.random(8000) < 0.2, rng.integers(10, size=8000), labels)
    return Task(_layers(20, 10), relu().loss, (x, labels.astype("int32")), 16, 2000)


def _squares(activation):
    def loss(params, batch, key):
        return jnp.mean((_network(params, batch[0], activation)[:, 0] - batch[1]) ** 2)

    return loss


def hundreds():
    """Friedman's first regression problem, with targets from 0 to 900."""
    x, y = make_friedman1(8000, noise=1.0, random_state=0)
    data = x.astype("float32"), 30 * y.astype("float32")
    return Task(_layers(10, 32, 32, 1), _squares(jax.nn.relu), data, 64, 1500)


def transformer():
    """One block of two heads learns to sort eight symbols."""
    symbols = np.random.default_rng(0).integers(10, size=(8000, 8), dtype="int32")

    def init(rng):
        shapes = {"symbol": (10, 16), "place": (8, 16), "qkv": (16, 48)}
        shapes |= {"mix": (16, 16), "out": (16, 10)}
        params = {name: _matrix(rng, *shape) for name, shape in shapes.items()}
        return params | {"mlp": _layers(16, 32, 16)(rng)}

    def loss(params, batch, key):
        x = jax.nn.one_hot(batch[0], 10, dtype="float32") @ params["symbol"]
        x += params["place"][None]
        heads = (_normalized(x, -1) @ params["qkv"]).reshape(len(x), 8, 3, 2, 8)
        mixed = jax.nn.dot_product_attention(*jnp.unstack(heads, axis=2))
        x += mixed.reshape(x.shape) @ params["mix"]
        x += _network(params["mlp"], _normalized(x, -1))
        return cross_entropy(_normalized(x, -1) @ params["out"], batch[1]).mean()

    return Task(init, loss, (symbols, np.sort(symbols)), 16, 600)


def raw_features():
    """Logistic regression on features in units from 0.1 to 100."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(8000, 12))
    labels = z @ rng.normal(size=12) + rng.logistic(size=8000) > 0
    data = (z * np.geomspace(0.1, 100, 12)).astype("float32"), labels.astype("int32")
    return Task(_layers(12, 2), relu().loss, data, 128, 500)


def convolution():
    """Two convolutions, each normalized by the statistics of its batch."""

    def init(rng):
        kernels = [_matrix(rng, 9, 8), _matrix(rng, 72, 16)]
        affine = [(np.ones(n, "float32"), np.zeros(n, "float32")) for n in (8, 16)]
        return kernels, affine, _layers(64, 10)(rng)

    def loss(params, batch, key):
        x = batch[0].reshape(-1, 8, 8, 1)
        for kernel, (scale, shift), stride in zip(*params[:2], (1, 3), strict=True):
            offsets = itertools.product(range(3), repeat=2)
            patches = [x[:, i:, j:][:, : x.shape[1] - 2 : stride] for i, j in offsets]
            patches = [patch[:, :, : x.shape[2] - 2 : stride] for patch in patches]
            x = jnp.concatenate(patches, -1) @ kernel
            x = jax.nn.relu(_normalized(x, (0, 1, 2)) * scale + shift)
        logits = _network(params[2], x.reshape(len(x), -1))
        return cross_entropy(logits, batch[1]).mean()

    return Task(init, loss, _digits(), 64, 300)


def autoencoder():
    def loss(params, batch, key):
        return jnp.mean((_network(params, batch[0], jnp.tanh) - batch[0]) ** 2)

    return Task(_layers(64, 32, 8, 32, 64), loss, _digits()[:1], 64, 2000)


def factorization():
    """Noisy entries of a 100 by 100 matrix of rank 4."""
    rng = np.random.default_rng(0)
    rows, columns = np.divmod(rng.permutation(10_000).astype("int32"), 100)
    u, v = rng.normal(size=(2, 100, 4))
    entries = np.sum(u[rows] * v[columns], 1) + 0.3 * rng.normal(size=10_000)

    def loss(params, batch, key):
        u, v = params[0, batch[0]], params[1, batch[1]]
        return jnp.mean((jnp.sum(u * v, 1) - batch[2]) ** 2)

    data = rows, columns, entries.astype("float32")
    return Task(lambda rng: _matrix(rng, 2, 100, 6), loss, data, 256, 800)


def teacher():
    """A deep network learns a shallow one, from batches of eight."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20_000, 8)).astype("float32")
    y = np.tanh(2 * x @ _matrix(rng, 8, 8)) @ _matrix(rng, 8, 1)[:, 0]
    data = x, (y + 0.1 * rng.normal(size=len(y))).astype("float32")
    return Task(_layers(8, 16, 16, 16, 1), _squares(jnp.tanh), data, 8, 5000)


def bfloat16():
    """A classifier with dropout, all of whose arithmetic is in bfloat16."""

    def loss(params, batch, key):
        def activation(x):
            kept = 1 if key is None else jax.random.bernoulli(key, 0.8, x.shape) / 0.8
            return jax.nn.gelu(x) * jnp.asarray(kept, x.dtype)

        params, x = jax.tree.map(lambda a: a.astype("bfloat16"), (params, batch[0]))
        logits = _network(params, x, activation)
        return cross_entropy(logits, batch[1]).mean()

    return Task(_layers(64, 32, 10), loss, _digits(), 32, 1000)


TUNED = (relu, noisy_labels, hundreds, transformer, raw_features)
HELD_OUT = (convolution, autoencoder, factorization, teacher, bfloat16)
TASKS = {make.__name__.replace("_", "-"): make for make in (*TUNED, *HELD_OUT)}
