"""Steepest descent."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._methods.base import Method, Place
from jaxls._methods.vectors import Vector


class SteepestDescent(Method):
    """Searches along −grad, from the step that the last one's curvature suggests.

    That first trial is s·s / s·y, where s is the last step and y the change in the
    gradient over it.

    Barzilai and Borwein, "Two-point step size gradient methods", IMA Journal of
    Numerical Analysis 8(1), 1988.
    """

    def _direction(self, memory: Any, age: Array, place: Place) -> Vector:
        return jax.tree.map(jnp.negative, place.grad)

    def _first_trial(self, memory: Any, scale: Array) -> Array:
        return scale
