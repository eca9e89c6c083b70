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
from jaxls._methods.base import PATIENT_SEARCH, Lesson, Method, Move, Place

FORMULAS = ("polak-ribiere", "fletcher-reeves", "hager-zhang")
MIN_DESCENT = 1e-3  # A direction must keep this share of the slope of −grad.


class Heading(NamedTuple):
    direction: Vector
    scale: Array  # The inverse of the last curvature.
    reach: Array  # −g·d / d·d: the best step along d, were the curvature 1.


class ConjugateGradient(Method):
    """Searches along d = −g + β·d_last, in memory for a few parameter vectors.

    With y = g − g_last, the formulas for β are:

    - `"polak-ribiere"`: max(0, g·y / |g_last|²);
    - `"fletcher-reeves"`: |g|² / |g_last|²;
    - `"hager-zhang"`: (y − 2·d_last·|y|² / d_last·y)·g / d_last·y.

    It restarts from −g where d is hardly downhill, and where successive gradients are
    far from orthogonal. Its search is `MoreThuente` with c2 = 0.1.

    Nocedal and Wright, "Numerical Optimization", 2006, section 5.2. Hager and Zhang,
    SIAM Journal on Optimization 16(1), 2005.

    Attributes:
        formula: The name of β's formula.
        restart: Powell's test restarts where |g·g_last| > `restart`·|g|².
    """

    formula: str = "polak-ribiere"
    restart: ArrayLike = 0.2

    _search = dataclasses.replace(PATIENT_SEARCH, c2=0.1, max_step=1e30, max_evals=50)

    def __post_init__(self) -> None:
        if self.formula not in FORMULAS:
            raise ValueError(f"`formula` must be in {FORMULAS}, not {self.formula!r}.")
        settings.require(lambda x: x > 0, "restart > 0", restart=self.restart)

    def _begin(self, x: Vector) -> Heading:
        return Heading(jax.tree.map(jnp.zeros_like, x), *[vectors.zero(x)] * 2)

    def _learn(self, memory: Heading, move: Move, lesson: Lesson) -> Heading:
        g, last_g = move.end_grad, move.start_grad
        y = vectors.subtract(g, last_g)
        steepest, last_steepest = jax.tree.map(jnp.negative, (g, last_g))
        last_d = select(lesson.age == 0, last_steepest, memory.direction)
        gg = dot(g, g)
        beta = self._beta(g, y, last_g, last_d)

        slope = beta * dot(g, last_d) - gg
        is_orthogonal = (
            jnp.abs(dot(g, last_g)) <= jnp.asarray(self.restart, gg.dtype) * gg
        )
        goes_on = lesson.is_curved & is_orthogonal & (slope < -MIN_DESCENT * gg)
        d = select(goes_on, vectors.add_multiple(steepest, beta, last_d), steepest)
        reach = jnp.where(goes_on, divide(-slope, dot(d, d)), 1)
        scale = jnp.where(lesson.is_curved, move.inverse_curvature(), memory.scale)
        return select(lesson.succeeded, Heading(d, scale, reach), memory)

    def _beta(self, g: Vector, y: Vector, last_g: Vector, last_d: Vector) -> Array:
        if self.formula == "fletcher-reeves":
            return divide(dot(g, g), dot(last_g, last_g))
        if self.formula == "polak-ribiere":
            return jnp.maximum(divide(dot(g, y), dot(last_g, last_g)), 0)
        dy = dot(last_d, y)
        return divide(dot(g, y) - 2 * dot(g, last_d) * divide(dot(y, y), dy), dy)

    def _direction(self, memory: Heading, place: Place) -> Vector:
        return memory.direction

    def _first_trial(self, memory: Heading) -> Array:
        return memory.scale * memory.reach
