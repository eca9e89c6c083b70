"""Fits of three parameters in awkward units, as one objective that compiles once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxls

I = np.arange(12.0)  # noqa: E741
GRID = np.linspace(0, 3, 30)


def bowl(z, data):
    """Smooth and convex, with its minimum at the data's first row."""
    r = data[1:4] @ (z - data[0])
    return jnp.sum(r**2 / 2 + jnp.sqrt(1 + r**2)) - data[4, 0]


def residuals(p, data):
    i = jnp.asarray(I, p.dtype)
    return 300 + 200 * jnp.sin(3 * i) - p[0] * data[0, 0] * (i + 1) - p[1]


def student(p, data):
    return jnp.sum(
        p[2] + 2.5 * jnp.log1p((residuals(p, data) * jnp.exp(-p[2])) ** 2 / 4)
    )


def huber(p, data):
    s = jnp.exp(p[2])
    return jnp.sum(2 * jnp.sqrt(s**2 + residuals(p, data) ** 2) - s)


def peak(p, data):
    """Least squares for the height, centre and width in the data's first row."""
    t = data[0, 1] + data[0, 2] * jnp.linspace(-4, 4, 41, dtype=p.dtype)

    def curve(p):
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)

    return jnp.sum((curve(p) - curve(data[0])) ** 2)


def hills(x, data):
    return 70 * jnp.sum(jnp.sin(x) + 0.3 * jnp.sin(2.3 * x))


def gaussian_process(p, data):
    x, i = jnp.asarray(GRID, p.dtype), jnp.arange(30, dtype=p.dtype)
    y = jnp.cos(x) + 0.002 * jnp.sin(data[0, 0] * i**2)
    squares = (x[:, None] - x[None, :]) ** 2
    k = jnp.exp(2 * p[1] - squares / (2 * jnp.exp(2 * p[0])))
    factor = jnp.linalg.cholesky(k + jnp.exp(p[2]) * jnp.eye(30, dtype=p.dtype))
    white = jax.scipy.linalg.solve_triangular(factor, y, lower=True)
    return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(factor)))


FITS = [bowl, student, huber, peak, hills, gaussian_process]


def objective(x, index, data, units, height):
    return height * jax.lax.switch(index, FITS, x / units, data)


@functools.cache
def _solver(method):
    return jax.jit(lambda x0, *args: jaxls.minimize(objective, x0, method, args=args))


def fit(fun, x0, data, method="lbfgs", dtype="float32", units=1.0, height=1.0):
    """The result for height·fun(x / units). Its `params` are divided by the units."""
    table, data = np.zeros((5, 3)), np.atleast_2d(data)
    table[: len(data)] = data
    units = np.ones(3) * units
    x0, *args = (np.asarray(a, dtype) for a in (units * x0, table, units, height))
    result = jax.device_get(_solver(method)(x0, np.int32(FITS.index(fun)), *args))
    return result._replace(params=result.params / units, value=result.value / height)


def random_bowl(rng):
    """The data of a bowl, whose least value is 0 or of the order of 1."""
    centre, mixing = rng.normal(size=3), np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3))
    return np.vstack([centre, mixing, np.full(3, rng.choice([3.0, 0.0]))])
