"""The step of Levenberg and Marquardt: least squares within a radius and a box.

Moré, "The Levenberg-Marquardt algorithm: implementation and theory", 1978.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import batching
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import dot
from jaxls._linalg import qr, small

SLACK = 1.1  # A step may exceed the radius by this factor.
MAX_SOLVES = 20


class Model(NamedTuple):
    """grad·z + ½|root·z|², for low ≤ z ≤ high. The radius bounds |weights·z|."""

    root: Array
    grad: Array
    ridge: Array  # A damping that is always there.
    is_plain: Array  # Whether `root` is triangular, and all is free with no ridge.
    weights: Array
    free: Array
    held: Array  # The step of those that are not free.
    room: tuple[Array, Array] | None

    def decrease(self, step: Array) -> Array:
        image = times(self.root, step)
        return -dot(self.grad, step) - dot(image, image) / 2


class Solution(NamedTuple):
    step: Array
    newton: Array  # The step with no radius, and no bound but those that hold already.
    gain: Array  # Twice the decrease over that.
    damping: Array
    free: Array
    num_solves: Array
    goes_on: Array


def times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def solve(model: Model, radius: Array) -> Solution:
    """Raises the damping until the step is short enough, by Newton's method.

    Then parameters that cross a bound are put on it, and the others are solved again.
    """

    def refactored(old: Solution) -> Array:
        ridge = jnp.sqrt(model.ridge**2 + old.damping * model.weights**2)
        root = jnp.where(old.free[None, :], model.root, 0)
        return qr.with_ridge(root, select(old.free, ridge, 1)).T

    def turn(old: Solution) -> Solution:
        is_first, pinned = old.num_solves == 0, select(old.free, 0, old.step)
        lower = batching.where_any(
            old.goes_on & ~(is_first & model.is_plain),
            lambda _: refactored(old),
            model.root.T,
        )
        grad = model.grad
        if model.room is not None:
            grad += times(model.root.T, times(model.root, pinned))
        half = small.solve_lower(lower, select(old.free, grad, 0)[:, None])
        step = -small.solve_lower(lower, half, transposed=True)[:, 0]
        newton, gain = select(is_first, (step, dot(half, half)), old[1:3])

        scaled = model.weights * step
        length = jnp.sqrt(dot(scaled, scaled))
        is_long = length > SLACK * radius

        def raised(damping: Array) -> Array:
            slope = small.solve_lower(lower, (model.weights * scaled / length)[:, None])
            return damping + divide(length / radius - 1, dot(slope, slope))

        damping = batching.where_any(old.goes_on & is_long, raised, old.damping)
        step = select(is_long, radius / length, 1) * step + pinned
        free, count, goes_on = old.free, old.num_solves + 1, is_long
        if model.room is not None:
            inside = jnp.clip(step, *model.room)
            crosses = ~is_long & free & (inside != step)
            step, free, goes_on = inside, free & ~crosses, goes_on | jnp.any(crosses)
        goes_on &= count < MAX_SOLVES
        new = Solution(step, newton, gain, damping, free, count, goes_on)
        return select(old.goes_on, new, old)

    zeros, zero = jnp.zeros_like(model.grad), jnp.zeros_like(radius)
    count, yes = jnp.zeros((), jnp.int32), radius == radius
    first = Solution(model.held, zeros, zero, zero, model.free, count, yes)
    return batching.while_any(lambda state: state.goes_on, turn, first)
