"""Nonlinear conjugate gradients."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import settings, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector, dot
from jaxls._methods import diagonal
from jaxls._methods.base import DEFAULT_SEARCH, Iterate, Method, Outcome, Step

FORMULAS = ("polak-ribiere", "fletcher-reeves", "hager-zhang")
MIN_DESCENT = 1e-3  # A direction must keep this share of the slope of −grad.


class CGMemory(NamedTuple):
    """The method works on the parameters divided by their `units`."""

    direction: Vector
    first_trial: Array
    inverse_curvature: Array  # Along the last step that had any.
    units: Vector
    estimate: Vector  # Of their squares.


class ConjugateGradient(Method):
    """Searches along d = −g + β·d_last.

    With y = g − g_last, the formulas for β are:

    - `"polak-ribiere"`: max(0, g·y / |g_last|²);
    - `"fletcher-reeves"`: |g|² / |g_last|²;
    - `"hager-zhang"`: (y − 2·d_last·|y|² / d_last·y)·g / d_last·y.

    It restarts from −g where d is hardly downhill, and where successive gradients are
    far from orthogonal. Parameters that prove to be in different units are rescaled.
    Its search is `MoreThuente` with c2 = 0.1.

    It holds a few parameter vectors, and up to 10,000 parameters its fallback's memory.

    Nocedal and Wright, "Numerical Optimization", 2006, section 5.2. Hager and Zhang,
    SIAM Journal on Optimization 16(1), 2005.

    Attributes:
        formula: The name of β's formula.
        restart: Powell's test restarts where |g·g_last| > `restart`·|g|².
        fallback: Whether a quasi-Newton method takes over once the steps show kinks,
            which this method cannot follow. `diagnostics=True` reports it.
    """

    formula: str = "polak-ribiere"
    restart: ArrayLike = 0.2
    fallback: bool = True

    _name = "cg"
    _search = dataclasses.replace(DEFAULT_SEARCH, c2=0.1, max_step=1e30, max_evals=50)

    def __post_init__(self) -> None:
        if self.formula not in FORMULAS:
            raise ValueError(f"`formula` must be in {FORMULAS}, not {self.formula!r}.")
        settings.require(lambda x: x > 0, "restart > 0", restart=self.restart)

    def _init(self, x: Vector) -> CGMemory:
        ones = jax.tree.map(jnp.ones_like, x)
        return CGMemory(
            vectors.zeros_like(x), vectors.zero(x), vectors.zero(x), ones, ones
        )

    def _restart(self, memory: CGMemory, metric: Vector, trial: Array) -> CGMemory:
        return memory._replace(units=jax.tree.map(jnp.sqrt, metric), estimate=metric)

    def _direction(self, memory: CGMemory, iterate: Iterate) -> tuple[Vector, CGMemory]:
        # New data or a new active set may have turned the direction uphill.
        g, d = vectors.multiply(memory.units, iterate.grad), memory.direction
        is_downhill = dot(g, d) < -MIN_DESCENT * dot(g, g)
        d = select(is_downhill, d, jax.tree.map(jnp.negative, g))
        d = vectors.masked(d, iterate.free)
        trial = memory.inverse_curvature * divide(-dot(g, d), dot(d, d))
        return vectors.multiply(memory.units, d), memory._replace(
            direction=d, first_trial=trial
        )

    def _first_trial(self, memory: CGMemory) -> Array:
        return memory.first_trial

    def _update(self, memory: CGMemory, step: Step, outcome: Outcome) -> CGMemory:
        g, last_g = (
            vectors.multiply(memory.units, g) for g in (step.end_grad, step.start_grad)
        )
        steepest, last_steepest = jax.tree.map(jnp.negative, (g, last_g))
        last_d = select(outcome.age == 0, last_steepest, memory.direction)
        beta = self._beta(g, vectors.subtract(g, last_g), last_g, last_d)
        limit = jnp.asarray(self.restart, beta.dtype) * dot(g, g)
        goes_on = outcome.is_curved & (jnp.abs(dot(g, last_g)) <= limit)
        d = select(goes_on, vectors.add_multiple(steepest, beta, last_d), steepest)

        s = jax.tree.map(jnp.divide, step.direction, memory.units)
        inverse = divide(dot(s, s), step.curvature())
        inverse = select(outcome.is_curved, inverse, memory.inverse_curvature)
        metric = vectors.multiply(memory.units, memory.units)
        _, estimate, is_new = diagonal.adapted(metric, memory.estimate, step, outcome)
        # In new units a direction of zero is not downhill, so it restarts.
        d = select(is_new, vectors.zeros_like(d), d)
        return memory._replace(
            direction=select(outcome.succeeded, d, memory.direction),
            inverse_curvature=select(is_new, 1, inverse),
            units=select(is_new, jax.tree.map(jnp.sqrt, estimate), memory.units),
            estimate=estimate,
        )

    def _beta(self, g: Vector, y: Vector, last_g: Vector, last_d: Vector) -> Array:
        if self.formula == "fletcher-reeves":
            return divide(dot(g, g), dot(last_g, last_g))
        if self.formula == "polak-ribiere":
            return jnp.maximum(divide(dot(g, y), dot(last_g, last_g)), 0)
        dy = dot(last_d, y)
        return divide(dot(g, y) - 2 * dot(g, last_d) * divide(dot(y, y), dy), dy)
