"""A quasi-Newton method that takes over from another on an objective with kinks.

Along a kink, the gradient and the Hessian say nothing of the way down. A secant update
across it does: it learns the kink as a direction of very high curvature.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, counting, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector
from jaxls._methods.base import Iterate, Method, Outcome, Step
from jaxls._methods.bfgs import BFGS
from jaxls._methods.lbfgs import LBFGS

MAX_DENSE = 100  # The most parameters for which BFGS takes over, and not L-BFGS.
MAX_SIZE = 10_000  # Beyond this, a method's small memory is the reason to choose it.
EVIDENCE = 10  # The short steps that bring the change.
CLEAR = 4  # A very short step, or one across a kink, counts as so many more.
SHORT = 1e-4  # On a smooth bowl, such a step takes a condition number above 1 / this.
STEEP = 1e-3  # A gradient below this share of its peak may be noise.


class FallbackMemory(NamedTuple):
    own: Any
    quasi_newton: Any
    steepness: Array  # The largest that max|grad| has been.
    kinks: Array  # The evidence of them.
    has_changed: Array


def with_fallback(method: Method, x: Vector) -> Method:
    """The method, with a fallback if it wants one and the problem is small enough."""
    size = vectors.size(x)
    is_small = isinstance(size, int) and size <= MAX_SIZE
    if not (getattr(method, "fallback", False) and is_small):
        return method
    return WithFallback(
        own=method, quasi_newton=BFGS() if size <= MAX_DENSE else LBFGS()
    )


class WithFallback(Method):
    """The `own` method, until its steps show kinks."""

    own: Method
    quasi_newton: Method

    @property
    def _name(self) -> str:  # type: ignore[override]
        return self.own._name

    @property
    def _patience(self) -> int:  # type: ignore[override]
        return self.own._patience

    @property
    def _uses_hessian(self) -> bool:
        return self.own._uses_hessian

    def _init(self, x: Vector) -> FallbackMemory:
        counts = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        return FallbackMemory(
            self.own._init(x), self.quasi_newton._init(x), vectors.zero(x), *counts
        )

    def _restart(
        self, memory: FallbackMemory, metric: Vector, trial: Array
    ) -> FallbackMemory:
        return memory._replace(
            own=self.own._restart(memory.own, metric, trial),
            quasi_newton=self.quasi_newton._restart(memory.quasi_newton, metric, trial),
            has_changed=memory.kinks >= EVIDENCE,
        )

    def _direction(
        self, memory: FallbackMemory, iterate: Iterate
    ) -> tuple[Vector, FallbackMemory]:
        zeros = vectors.zeros_like(iterate.x)
        direction, own = batching.where_any(
            ~memory.has_changed,
            lambda old: self.own._direction(old[1], iterate),
            (zeros, memory.own),
        )
        direction, quasi_newton = batching.where_any(
            memory.has_changed,
            lambda old: self.quasi_newton._direction(old[1], iterate),
            (direction, memory.quasi_newton),
        )
        steepness = jnp.maximum(memory.steepness, vectors.largest(iterate.grad))
        return direction, FallbackMemory(own, quasi_newton, steepness, *memory[3:])

    def _at_new_gradient(self, memory: FallbackMemory, grad: Vector) -> FallbackMemory:
        return memory._replace(
            quasi_newton=self.quasi_newton._at_new_gradient(memory.quasi_newton, grad)
        )

    def _first_trial(self, memory: FallbackMemory) -> Array | float:
        trial = self.own._first_trial(memory.own)
        return (
            trial if isinstance(trial, float) else select(memory.has_changed, 1, trial)
        )

    def _update(
        self, memory: FallbackMemory, step: Step, outcome: Outcome
    ) -> FallbackMemory:
        return memory._replace(
            own=self.own._update(memory.own, step, outcome),
            quasi_newton=batching.where_any(
                memory.has_changed,
                lambda old: self.quasi_newton._update(old, step, outcome),
                memory.quasi_newton,
            ),
            kinks=counting.add(
                memory.kinks, _evidence(memory.steepness, step, outcome)
            ),
        )

    def _needs_restart(self, memory: FallbackMemory) -> Array:
        return (memory.kinks >= EVIDENCE) & ~memory.has_changed

    def _takes_any_decrease(self, memory: FallbackMemory) -> Array | None:
        takes = self.own._takes_any_decrease(memory.own)
        return None if takes is None else takes & ~memory.has_changed

    def _num_products(self, memory: FallbackMemory) -> Array | None:
        return self.own._num_products(memory.own)

    def _with_products(self, memory: FallbackMemory, more: Array) -> FallbackMemory:
        return memory._replace(own=self.own._with_products(memory.own, more))

    def _has_fallen_back(self, memory: FallbackMemory) -> Array:
        return memory.has_changed

    def _preconditioner(
        self, memory: FallbackMemory
    ) -> Callable[[Vector], Vector] | None:
        return self.own._preconditioner(memory.own)


def _evidence(steepest: Array, step: Step, outcome: Outcome) -> Array:
    """How strongly a step points to a kink.

    On a smooth objective, what a step gains falls with the square of the gradient. At a
    kink it vanishes while the gradient stays.
    """
    steepness = divide(vectors.largest(step.start_grad), steepest)
    gain = (step.start.value - step.end.value).astype(steepness.dtype)
    short = SHORT * steepness**2 * outcome.gained
    counts = outcome.has_ended & (steepness > STEEP)
    counts &= step.end.slope >= step.start.slope  # Gains are tiny beside a maximum too.
    is_short = counts & (gain <= short)
    is_clear = counts & (gain <= SHORT * short) | outcome.crossed_kink
    return is_short.astype(jnp.int32) + CLEAR * is_clear.astype(jnp.int32)
