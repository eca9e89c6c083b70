"""Lines with known answers, and seeded random ones."""

import jax.numpy as jnp
import numpy as np


def _wiggle(t, beta=0.01):
    bowl = jnp.where(
        abs(t - 1) <= beta, (t - 1) ** 2 / (2 * beta) + beta / 2, abs(t - 1)
    )
    return bowl + 2 * (1 - beta) / (39 * np.pi) * jnp.sin(39 * np.pi * t / 2)


def _valley(p, q):
    gamma_p, gamma_q = (float(np.sqrt(1 + x**2) - x) for x in (p, q))
    return lambda t: (
        gamma_p * jnp.sqrt((1 - t) ** 2 + q**2) + gamma_q * jnp.sqrt(t**2 + p**2)
    )


# The six functions of Moré and Thuente (1994): φ, c1, c2, and from each first step the
# trials and the step of SciPy 1.17.1's DCSRCH.
PAPER_FIRST_STEPS = (1e-3, 1e-1, 1e1, 1e3)
PAPER = [
    (
        lambda t: -t / (t**2 + 2),
        0.001,
        0.1,
        (6, 3, 1, 4),
        (1.365, 1.44137, 10, 36.8876),
    ),
    (
        lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
        0.1,
        0.1,
        (12, 8, 8, 11),
        (1.596,) * 4,
    ),
    (_wiggle, 0.1, 0.1, (12, 12, 10, 13), (1.0,) * 4),
    (
        _valley(0.001, 0.001),
        0.001,
        0.001,
        (4, 1, 3, 4),
        (0.085, 0.1, 0.349105, 0.829401),
    ),
    (
        _valley(0.01, 0.001),
        0.001,
        0.001,
        (6, 3, 7, 8),
        (0.0750109, 0.0775104, 0.073142, 0.0761593),
    ),
    (
        _valley(0.001, 0.01),
        0.001,
        0.001,
        (13, 11, 8, 11),
        (0.927903, 0.92615, 0.924782, 0.924398),
    ),
]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def smooth(t, p, xp=jnp):
    """A bowl with a quartic term and ripples. It is bounded below."""
    offset, centre, square, quartic, height, frequency = p
    u = t / centre - 1
    return (
        offset
        + square * u**2
        + quartic * u**4
        - height * xp.sin(frequency * t / centre)
    )


def smooth_slope(t, p):
    _, centre, square, quartic, height, frequency = p
    u = t / centre - 1
    ripple = height * frequency * np.cos(frequency * t / centre)
    return (2 * square * u + 4 * quartic * u**3 - ripple) / centre


def random_lines(count, dtype=np.float64, seed=0):
    """Coefficients for `smooth`, a row a line, and first steps over six decades."""
    rng = np.random.default_rng(seed)

    def decades(low, high):
        return 10 ** rng.uniform(low, high, count)

    columns = [
        rng.normal(size=count) * decades(-1, 1),
        decades(-1.5, 1.5),
        decades(-1, 1),
        decades(-3, 1),
        decades(-2, 0),
        decades(-1, 1),
    ]
    return np.stack(columns, axis=1).astype(dtype), decades(-3, 3).astype(dtype)
