"""The trust-region method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import counting, vectors
from jaxls._core.scalars import divide, eps, select
from jaxls._core.vectors import Vector
from jaxls._methods import models
from jaxls._methods.base import Iterate, Method, Outcome, Step

MODELS = ("hessian", "sr1", "linear")
POOR, GOOD = 0.25, 0.75  # Ratios of the actual to the predicted decrease.
SHRINK = 0.5  # The next radius, in lengths of a poor step.


class RegionMemory(NamedTuple):
    model: Any
    radius: Array  # 0 until the first step sets it.
    length: Array  # Of the step on trial, in the norm of the region.
    predicted: Array  # The model's decrease over it.
    num_products: Array
    has_stalled: Array


class TrustRegion(Method):
    """Steps to the minimum of a quadratic model, within the radius where it holds.

    The region is scaled by parameter, so that units do not matter. Up to 200 parameters
    the step is exact. Negative curvature then counts by its modulus, which keeps a fit
    in its basin, but is followed to the boundary from a ridge that leads to a saddle.
    Beyond 200, Steihaug's truncated conjugate gradients find the step, with no matrix.

    The radius takes the place of a search. A step that is refused, or not finite, is
    cut back by interpolation, and the radius with it, so the model is not solved again.
    It takes no `search` or `initial_step`. With bounds, the model is that of the free
    parameters, and its step is projected.

    Nocedal and Wright, "Numerical Optimization", 2006, chapter 4. Nocedal and Yuan,
    "Combining trust region and line search techniques", 1998.

    Attributes:
        model: The model's matrix: JAX's `"hessian"`, the symmetric rank-one update
            `"sr1"`, which needs only gradients, or zero for `"linear"`.
        fallback: Whether a quasi-Newton method takes over once the steps show kinks,
            which this method cannot follow. `diagnostics=True` reports it.
    """

    model: str = "hessian"
    fallback: bool = True

    _refuses = ("search", "initial_step")

    def __post_init__(self) -> None:
        if self.model not in MODELS:
            raise ValueError(f"`model` must be in {MODELS}, not {self.model!r}.")

    @property
    def _name(self) -> str:  # type: ignore[override]
        return f"trust-region-{self.model}"

    @property
    def _uses_hessian(self) -> bool:
        return self.model == "hessian"

    def _init(self, x: Vector) -> RegionMemory:
        model, count = models.chosen(self.model, x).init(x), jnp.zeros((), jnp.int32)
        zero = vectors.zero(x)
        return RegionMemory(model, zero, zero, zero, count, jnp.zeros((), bool))

    def _direction(
        self, memory: RegionMemory, iterate: Iterate
    ) -> tuple[Vector, RegionMemory]:
        kind = models.chosen(self.model, iterate.x)
        found, radius, length, model = kind.solve(memory.model, iterate, memory.radius)
        count = counting.add(memory.num_products, found.num_products)
        return found.step, RegionMemory(
            model, radius, length, found.decrease, count, jnp.zeros((), bool)
        )

    def _restart(
        self, memory: RegionMemory, metric: Vector, trial: Array
    ) -> RegionMemory:
        model = models.chosen(self.model, metric).restart(memory.model, metric)
        zero = vectors.zero(metric)
        return RegionMemory(
            model, zero, zero, zero, memory.num_products, jnp.ones((), bool)
        )

    def _update(
        self, memory: RegionMemory, step: Step, outcome: Outcome
    ) -> RegionMemory:
        start, end, dtype = step.start, step.end, memory.radius.dtype
        # Where the values say nothing, the trapezoid rule on the slopes stands in.
        actual = start.value - end.value
        is_noise = jnp.abs(actual) <= 100 * eps(actual) * jnp.abs(start.value)
        actual = select(is_noise, -end.step * (start.slope + end.slope) / 2, actual)
        ratio = divide(actual.astype(dtype), memory.predicted)

        kind = models.chosen(self.model, step.direction)
        length = memory.length * end.step.astype(dtype)
        radius = select(
            ratio > GOOD,
            jnp.maximum(memory.radius, kind.growth * length),
            memory.radius,
        )
        radius = select(ratio < POOR, SHRINK * length, radius)
        radius = select(end.step < 1, length, radius)
        model = kind.update(memory.model, step, outcome)
        return memory._replace(
            model=model, radius=select(outcome.succeeded, radius, memory.radius)
        )

    def _takes_any_decrease(self, memory: RegionMemory) -> Array:
        return ~memory.has_stalled

    def _num_products(self, memory: RegionMemory) -> Array:
        return memory.num_products

    def _with_products(self, memory: RegionMemory, more: Array) -> RegionMemory:
        return memory._replace(num_products=counting.add(memory.num_products, more))
