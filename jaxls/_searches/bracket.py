"""An interval around an acceptable step, as the strong Wolfe searches keep it."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._searches.point import Point, noise_band

BLUR = 4  # Across this many noise bands, a change in value proves nothing.


def origin(start: Point) -> Point:
    """The start as an end of the interval, whose values are measured from it."""
    return start._replace(value=jnp.zeros_like(start.value))


def is_inside(step: Array, a: Array, b: Array) -> Array:
    """Whether the step lies strictly between two others, in either order."""
    return (step > jnp.minimum(a, b)) & (step < jnp.maximum(a, b))


def is_blurred(best: Point, other: Point, start: Point, noise: ArrayLike) -> Array:
    """Whether only rounding noise in the values says that the ends hold a minimum."""
    both_fall = (best.slope < 0) & (other.slope < 0)
    by_slope = jnp.abs((other.step - best.step) * best.slope)
    change = jnp.maximum(by_slope, jnp.abs(other.value - best.value))
    return both_fall & (change < BLUR * noise_band(start, noise))
