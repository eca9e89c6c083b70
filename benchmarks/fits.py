"""The fits that `minimize` and its peers are timed on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks import objectives

STARTS = 5  # The evaluations of one fit vary by a fifth with its start.


class Work(NamedTuple):
    """Many fits. `x0` and each array of `data` have a leading axis for them."""

    loss: Callable[..., Array]  # (x, *data) -> value
    x0: Array
    data: tuple[Array, ...]
    max_steps: int
    bounds: tuple[Array, Array] | None = None
    residuals: Callable[..., Array] | None = (
        None  # The loss is half their squared norm.
    )

    def each(self, fun: Callable[..., Any]) -> Callable[..., Any]:
        """Fits with data of their own run as lanes, and the others one by one."""
        return jax.vmap(fun) if self.data else lambda x0: jax.lax.map(fun, x0)

    @property
    def box(self) -> dict[str, tuple[Array, Array]]:
        """The keyword for the bounds, if there are any."""
        return {} if self.bounds is None else {"bounds": self.bounds}


def curves(lanes: int = 10_000) -> Work:
    """a·exp(−b·t) + c through 32 noisy points."""
    rng, t = np.random.default_rng(0), jnp.linspace(0, 4, 32)
    a, b, c = rng.uniform([1, 0.5, -1], [3, 2, 1], (lanes, 3)).T[..., None]
    ys = a * np.exp(-b * t) + c + 0.05 * rng.normal(size=(lanes, 32))

    def errors(p: Array, y: Array) -> Array:
        return p[0] * jnp.exp(-p[1] * t) + p[2] - y

    return Work(
        lambda p, y: jnp.mean(errors(p, y) ** 2),
        jnp.tile(jnp.array([1.0, 1.0, 0.0]), (lanes, 1)),
        (jnp.asarray(ys),),
        max_steps=100,
        residuals=lambda p, y: errors(p, y) * (2 / len(t)) ** 0.5,
    )


def bounded_curves() -> Work:
    """The same, in a box that leaves out over half of the true parameters' range."""
    low, high = jnp.array([0, 0.75, -0.5]), jnp.array([2.5, 1.75, jnp.inf])
    return curves()._replace(bounds=(low, high))


def regressions(lanes: int = 10_000) -> Work:
    """Ridge logistic regression of 50 samples on 8 features."""
    rng = np.random.default_rng(0)
    xs, truth = rng.normal(size=(lanes, 50, 8)), rng.normal(size=(lanes, 8, 1))
    signs = np.sign((xs @ truth)[..., 0] + rng.logistic(size=(lanes, 50)))

    def loss(w: Array, x: Array, sign: Array) -> Array:
        return jnp.mean(jax.nn.softplus(-sign * (x @ w))) + 5e-3 * jnp.sum(w**2)

    return Work(loss, jnp.zeros((lanes, 8)), (jnp.asarray(xs), jnp.asarray(signs)), 100)


def extremes(lanes: int = 40_000) -> Work:
    """The place and log scale of a Gumbel law, by the likelihood of 12 samples."""
    rng = np.random.default_rng(0)
    place, scale = rng.uniform([-1, 0.5], [1, 2], (lanes, 2)).T[..., None]
    samples = rng.gumbel(place, scale, (lanes, 12))

    def loss(p: Array, sample: Array) -> Array:
        z = (sample - p[0]) * jnp.exp(-p[1])
        return p[1] + jnp.mean(z + jnp.exp(-z))

    return Work(loss, jnp.zeros((lanes, 2)), (jnp.asarray(samples),), 100)


def rates(lanes: int = 500) -> Work:
    """A smooth log rate in each of 100 bins, from Poisson counts."""
    rng = np.random.default_rng(0)
    phases = rng.uniform(0, 2 * np.pi, (lanes, 1)) + np.linspace(0, 10, 100)
    counts = rng.poisson(np.exp(1 + np.sin(phases))).astype(float)

    def loss(logs: Array, count: Array) -> Array:
        roughness = jnp.sum(jnp.diff(logs) ** 2)
        return jnp.mean(jnp.exp(logs) - count * logs) + 0.2 * roughness

    return Work(loss, jnp.zeros((lanes, 100)), (jnp.asarray(counts),), 200)


def digits(hidden: list[int]) -> Work:
    loss, params = objectives.digits_model(hidden)
    starts = (objectives.digits_model(hidden, seed=seed)[1] for seed in range(STARTS))
    x0 = jnp.stack([ravel_pytree(p)[0] for p in starts])
    unflatten = ravel_pytree(params)[1]
    return Work(lambda x: loss(unflatten(x)), x0, (), 2000)
