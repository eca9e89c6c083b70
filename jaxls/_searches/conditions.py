"""The conditions by which searches accept a step."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._searches.point import Point, is_noise


def armijo(
    start: Point, trial: Point, c1: ArrayLike = 1e-4, *, noise: ArrayLike = 0.0
) -> Array:
    """Sufficient decrease: φ(t) ≤ φ(0) + c1·t·φ′(0).

    Where |φ(t) − φ(0)| ≤ `noise`·eps·|φ(0)| the values say nothing, and the test is
    φ′(t) ≤ (2·c1 − 1)·φ′(0), which on a parabola is the same.

    Examples:
        >>> start, trial = jaxls.Point(0.0, 1.0, -2.0), jaxls.Point(0.5, 0.25, -1.0)
        >>> bool(jaxls.conditions.armijo(start, trial, c1=0.1))
        True
    """
    by_values = trial.value <= start.value + c1 * trial.step * start.slope
    if isinstance(noise, float) and noise == 0:  # XLA cannot tell that a band is empty.
        return jnp.asarray(by_values)
    says_nothing = is_noise(trial.value - start.value, start, noise)
    return jnp.where(says_nothing, _decrease_by_slopes(start, trial, c1), by_values)


def curvature(
    start: Point, trial: Point, c2: ArrayLike = 0.9, *, strong: bool = False
) -> Array:
    """The line has flattened: φ′(t) ≥ c2·φ′(0). If `strong`, |φ′(t)| ≤ c2·|φ′(0)|."""
    slope = -jnp.abs(trial.slope) if strong else jnp.asarray(trial.slope)
    return slope >= c2 * start.slope


def wolfe(
    start: Point,
    trial: Point,
    c1: ArrayLike = 1e-4,
    c2: ArrayLike = 0.9,
    *,
    noise: ArrayLike = 0.0,
) -> Array:
    """`armijo` and `curvature`."""
    return armijo(start, trial, c1, noise=noise) & curvature(start, trial, c2)


def strong_wolfe(
    start: Point,
    trial: Point,
    c1: ArrayLike = 1e-4,
    c2: ArrayLike = 0.9,
    *,
    noise: ArrayLike = 0.0,
) -> Array:
    """`armijo` and strong `curvature`."""
    is_flat = curvature(start, trial, c2, strong=True)
    return armijo(start, trial, c1, noise=noise) & is_flat


def approximate_wolfe(
    start: Point,
    trial: Point,
    c1: ArrayLike = 0.1,
    c2: ArrayLike = 0.9,
    epsilon: ArrayLike = 1e-6,
) -> Array:
    """(2·c1 − 1)·φ′(0) ≥ φ′(t) ≥ c2·φ′(0), and φ(t) ≤ φ(0) + `epsilon`·|φ(0)|."""
    is_low = trial.value <= start.value + epsilon * jnp.abs(start.value)
    return is_low & _decrease_by_slopes(start, trial, c1) & curvature(start, trial, c2)


def goldstein(start: Point, trial: Point, c: ArrayLike = 0.25) -> Array:
    """φ(0) + (1 − c)·t·φ′(0) ≤ φ(t) ≤ φ(0) + c·t·φ′(0). It reads no trial slope."""
    floor = start.value + (1 - c) * trial.step * start.slope
    return armijo(start, trial, c) & (trial.value >= floor)


def _decrease_by_slopes(start: Point, trial: Point, c1: ArrayLike) -> Array:
    return trial.slope <= (2 * c1 - 1) * start.slope
