"""A decay with a baseline, which most tests of least squares fit."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize

T = np.linspace(0, 10, 60)
Y = 500 * np.exp(-T / 2) + 40 + 10 * np.sin(37 * np.arange(60) ** 2)
START = np.array([400.0, 3, 30])
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}


def decay(p, y=Y, t=T):
    t, y = (jnp.asarray(a, p.dtype) for a in (t, y))
    return p[0] * jnp.exp(-t / p[1]) + p[2] - y


def by_scipy(y=Y, t=T, **options):
    return scipy.optimize.least_squares(
        lambda p: p[0] * np.exp(-t / p[1]) + p[2] - y, START, "cs", **TIGHT, **options
    )
