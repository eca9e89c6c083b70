"""The workloads. The data sets are those that come with scikit-learn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

from benchmarks import networks


class Workload(NamedTuple):
    """A loss, and its start as a function of a seed."""

    loss: Callable[[Any], Array]
    start: Callable[[int], Any]


def _around(centre: np.ndarray, spread: float) -> Callable[[int], Array]:
    return lambda seed: jnp.asarray(np.random.default_rng(seed).normal(centre, spread))


def burgers() -> Workload:
    """A physics-informed network for Burgers' equation."""
    widths = networks.BURGERS_WIDTHS
    return Workload(networks.burgers_loss, lambda seed: networks.init(widths, seed))


def poisson() -> Workload:
    """A physics-informed network for Poisson's equation."""
    widths = networks.POISSON_WIDTHS
    return Workload(networks.poisson_loss, lambda seed: networks.init(widths, seed))


def autoencoder() -> Workload:
    """A network of 64-32-8-32-64 that reproduces 500 of the digits."""
    images = jnp.asarray(datasets.load_digits().data[:500] / 16)
    return Workload(
        lambda layers: jnp.mean((networks.apply(layers, images) - images) ** 2),
        lambda seed: networks.init((64, 32, 8, 32, 64), seed),
    )


def gaussian_process() -> Workload:
    """The negative log marginal likelihood of 150 diabetes patients.

    The parameters are the logarithms of ten length scales, of the signal's variance and
    of the noise's, each under a weak normal prior.
    """
    x, y = (a[:150] for a in datasets.load_diabetes(return_X_y=True))
    x, y = (jnp.asarray((a - a.mean(0)) / a.std(0)) for a in (x, y))
    squares = (x[:, None] - x) ** 2

    def loss(logs: Array) -> Array:
        kernel = jnp.exp(logs[-2] - squares @ jnp.exp(-2 * logs[:-2]) / 2)
        factor = jnp.linalg.cholesky(kernel + jnp.exp(logs[-1]) * jnp.eye(len(y)))
        white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
        log_det = jnp.sum(jnp.log(jnp.diag(factor)))
        return white @ white / 2 + log_det + logs @ logs / 200

    return Workload(loss, _around(np.zeros(12), 0.1))


def logistic() -> Workload:
    """Ridge logistic regression on the raw breast cancer features, of 1e-3 to 1e3."""
    x, labels = map(jnp.asarray, datasets.load_breast_cancer(return_X_y=True))

    def loss(w: Array) -> Array:
        margins = (2 * labels - 1) * (x @ w[1:] + w[0])
        return jnp.mean(jax.nn.softplus(-margins)) + 1e-3 * w[1:] @ w[1:]

    return Workload(loss, _around(np.zeros(31), 1e-4))


def atoms() -> Workload:
    """The Lennard-Jones energy of 79 atoms, from a shaken piece of their crystal."""
    grid = np.indices((7, 7, 7)).reshape(3, -1).T - 3
    sites = grid[(grid.sum(1) % 2 == 0) & ((grid**2).sum(1) <= 10)]
    first, second = np.triu_indices(len(sites), 1)

    def loss(positions: Array) -> Array:
        attraction = jnp.sum((positions[first] - positions[second]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(attraction**2 - attraction)

    return Workload(loss, _around(0.8 * sites, 0.08))


def image() -> Workload:
    """Deblurs a noisy 64 × 64 mosaic of digits, under a smoothed total variation."""
    tiles = datasets.load_digits().images[:16].reshape(4, 4, 8, 8) / 16
    truth = np.kron(tiles.transpose(0, 2, 1, 3).reshape(32, 32), np.ones((2, 2)))
    weights = np.exp(-((np.arange(64)[:, None] - np.arange(64)) ** 2) / 4.5)
    blur = weights / weights.sum(1, keepdims=True)
    seen = np.random.default_rng(100).normal(blur @ truth @ blur.T, 0.01)

    def loss(u: Array) -> Array:
        down, across = jnp.diff(u, axis=0)[:, :-1], jnp.diff(u, axis=1)[:-1]
        variation = jnp.sum(jnp.sqrt(down**2 + across**2 + 1e-4))
        return jnp.sum((blur @ u @ blur.T - seen) ** 2) / 2 + 1e-3 * variation

    return Workload(loss, _around(seen, 0.01))


def control() -> Workload:
    """The 100 torques that swing a pendulum up in five seconds, by single shooting."""
    dt = 0.05

    def advance(state: Array, torque: Array) -> tuple[Array, Array]:
        angle, speed = state
        speed += dt * (torque - 4 * jnp.sin(angle) - 0.1 * speed)
        return jnp.stack([angle + dt * speed, speed]), (angle - jnp.pi) ** 2

    def loss(torques: Array) -> Array:
        (angle, speed), errors = jax.lax.scan(advance, jnp.zeros(2), torques)
        running = dt * jnp.sum(errors + 0.1 * torques**2)
        return running + 10 * (angle - jnp.pi) ** 2 + speed**2

    return Workload(loss, _around(np.zeros(100), 0.1))


WORKLOADS = {
    "burgers": burgers,
    "poisson": poisson,
    "autoencoder": autoencoder,
    "gaussian-process": gaussian_process,
    "logistic": logistic,
    "atoms": atoms,
    "image": image,
    "control": control,
}
