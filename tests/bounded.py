"""Small bounded problems with known answers, in one objective that compiles once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

from tests.methods.problems import rosenbrock

INF = np.inf
CENTRE = np.array([-1.0, 0.3, 2.0])
COUPLING = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])


def bowl(x):
    error = x - CENTRE.astype(x.dtype)
    return error @ COUPLING.astype(x.dtype) @ error / 2


def entropy(x):
    """Its minimum is at exp(−3, −1, 1). Its slope is −∞ at 0."""
    return jnp.sum(jax.scipy.special.xlogy(x, x) + x * jnp.array([2, 0, -2], x.dtype))


OBJECTIVES = {
    "bowl": bowl,
    "rosenbrock": rosenbrock,
    "plane": lambda x: x[0] - 3 * x[1] + 1e-3 * x[2],
    "entropy": entropy,
    "x log x": lambda x: jnp.sum(x * jnp.log(x)),  # NaN at 0 itself.
    "root": lambda x: jnp.sqrt(x[0]) + jnp.sum((x[1:] - 0.5) ** 2),
    "minus root": lambda x: jnp.sum(x - jnp.sqrt(x)),
    "nan outside": lambda x: jnp.sum(x**1.5 + (1 - x) ** 1.5) + 3 * (x[0] - x[2]),
}


def objective(x, index):
    return jax.lax.switch(index, list(OBJECTIVES.values()), x)


class Case(NamedTuple):
    objective: str
    x0: object
    low: object
    high: object
    answer: object

    def inputs(self, dtype):
        """The start, the two bounds and the objective's index."""
        arrays = (np.full(3, x, dtype) for x in (self.x0, self.low, self.high))
        return *arrays, np.int32(list(OBJECTIVES).index(self.objective))


# With x₀ = 0 and x₂ = 1 the bowl is least at x₁ = 0.3.
CASES = {
    "a start inside": Case("bowl", 0.5, 0, 1, [0, 0.3, 1]),
    "a start outside": Case("bowl", [7, -7, -1e9], 0, 1, [0, 0.3, 1]),
    "a start on a face": Case("bowl", [1, 0.5, 0.5], 0, 1, [0, 0.3, 1]),
    "a start in a corner": Case("bowl", [1, 1, 0], 0, 1, [0, 0.3, 1]),
    "a start at the solution": Case("bowl", [0, 0.3, 1], 0, 1, [0, 0.3, 1]),
    "all fixed": Case("bowl", 0, [0.1, 0.2, 0.7], [0.1, 0.2, 0.7], [0.1, 0.2, 0.7]),
    "one fixed": Case("bowl", 0, [-INF, 0.3, -INF], [INF, 0.3, INF], CENTRE),
    "zero multipliers": Case("bowl", 1, [-1, -INF, 0], [5, INF, 2], CENTRE),
    "bounds between floats": Case("bowl", 0.5, 0.1, 0.9, [0.1, 0.3, 0.9]),
    "a plane": Case("plane", 0.3, -0.7, 1e3 / 3, [-0.7, 1e3 / 3, -0.7]),
    "a curved valley": Case(
        "rosenbrock", [-1.2, 1, 1], -2, [0.5, 2, 2], [0.5, 26 / 101, (26 / 101) ** 2]
    ),
    "entropy from inside": Case("entropy", 2, 0, INF, np.exp([-3, -1, 1])),
    "entropy from the bound": Case("entropy", 0, 0, 2, [*np.exp([-3, -1]), 2]),
    "NaN on the bound": Case("x log x", [5, 1, 30], 0, INF, 1 / np.e),
    "a start where it is NaN": Case("x log x", [-1, 0, 3], 0, INF, 1 / np.e),
    "an infinite slope at the end": Case("root", [2, 3, 0], 0, 9, [0, 0.5, 0.5]),
    "an infinite slope outwards": Case("root", [0, 3, 0], 0, 9, [0, 0.5, 0.5]),
    "an infinite slope inwards": Case("minus root", [0, 9, 0], 0, 9, 0.25),
    "an infinite slope on the way": Case("minus root", [50, 9, 2], 0, INF, 0.25),
    "NaN outside": Case("nan outside", [0.9, 0.9, 0.1], 0, 1, [0, 0.5, 1]),
}


def residual(x, matrix, target):
    return jnp.sum((matrix @ x - target) ** 2) / 2


def least_squares(lanes=40, rows=30, size=12):
    """Matrices, targets and bounds with some sides open, and SciPy's solutions."""
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(lanes, rows, size)) + rng.normal(size=(lanes, rows, 1))
    target = 5 * rng.normal(size=(lanes, rows))
    low = rng.normal(size=(lanes, size)) / 2 - 0.3
    high = low + rng.uniform(0.1, 1, size=low.shape)
    low[rng.random(low.shape) < 0.3], high[rng.random(low.shape) < 0.3] = -INF, INF
    solutions = [
        lsq_linear(a, b, sides, method="bvls", tol=1e-14)
        for a, b, *sides in zip(matrix, target, low, high, strict=True)
    ]
    expected = (np.stack([s[name] for s in solutions]) for name in ("x", "active_mask"))
    return (matrix, target, low, high), *expected


class Recorder:
    """The objective, which keeps each point that it is evaluated at."""

    def __init__(self):
        self.points = []

    def __call__(self, x, index):
        jax.debug.callback(lambda x: self.points.append(np.array(x)), x)
        return objective(x, index)

    def take(self):
        jax.effects_barrier()
        points, self.points = self.points, []
        return np.array(points).reshape(-1, 3)
