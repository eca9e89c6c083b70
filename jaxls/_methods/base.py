"""What a method is: a way to learn from steps, and to choose the next direction."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, eps
from jaxls._core.settings import Settings
from jaxls._core.vectors import Vector
from jaxls._searches.more_thuente import MoreThuente
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search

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
    """A search that has ended, from which a method may learn."""

    direction: Vector
    start: Point
    end: Point
    start_grad: Vector
    end_grad: Vector

    def curvature(self) -> Array:
        """The mean of φ″ over the step. It is 0 for no step."""
        mean = divide(self.end.slope - self.start.slope, self.end.step)
        return mean.astype(vectors.zero(self.direction).dtype)

    def inverse_curvature(self) -> Array:
        """s·s / s·y, where s is the step and y the change in the gradient."""
        return divide(vectors.dot(self.direction, self.direction), self.curvature())

    def secant(self) -> "Secant":
        """What the move says of the Hessian at its end.

        The change in the gradient gives the mean over the step, which lags where the
        curvature changes. So it is scaled to φ″ at the end of the cubic through both
        points. Zhang, Deng and Chen, J. Optim. Theory Appl. 102, 1999.
        """
        start, end, curvature = self.start, self.end, self.curvature()
        decrease = start.value - end.value
        excess = 2 * decrease + end.step * (start.slope + end.slope)
        bend = 1 + 3 * divide(excess, end.step * (end.slope - start.slope))
        is_clear = decrease > CLEAR_CHANGE * eps(decrease) * jnp.abs(start.value)
        bend = jnp.where(is_clear, jnp.clip(bend, 1 / MAX_BEND, MAX_BEND), 1)
        factor = divide(bend, end.step).astype(curvature.dtype)
        y = vectors.displacement(
            factor, vectors.subtract(self.end_grad, self.start_grad)
        )
        return Secant(self.direction, y, bend.astype(factor.dtype) * curvature, factor)


class Secant(NamedTuple):
    """A pair for which Hessian·s ≈ y."""

    s: Vector
    y: Vector
    sy: Array
    factor: Array  # y is this times the change in the gradient.


class Lesson(NamedTuple):
    """How a method is to take a move. While the search runs, no flag is set."""

    succeeded: Array
    is_curved: Array  # Whether it succeeded, with s·y > 0.
    failed: Array
    age: Array  # The curved moves since the last restart, before this one.
    metric: Vector  # The diagonal matrix with which a restart begins, up to a factor.


class Method(Settings, abc.ABC):
    """The base of the methods in `jaxls.methods`. Its members are private."""

    _search: ClassVar[Search] = PATIENT_SEARCH
    _patience: ClassVar[int] = 50  # The steps in a row that may bring no progress.
    _has_memory: ClassVar[bool] = True  # If so, it starts from steepest descent.

    def _begin(self, x: Vector) -> Any:
        """An empty memory."""
        return ()

    def _learn(self, memory: Any, move: Move, lesson: Lesson) -> Any:
        """The memory after a move."""
        return memory

    @abc.abstractmethod
    def _direction(self, memory: Any, place: Place) -> Vector:
        """The next direction."""

    def _first_trial(self, memory: Any) -> Array | float:
        """The step to try along it."""
        return 1.0
