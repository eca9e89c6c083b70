"""The point of a measurement, what rounding hides there, and what is found."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector

ROUNDING = 4.0  # The error of a parameter, in eps.
ESCAPE = 10.0  # A step along negative curvature, in probes.


class Site(NamedTuple):
    """The point of a measurement. All its floats have one type."""

    x: Vector
    value: Array
    grad: Vector  # Zero for a parameter that is not probed.
    unmoved: Vector  # Flags for the parameters that are still at their start.
    inwards: Vector  # ±1 where a bound leaves room on one side only, and else 0.
    precision: float  # The eps of the narrowest type in the problem.

    @property
    def reach(self) -> float:
        """The share of a parameter by which it is probed: 1e-3 in float32."""
        return self.precision**0.42

    def extents(self) -> Vector:
        """How far to probe. A parameter at 0 has the size that its slope suggests."""
        top = vectors.largest(self.x)
        top = select(top > 0, jnp.minimum(top, 1), 1)

        def size(x: Array, g: Array) -> Array:
            guess = jnp.minimum(abs(divide(self.value, g)), top)
            is_zero = abs(x) <= self.precision**2 * guess
            return select(is_zero, jnp.where(guess > 0, guess, top), abs(x))

        return jax.tree.map(lambda x, g: self.reach * size(x, g), self.x, self.grad)

    def sloped(self, step: Vector, change: Vector) -> Vector:
        """The step, without the parameters that have no slope at either of its ends.

        They may be frozen by `stop_gradient`. `change` is that in the gradient.
        """
        return jax.tree.map(
            lambda s, y, g: select((y == 0) & (g == 0), 0, s), step, change, self.grad
        )

    def meets(self, gtol: Array) -> Array:
        return vectors.largest(self.grad).astype(gtol.dtype) <= gtol

    def rounding(self, stiffness: Array) -> Array:
        """The root of the gain that rounding can fake. `stiffness` is Σ Hᵢᵢ·xᵢ²."""
        return ROUNDING * self.precision * jnp.sqrt(stiffness + abs(self.value))

    def noise(self, stiffness: Array) -> Array:
        """The most that rounding changes the value, if its terms cancel."""
        return self.precision * (stiffness + 2 * ROUNDING * abs(self.value))

    def negligible(self, stiffness: Array) -> Array:
        """The gain that is not worth a step: 1e-5 of the value in float32."""
        floor = (self.rounding(stiffness) / ROUNDING) ** 2
        return self.precision**0.72 * abs(self.value) + floor

    def is_level(self, rise: Array, stiffness: Array) -> Array:
        """Whether a point that is so much higher is as good as this one."""
        return rise <= self.negligible(stiffness) + self.noise(stiffness)


class Finding(NamedTuple):
    """What the measured curvature says of a point."""

    step: Vector  # Newton's, or one that leaves a saddle or a plateau.
    gain: Array  # What Newton's step promises.
    distance: Array  # Its length, where the curvature holds up to 1.
    is_whole: Array  # Whether all directions were probed, and none was doubtful.
    least_gain: Array  # A long step that gains no more than this is none.
    is_stationary: Array  # Whether no direction has a slope that counts.
    is_minimum: Array  # Whether it counts as a minimum, if no step gets further.
    is_accurate: Array  # Whether no step is worth trying.

    def is_near(self) -> Array:
        """Whether the curvature still holds at the end of the step."""
        return self.is_whole & (self.distance <= 1)
