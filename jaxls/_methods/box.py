"""Bounds on the parameters, by an active set and a projected search.

A parameter is held while it lies on a bound and the gradient pushes it outwards. The
method chooses a direction d for the others, and the search follows the bent path
clip(x + t·d), so one step can put many parameters on their bounds. Bertsekas,
"Projected Newton methods for optimization problems with simple constraints", SIAM
Journal on Control and Optimization 20(2), 1982.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods.base import Step
from jaxls._searches.point import Point

INSIDE = 0.01  # How far into the box a start moves, if it is not finite on its faces.


class Box(NamedTuple):
    """Trees like the parameters, whose leaves broadcast to theirs."""

    low: PyTree
    high: PyTree

    def is_valid(self) -> Array:
        """Whether the box holds a point."""
        sound = jax.tree.map(
            lambda a, b: jnp.all((a <= b) & (a < jnp.inf) & (b > -jnp.inf)), *self
        )
        return functools.reduce(jnp.logical_and, jax.tree.leaves(sound))

    def or_open(self) -> "Box":
        """The box; or if it holds no point, one that clips nothing."""
        is_valid = self.is_valid()
        return Box(
            jax.tree.map(lambda low: select(is_valid, low, -jnp.inf), self.low),
            jax.tree.map(lambda high: select(is_valid, high, jnp.inf), self.high),
        )

    def clip(self, params: PyTree) -> PyTree:
        """The nearest point in the box."""
        return self._map(
            lambda x, a, b: select(x <= a, a, select(x >= b, b, x)), params
        )

    def inside(self, params: PyTree) -> PyTree:
        """The parameters, with those on a bound moved a little way off it."""
        return self._off_bounds(
            params, lambda x, width: INSIDE * jnp.minimum(width, jnp.maximum(abs(x), 1))
        )

    def just_inside(self, params: PyTree) -> PyTree:
        """The same, by so little that derivatives there are the one-sided limits."""

        def shift(x: Array, width: Array) -> Array:
            types = jnp.finfo(x.dtype)
            least = min(float(types.tiny) ** 0.25, float(types.eps))
            wanted = jnp.maximum(
                float(types.eps) * abs(x), least * jnp.minimum(width, 1)
            )
            return jnp.minimum(wanted, width / 2)

        return self._off_bounds(params, shift)

    def _off_bounds(
        self, params: PyTree, distance: Callable[[Array, Array], Array]
    ) -> PyTree:
        def moved(x: Array, low: Array, high: Array) -> Array:
            shift = distance(x, high - low)
            return select(x == low, x + shift, select(x == high, x - shift, x))

        return self.clip(self._map(moved, params))

    def active(self, params: PyTree) -> PyTree:
        """−1 for a parameter on its lower bound, 1 on its upper bound, and else 0."""

        def side(x: Array, low: Array, high: Array) -> Array:
            if jnp.iscomplexobj(x):
                return jnp.zeros_like(x, jnp.int8)
            return jnp.where(x == low, -1, jnp.where(x == high, 1, 0)).astype(jnp.int8)

        return jax.tree.map(side, params, *self)

    def held(self, params: PyTree, grad: PyTree) -> PyTree:
        """`active`, for the parameters that their gradient does not push inwards."""

        def side(x: Array, g: Array, low: Array, high: Array) -> Array:
            if jnp.iscomplexobj(x):
                return jnp.zeros_like(x, jnp.int8)
            is_low = (x <= low) & ((g >= 0) | (low == high) & jnp.isnan(g))
            is_high = (x >= high) & (g <= 0)
            return jnp.where(is_low, -1, jnp.where(is_high, 1, 0)).astype(jnp.int8)

        return jax.tree.map(side, params, grad, *self)

    def can_move(self, params: PyTree, direction: Vector) -> Vector:
        """Flags for the parameters that no bound stops from going this way."""

        def is_open(x: Array, d: Array, low: Array, high: Array) -> Array:
            if jnp.iscomplexobj(x):
                return jnp.ones_like(d, bool)
            return ~((x <= low) & (d <= 0) | (x >= high) & (d >= 0) | (low == high))

        return jax.tree.map(is_open, params, direction, *self)

    def stops(self, params: PyTree, direction: Vector) -> Array:
        """Whether a bound stops any parameter that would move this way."""
        stopped = jax.tree.map(jnp.logical_not, self.can_move(params, direction))
        return vectors.largest(vectors.masked(direction, stopped)) > 0

    def inwards(self, params: PyTree, distances: Vector) -> Vector:
        """±1 for a parameter that can go so far in that direction only, and else 0."""
        x = vectors.from_params(params)
        up, down = (
            vectors.from_params(self.clip(vectors.to_params(end, params)))
            for end in (vectors.add(x, distances), vectors.subtract(x, distances))
        )

        def side(x: Array, up: Array, down: Array) -> Array:
            above, below = up - x, x - down
            is_cramped = (above < below / 2) | (below < above / 2)
            return select(is_cramped, jnp.sign(above - below), 0)

        return jax.tree.map(side, x, up, down)

    def room(self, params: PyTree) -> tuple[Vector, Vector]:
        """How far each parameter can move down, and up."""

        def distance(x: Array, side: Array) -> Array:
            return (
                side.astype(x.dtype) - x
            )  # The open side of a complex one is a scalar.

        x = vectors.from_params(params)
        return jax.tree.map(distance, x, self.low), jax.tree.map(distance, x, self.high)

    def free(self, params: PyTree, grad: Vector) -> Vector:
        """Flags for the parameters that are not held."""
        return self.can_move(params, jax.tree.map(jnp.negative, grad))

    def _map(
        self, fun: Callable[[Array, Array, Array], Array], params: PyTree
    ) -> PyTree:
        def real(x: Array, low: Array, high: Array) -> Array:
            return x if jnp.iscomplexobj(x) else fun(x, low, high)

        return jax.tree.map(real, params, *self)


def chord(step: Step, start: Vector, end: Vector, free: Vector) -> Step:
    """A step along a bent path, as the straight one between its ends.

    Only the free parameters count. An infinite slope on a bound teaches nothing.
    """

    def straight(d: Array, start: Array, end: Array) -> Array:
        # Where the path did not bend, d is free of the rounding errors in end − start.
        mean = divide(end - start, step.end.step.astype(d.dtype))
        return select(jnp.abs(mean - d) <= 1e-3 * jnp.abs(d), d, mean)

    direction = jax.tree.map(straight, step.direction, start, end)
    start_grad = vectors.masked(step.start_grad, free)
    end_grad = jax.tree.map(
        lambda g, g0: select(jnp.isfinite(g), g, g0), step.end_grad, start_grad
    )
    end_grad = vectors.masked(end_grad, free)

    def along(point: Point, grad: Vector) -> Point:
        return point._replace(
            slope=vectors.dot(grad, direction).astype(point.slope.dtype)
        )

    ends = along(step.start, start_grad), along(step.end, end_grad)
    return Step(direction, *ends, start_grad, end_grad, is_projected=True)
