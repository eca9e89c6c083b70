"""Bounds for an optimizer, whose search follows a straight line and returns updates."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.vectors import PyTree
from jaxls._methods.box import Box
from jaxls._objective.objective import Evaluation, Objective


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Clipped(Objective):
    """The objective at the nearest point of the box. Its aux is the gradient there."""

    fun: Objective
    box: Box

    def __call__(self, params: PyTree) -> tuple[Array, PyTree]:
        value, grad, _ = self.fun.evaluate(self.box.clip(params))
        return value, grad

    def evaluate(self, params: PyTree) -> Evaluation:
        value, grad = self(params)
        point = self.box.clip(params)

        def chained(g: Array, active: Array, held: Array) -> Array:
            # A slope that is infinite away from the bound must stop the search.
            return jnp.where((active == 0) | (held == 0) & ~jnp.isfinite(g), g, 0)

        sides = self.box.active(point), self.box.held(point, grad)
        return Evaluation(value, jax.tree.map(chained, grad, *sides), grad)


def updates_within(box: Box, params: PyTree, target: PyTree) -> PyTree:
    """Updates that lead to a point of the box, and that rounding leaves inside it."""

    def kept(x: Array, u: Array, low: Array, high: Array) -> Array:
        if jnp.iscomplexobj(x):
            return u
        fixed = jax.lax.stop_gradient(u)
        inwards = jnp.where(
            x + u < low, jnp.inf, jnp.where(x + u > high, -jnp.inf, fixed)
        )
        return u + (jnp.nextafter(fixed, inwards) - fixed)

    return jax.tree.map(kept, params, vectors.subtract(target, params), *box)
