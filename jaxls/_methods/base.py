"""What a method is: a way to learn from steps, and to choose the next direction."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._methods import vectors
from jaxls._methods.vectors import Vector
from jaxls._searches.interpolation import divide
from jaxls._searches.more_thuente import MoreThuente
from jaxls._searches.point import Point, eps
from jaxls._searches.protocol import Search
from jaxls._searches.settings import Settings

# A search that fails costs only a restart, so it gets few trials and wide bounds.
PATIENT_SEARCH = MoreThuente(min_step=0.0, max_step=1e10, max_evals=20)
CLEAR_CHANGE = 1e5  # A change in value of this many eps, relatively, fixes a cubic.
MAX_BEND = 10.0  # By how much the cubic may overrule the mean curvature.


class Place(NamedTuple):
    """Where a run stands."""

    x: Vector
    grad: Vector
    gradient: Callable[[Vector], Vector] | None = None  # For second derivatives.


class Move(NamedTuple):
    """A step, from which a method may learn."""

    s: Vector  # The change in the parameters.
    y: Vector  # The change in the gradient.
    grad: Vector  # The gradient after it.
    start: Point
    end: Point

    def bend(self) -> Array:
        """The curvature at the end of the step over its mean, by the cubic fit.

        A pair (s, y) holds the mean, which lags where the curvature changes. Zhang,
        Deng and Chen, J. Optim. Theory Appl. 102, 1999.
        """
        start, end = self.start, self.end
        decrease = start.value - end.value
        excess = 2 * decrease + end.step * (start.slope + end.slope)
        ratio = 1 + 3 * divide(excess, end.step * (end.slope - start.slope))
        is_clear = decrease > CLEAR_CHANGE * eps(decrease) * jnp.abs(start.value)
        ratio = jnp.where(is_clear, jnp.clip(ratio, 1 / MAX_BEND, MAX_BEND), 1)
        return ratio.astype(vectors.zero(self.s).dtype)


class Lesson(NamedTuple):
    """How a method is to take a move."""

    counts: Array  # If false, the memory must stay as it is.
    is_curved: Array  # Whether it counts and s·y > 0.
    age: Array  # The curved moves since the last restart. At 0 the memory is void.
    metric: Vector  # The shape of the diagonal matrix with which that restart began.


class Method(Settings, abc.ABC):
    """The base of the methods in `jaxls.methods`. Its members are private."""

    _search: ClassVar[Search] = PATIENT_SEARCH
    _has_memory: ClassVar[bool] = True  # If so, it starts from steepest descent.

    def _begin(self, x: Vector) -> Any:
        """An empty memory."""
        return ()

    def _learn(self, memory: Any, move: Move, lesson: Lesson) -> Any:
        """The memory after a move."""
        return memory

    @abc.abstractmethod
    def _direction(self, memory: Any, age: Array, place: Place) -> Vector:
        """The next direction."""

    def _first_trial(self, memory: Any, scale: Array) -> Array:
        """The step to try along it. `scale` is the inverse of the last curvature."""
        return jnp.ones_like(scale)
