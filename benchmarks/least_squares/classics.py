"""Test problems of Moré, Garbow and Hillstrom, with their standard starts.

"Testing unconstrained optimization software", ACM Transactions on Mathematical Software
7(1), 1981. Meyer's, Kowalik and Osborne's, and Osborne's first are among NIST's.
"""

import jax.numpy as jnp
import numpy as np


def _count(m):
    return np.arange(1.0, m + 1)


def _helical_valley(x):
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return [10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


def _bard(x):
    u = _count(15)
    y = [14, 18, 22, 25, 29, 32, 35, 39, 37, 58, 73, 96, 134, 210, 439]
    rest = u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])
    return np.array(y) / 100 - x[0] - rest


def _gaussian(x):
    half = [9, 44, 175, 540, 1295, 2420, 3521]
    y = np.array([*half, 3989, *half[::-1]]) / 1e4
    return x[0] * jnp.exp(-x[1] * ((8 - _count(15)) / 2 - x[2]) ** 2 / 2) - y


def _gulf(x):
    t = _count(99) / 100
    y = 25 + (-50 * np.log(t)) ** (2 / 3)
    return jnp.exp(-(abs(y - x[1]) ** x[2]) / x[0]) - t


def _box(x):
    t = _count(10) / 10
    return (
        jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))
    )


def _powell_singular(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def _wood(x):
    a, b, c, d = x
    coupling = [10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    return [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, *coupling]


def _brown_dennis(x):
    t = _count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (
        x[2] + x[3] * np.sin(t) - np.cos(t)
    ) ** 2


def _biggs(x):
    t = _count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    terms = x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1])
    return terms + x[5] * jnp.exp(-t * x[4]) - y


def _watson(x):
    powers = np.vander(_count(29) / 29, len(x), increasing=True)
    slopes = powers[:, :-1] @ (_count(len(x) - 1) * x[1:])
    return [slopes - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def _penalty_2(x):
    i, e = _count(len(x))[1:], jnp.exp(x / 10)
    pairs = e[1:] + e[:-1] - np.exp(i / 10) - np.exp((i - 1) / 10)
    weak = 1e-5**0.5 * jnp.concatenate([pairs, e[1:] - np.exp(-0.1)])
    return [x[0] - 0.2, weak, _count(len(x))[::-1] @ x**2 - 1]


def _variably_dimensioned(x):
    total = _count(len(x)) @ (x - 1)
    return [x - 1, total, total**2]


def _trigonometric(x):
    return len(x) - jnp.cos(x).sum() + _count(len(x)) * (1 - jnp.cos(x)) - jnp.sin(x)


def _boundary_value(x):
    h, padded = 1 / (len(x) + 1), jnp.pad(x, 1)
    source = h**2 * (x + h * _count(len(x)) + 1) ** 3 / 2
    return 2 * x - padded[:-2] - padded[2:] + source


def _broyden_tridiagonal(x):
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _chebyquad(x):
    terms = [jnp.ones_like(x), 2 * x - 1]
    while len(terms) <= len(x):
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    integrals = [0 if i % 2 else -1 / (i**2 - 1) for i in range(1, len(x) + 1)]
    return jnp.stack(terms[1:]).mean(1) - np.array(integrals)


_GRID = _count(10) / 11
PROBLEMS = {
    "rosenbrock": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]),
    "freudenstein-roth": (
        lambda x: [
            x[0] - 13 + ((5 - x[1]) * x[1] - 2) * x[1],
            x[0] - 29 + ((x[1] + 1) * x[1] - 14) * x[1],
        ],
        [0.5, -2],
    ),
    "powell-badly-scaled": (
        lambda x: [1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001],
        [0, 1],
    ),
    "brown-badly-scaled": (
        lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2],
        [1, 1],
    ),
    "beale": (
        lambda x: (
            np.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.cumprod(x[1] * np.ones(3)))
        ),
        [1, 1],
    ),
    "jennrich-sampson": (
        lambda x: 2 + 2 * _count(10) - jnp.exp(jnp.outer(_count(10), x)).sum(1),
        [0.3, 0.4],
    ),
    "helical-valley": (_helical_valley, [-1, 0, 0]),
    "bard": (_bard, [1, 1, 1]),
    "gaussian": (_gaussian, [0.4, 1, 0]),
    "gulf": (_gulf, [5, 2.5, 0.15]),
    "box": (_box, [0, 10, 20]),
    "powell-singular": (_powell_singular, [3, -1, 0, 1]),
    "wood": (_wood, [-3, -1, -3, -1]),
    "brown-dennis": (_brown_dennis, [25, 5, -5, -1]),
    "biggs": (_biggs, [1, 2, 1, 1, 1, 1]),
    "watson": (_watson, [0] * 9),
    "penalty-1": (lambda x: [1e-5**0.5 * (x - 1), x @ x - 0.25], _count(10)),
    "penalty-2": (_penalty_2, [0.5] * 10),
    "variably-dimensioned": (_variably_dimensioned, 1 - _count(10) / 10),
    "trigonometric": (_trigonometric, [0.1] * 10),
    "brown-almost-linear": (
        lambda x: [x[:-1] + x.sum() - len(x) - 1, x.prod() - 1],
        [0.5] * 10,
    ),
    "boundary-value": (_boundary_value, _GRID * (_GRID - 1)),
    "broyden-tridiagonal": (_broyden_tridiagonal, [-1] * 10),
    "linear-full-rank": (lambda x: jnp.pad(x, (0, 5)) - 2 * x.sum() / 10 - 1, [1] * 5),
    "linear-rank-1": (lambda x: _count(10) * (_count(5) @ x) - 1, [1] * 5),
    "chebyquad": (_chebyquad, _count(8) / 9),
}


def residuals(name):
    """The problem's residuals, as one vector."""
    return lambda x: jnp.hstack(PROBLEMS[name][0](x))


def start(name):
    return np.array(PROBLEMS[name][1], float)
