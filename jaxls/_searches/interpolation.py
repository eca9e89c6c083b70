"""Minimizers of the cubic, quadratic and secant models through two points.

All of them return finite steps with finite derivatives, even from degenerate points,
so that a result which `jnp.where` discards cannot put a NaN into a gradient.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core.scalars import divide
from jaxls._searches.point import Point


def between(a: Array, b: Array, fraction: Array | float = 0.5) -> Array:
    """The step that lies `fraction` of the way from `a` to `b`."""
    return a + fraction * (b - a)


def chord(a: Point, b: Point) -> Array:
    """The mean slope between two points."""
    return divide(b.value - a.value, b.step - a.step)


def secant(a: Point, b: Point) -> Array:
    """Where the line through the two slopes is zero; `a.step` if they are equal."""
    return between(a.step, b.step, divide(a.slope, a.slope - b.slope))


def on_parabola(a: Point, b: Point) -> Point:
    """`b` with the slope of the parabola that has `a`'s value and slope."""
    return b._replace(slope=2 * chord(a, b) - a.slope)


def quadratic(a: Point, b: Point) -> Array:
    """The vertex of the parabola with `a`'s value and slope and `b`'s value."""
    return secant(a, on_parabola(a, b))


def cubic(a: Point, b: Point) -> Array:
    """The local minimizer of the cubic with both values and both slopes.

    It is `a.step` if the cubic has none, and most accurate when it lies near `a`.
    """
    # At the fraction r of the way from a to b, the cubic's slope is
    # α − 2(θ + α)·r + (α + β + 2θ)·r², for the slopes α and β at the ends.
    theta = a.slope + b.slope - 3 * chord(a, b)
    # Only the ratios of θ, α and β matter. Scaling them keeps their squares in range,
    # and measuring them along b − a makes one root the minimizer in both directions.
    size = jnp.maximum(jnp.abs(theta), jnp.maximum(jnp.abs(a.slope), jnp.abs(b.slope)))
    scale = jax.lax.stop_gradient(divide(jnp.sign(b.step - a.step), size))
    theta, alpha, beta = theta * scale, a.slope * scale, b.slope * scale

    discriminant = theta**2 - alpha * beta
    exists = discriminant > 0
    gamma = jnp.sqrt(jnp.where(exists, discriminant, 1))
    # Of the root's two forms, take the one that does not cancel.
    half = theta + alpha
    numerator = jnp.where(half > 0, half + gamma, alpha)
    denominator = jnp.where(half > 0, alpha + beta + 2 * theta, half - gamma)
    return between(a.step, b.step, divide(jnp.where(exists, numerator, 0), denominator))
