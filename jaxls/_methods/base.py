"""What a method is: a direction from each iterate, and an update after each step."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, eps, select
from jaxls._core.settings import Settings
from jaxls._core.vectors import Vector
from jaxls._searches.more_thuente import MoreThuente
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search

# A search that fails costs only a restart, so it gets few trials and wide bounds.
DEFAULT_SEARCH = MoreThuente(min_step=0.0, max_step=1e10, max_evals=20)
CLEAR_CHANGE = 1e5  # A change in value of this many eps, relatively, fixes a cubic.
MAX_CORRECTION = 10.0  # By how much the cubic may overrule the mean curvature.
MISFIT, NOISE = 1e-3, 100.0  # What a parabola may miss: a share of its bend, or in eps.


class Iterate(NamedTuple):
    """The point from which a method chooses its direction."""

    x: Vector
    value: Array
    grad: Vector  # Zero for a parameter that is not free.
    free: Vector | None = None  # Flags for the parameters that may move, if not all.
    hessian: Callable[[], Callable[[Vector], Vector]] | None = None  # Its product.
    gtol: Array | None = None  # The gradient that the run aims for.
    factor: Any = None  # For least squares, the Jacobian's `qr.Factor`.
    room: tuple[Vector, Vector] | None = None  # For least squares, the bounds less x.


class Step(NamedTuple):
    """The result of a search. Its `end` is its `start` if the iterate did not move."""

    direction: Vector
    start: Point
    end: Point
    start_grad: Vector
    end_grad: Vector
    is_projected: bool = False  # If so, the direction may not be the method's own.

    def curvature(self) -> Array:
        """The mean of φ″ over the step. It is 0 for no step."""
        mean = divide(self.end.slope - self.start.slope, self.end.step)
        return mean.astype(vectors.dtype(self.direction))

    def is_quadratic(self) -> Array:
        """Whether a parabola fits the values and the slopes at both ends."""
        noise = NOISE * eps(self.start.value) * jnp.abs(self.start.value)
        return jnp.abs(self._excess()) <= jnp.maximum(MISFIT * self._bend(), noise)

    def _excess(self) -> Array:
        """Twice the decrease beyond the parabola's that has both slopes."""
        start, end = self.start, self.end
        return 2 * (start.value - end.value) + end.step * (start.slope + end.slope)

    def _bend(self) -> Array:
        return self.end.step * (self.end.slope - self.start.slope)

    def secant(self) -> "Secant":
        """The pair for which Hessian·s ≈ y at the end of the step.

        The change in the gradient gives the mean over the step, which lags where the
        curvature changes. So it is scaled to φ″ at the end of the cubic through both
        points. Zhang, Deng and Chen, J. Optim. Theory Appl. 102, 1999.
        """
        start, end, curvature = self.start, self.end, self.curvature()
        decrease = start.value - end.value
        correction = 1 + 3 * divide(self._excess(), self._bend())
        correction = jnp.clip(correction, 1 / MAX_CORRECTION, MAX_CORRECTION)
        is_clear = decrease > CLEAR_CHANGE * eps(decrease) * jnp.abs(start.value)
        correction = select(is_clear, correction, 1)
        factor = divide(correction, end.step).astype(curvature.dtype)
        y = vectors.displacement(
            factor, vectors.subtract(self.end_grad, self.start_grad)
        )
        return Secant(
            self.direction, y, correction.astype(factor.dtype) * curvature, factor
        )


class Secant(NamedTuple):
    """A secant pair, for a step of 1 along the direction."""

    s: Vector
    y: Vector
    sy: Array
    factor: Array  # y is this times the change in the gradient.


class Outcome(NamedTuple):
    """How a search went. While it runs, the first four flags are not set."""

    succeeded: Array
    is_curved: Array  # Whether it succeeded, with s·y > 0.
    crossed_kink: Array
    has_ended: Array
    age: Array  # The curved steps since the last restart, before this one.
    gained: Array  # The decrease since the start, before this step.
    is_noisy: Array  # Whether an earlier search has failed on noise or on a kink.


class Method(Settings, abc.ABC):
    """The base of the methods in `jaxls.methods`. Its members are private.

    A method's memory is a pytree of arrays, and part of a stored format.
    """

    _name: ClassVar[str]
    _search: ClassVar[Search] = DEFAULT_SEARCH
    _patience: ClassVar[int] = 50  # The steps in a row that may bring no progress.
    _refuses: ClassVar[tuple[str, ...]] = ()  # Arguments of `minimize`.

    @property
    def _uses_hessian(self) -> bool:
        """Whether it calls `iterate.hessian`."""
        return False

    @property
    def _knows_scale(self) -> bool:
        """If not, it starts with a step of steepest descent."""
        return self._uses_hessian

    @abc.abstractmethod
    def _init(self, x: Vector) -> Any:
        """An empty memory."""

    @abc.abstractmethod
    def _direction(self, memory: Any, iterate: Iterate) -> tuple[Vector, Any]:
        """The next direction, and the memory with what its update will need."""

    @abc.abstractmethod
    def _update(self, memory: Any, step: Step, outcome: Outcome) -> Any:
        """The memory after a step. It is unchanged unless the search succeeded."""

    def _restart(self, memory: Any, metric: Vector, trial: Array) -> Any:
        """The memory that goes with a first trial at −trial·metric·grad."""
        return memory

    def _at_new_gradient(self, memory: Any, grad: Vector) -> Any:
        """The memory, for a gradient other than the one where the last step ended."""
        return memory

    def _first_trial(self, memory: Any) -> Array | float:
        """The step to try along the direction."""
        return 1.0

    def _needs_restart(self, memory: Any) -> Array | bool:
        """Whether it asks for a restart, though its search succeeded."""
        return False

    def _takes_any_decrease(self, memory: Any) -> Array | None:
        """Whether a step needs no curvature condition. `None` means never."""
        return None

    def _num_products(self, memory: Any) -> Array | None:
        """The Hessian products so far, if it counts them."""
        return None

    def _with_products(self, memory: Any, more: Array) -> Any:
        """The memory, with so many more Hessian products counted."""
        return memory

    def _has_fallen_back(self, memory: Any) -> Array | bool:
        """Whether another method has taken over."""
        return False

    def _preconditioner(self, memory: Any) -> Callable[[Vector], Vector] | None:
        """The product with its estimate of the inverse Hessian, if it has one."""
        return None


class Verdict(NamedTuple):
    """What a method's own model says of the point where it has chosen a direction."""

    is_minimum: Array
    is_stationary: Array  # Whether it is a minimum, if probes find no saddle there.
    wants_test: Array  # Whether the model may be unable to tell the end.


class Proposer(Method):
    """A method that judges its own trials, and may answer one with a new direction."""

    @abc.abstractmethod
    def _judge(
        self, memory: Any, old: Iterate, new: Iterate
    ) -> tuple[Array, Array, Any]:
        """Whether it accepts the trial, whether it proposes another, and its memory.

        If it does neither, the search goes on along the line.
        """

    @abc.abstractmethod
    def _verdict(self, memory: Any) -> Verdict:
        """Its verdict after `_direction`."""
