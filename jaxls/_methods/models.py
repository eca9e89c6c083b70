"""The quadratic models of a trust region. Each works in scaled parameters."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, eps, select
from jaxls._core.vectors import Vector
from jaxls._linalg import scaling, trust_region
from jaxls._linalg.trust_region import Solution
from jaxls._methods import diagonal, inexact
from jaxls._methods.base import Iterate, Outcome, Step

MAX_EXACT = 200  # The most parameters for which the model is a matrix.
FORGETTING = 0.9  # By how much a parameter's scale may fall in one step.
FIRST_REACH = 1e5  # The first radius for products, in lengths of the scaled gradient.
RANK = 20  # The most updates that a large SR1 model keeps.


class Model(abc.ABC):
    """The functions of one kind of model. `memory` is its state."""

    growth = 3.0  # The next radius, in lengths of a good step.

    @abc.abstractmethod
    def init(self, x: Vector) -> Any:
        """An empty memory."""

    @abc.abstractmethod
    def solve(
        self, memory: Any, iterate: Iterate, radius: Array
    ) -> tuple[Solution, Array, Array, Any]:
        """The step, the radius (chosen if it was 0), the step's length, the memory."""

    def restart(self, memory: Any, metric: Vector) -> Any:
        return memory

    def update(self, memory: Any, step: Step, outcome: Outcome) -> Any:
        return memory


def chosen(name: str, x: Vector) -> Model:
    """The model of this name that suits so many parameters."""
    size = vectors.size(x)
    is_small = isinstance(size, int) and size <= MAX_EXACT
    if name == "hessian":
        return DenseHessian() if is_small else HessianProducts()
    if name == "sr1":
        return DenseSR1() if is_small else LimitedSR1()
    return Linear()


def _radius(radius: Array, grad: Vector) -> Array:
    """At first, the length of the step to the minimum if the matrix is the identity."""
    return select(radius > 0, radius, vectors.norm(grad))


def _exact(
    matrix: Array, scales: Array, iterate: Iterate, radius: Array
) -> tuple[Solution, Array, Array]:
    """The step for a matrix that is scaled as the parameters times `scales` are."""
    grad = vectors.ravel(iterate.grad) / scales
    radius = _radius(radius, grad)
    found = trust_region.reflected(matrix, grad, radius)
    step = vectors.unravel(found.step / scales, iterate.x)
    return found._replace(step=step), radius, vectors.norm(found.step)


def _unscaled(
    found: Solution, units: Vector, radius: Array
) -> tuple[Solution, Array, Array]:
    step = vectors.multiply(units, found.step)
    return found._replace(step=step), radius, vectors.norm(found.step)


class DenseHessian(Model):
    """Its memory is the scale of each row, as in Moré's Levenberg-Marquardt (1978)."""

    def init(self, x: Vector) -> Array:
        return jnp.zeros(vectors.size(x), vectors.dtype(x))

    def solve(
        self, memory: Array, iterate: Iterate, radius: Array
    ) -> tuple[Solution, Array, Array, Array]:
        matrix = scaling.matrix_of(inexact.free_hessian(iterate), iterate.x)
        scales = jnp.maximum(scaling.row_scales(matrix), FORGETTING * memory)
        matrix = matrix / scales[:, None] / scales[None, :]
        found, radius, length = _exact(matrix, scales, iterate, radius)
        return (
            found._replace(num_products=jnp.int32(len(matrix))),
            radius,
            length,
            scales,
        )

    def restart(self, memory: Array, metric: Vector) -> Array:
        return jnp.zeros_like(memory)


class HessianProducts(Model):
    """Its radius is generous. A step that the boundary ends early is little better than
    steepest descent, while one that is too long costs only a trial.
    """

    growth = 50.0

    def init(self, x: Vector) -> inexact.Preconditioner:
        return inexact.init(x)

    def solve(
        self, memory: inexact.Preconditioner, iterate: Iterate, radius: Array
    ) -> tuple[Solution, Array, Array, inexact.Preconditioner]:
        product, grad, forcing, new = inexact.scaled_system(memory, iterate)
        radius = select(radius > 0, radius, FIRST_REACH * vectors.norm(grad))
        found = trust_region.truncated(product, grad, radius, forcing)
        count = found.num_products + (new.num_products - memory.num_products)
        return *_unscaled(found._replace(num_products=count), new.diagonal, radius), new


class Linear(Model):
    """Its memory is each parameter's unit, as the steps show it."""

    def init(self, x: Vector) -> Vector:
        return jax.tree.map(jnp.ones_like, x)

    def restart(self, memory: Vector, metric: Vector) -> Vector:
        return jax.tree.map(jnp.sqrt, metric)

    def solve(
        self, memory: Vector, iterate: Iterate, radius: Array
    ) -> tuple[Solution, Array, Array, Vector]:
        grad = vectors.multiply(memory, iterate.grad)
        radius, norm = _radius(radius, grad), vectors.norm(grad)
        step = vectors.scale(-divide(radius, norm), grad)
        found = Solution(step, radius * norm, jnp.zeros((), jnp.int32))
        return *_unscaled(found, memory, radius), memory

    def update(self, memory: Vector, step: Step, outcome: Outcome) -> Vector:
        secant, old = step.secant(), vectors.multiply(memory, memory)
        new = diagonal.updated(old, secant.s, secant.y, secant.sy)
        return select(outcome.is_curved, jax.tree.map(jnp.sqrt, new), memory)


def _fitted(units: Vector, step: Step, is_wanted: Array) -> Vector:
    """The units, all scaled so that the identity fits the step: y·y = s·y."""
    secant = step.secant()
    factor = divide(
        jnp.sqrt(jnp.abs(secant.sy)), vectors.norm(vectors.multiply(units, secant.y))
    )
    return vectors.scale(select(is_wanted & (factor > 0), factor, 1), units)


def _rank_one(
    s: Vector, y: Vector, bs: Vector, outcome: Outcome
) -> tuple[Vector, Array]:
    """The u and w for which B + w·u·uᵀ maps s to y. w is 0 if that is unsafe.

    Nocedal and Wright, "Numerical Optimization", 2006, equations 6.24 and 6.26.
    """
    error = vectors.subtract(y, bs)
    size = vectors.norm(error)
    u = vectors.scale(divide(jnp.ones_like(size), size), error)
    us = vectors.dot(u, s)
    is_safe = outcome.succeeded & (jnp.abs(us) > eps(us) ** 0.5 * vectors.norm(s))
    return select(
        is_safe, (u, divide(size, us)), (vectors.zeros_like(u), jnp.zeros_like(us))
    )


def _scaled_pair(step: Step, units: Vector) -> tuple[Vector, Vector]:
    y = vectors.multiply(units, vectors.subtract(step.end_grad, step.start_grad))
    s = vectors.displacement(step.end.step, step.direction)
    return jax.tree.map(jnp.divide, s, units), y


class DenseMemory(NamedTuple):
    units: Vector
    matrix: Array  # In those units.


class DenseSR1(Model):
    def init(self, x: Vector) -> DenseMemory:
        return DenseMemory(
            Linear().init(x), jnp.eye(vectors.size(x), dtype=vectors.dtype(x))
        )

    def restart(self, memory: DenseMemory, metric: Vector) -> DenseMemory:
        return self.init(metric)._replace(units=jax.tree.map(jnp.sqrt, metric))

    def solve(
        self, memory: DenseMemory, iterate: Iterate, radius: Array
    ) -> tuple[Solution, Array, Array, DenseMemory]:
        units, scales = vectors.ravel(memory.units), scaling.row_scales(memory.matrix)
        matrix = memory.matrix / scales[:, None] / scales[None, :]
        if iterate.free is not None:
            free = vectors.ravel(iterate.free)
            matrix = select(free[:, None] & free[None, :], matrix, 0)
        return *_exact(matrix, scales / units, iterate, radius), memory

    def update(self, memory: DenseMemory, step: Step, outcome: Outcome) -> DenseMemory:
        units = _fitted(memory.units, step, outcome.is_curved & (outcome.age == 0))
        s, y = map(vectors.ravel, _scaled_pair(step, units))
        is_due = outcome._replace(succeeded=outcome.succeeded & (outcome.age > 0))
        u, weight = _rank_one(s, y, vectors.dots(memory.matrix, s), is_due)
        return DenseMemory(units, memory.matrix + weight * jnp.outer(u, u))


class LimitedMemory(NamedTuple):
    units: Vector
    rows: Vector  # In those units the matrix is I + Σ weight·row·rowᵀ.
    weights: Array


class LimitedSR1(Model):
    """When its memory is full it starts again, from a multiple of the identity."""

    def init(self, x: Vector) -> LimitedMemory:
        rows, weights = vectors.stacked_zeros((x, vectors.zero(x)), RANK)
        return LimitedMemory(Linear().init(x), rows, weights)

    def restart(self, memory: LimitedMemory, metric: Vector) -> LimitedMemory:
        units = jax.tree.map(jnp.sqrt, metric)
        return memory._replace(units=units, weights=jnp.zeros_like(memory.weights))

    def solve(
        self, memory: LimitedMemory, iterate: Iterate, radius: Array
    ) -> tuple[Solution, Array, Array, LimitedMemory]:
        grad = vectors.multiply(memory.units, iterate.grad)
        radius = _radius(radius, grad)
        found = trust_region.truncated(
            lambda v: vectors.masked(_times(memory, v), iterate.free),
            grad,
            radius,
            eps(radius) ** 0.25,
        )
        found = found._replace(num_products=jnp.zeros((), jnp.int32))
        return *_unscaled(found, memory.units, radius), memory

    def update(
        self, memory: LimitedMemory, step: Step, outcome: Outcome
    ) -> LimitedMemory:
        row = jnp.sum(memory.weights != 0, dtype=jnp.int32)
        starts = outcome.is_curved & ((outcome.age == 0) | (row == RANK))
        units = _fitted(memory.units, step, starts)
        s, y = _scaled_pair(step, units)
        is_due = outcome._replace(
            succeeded=outcome.succeeded & (outcome.age > 0) & ~starts
        )
        u, weight = _rank_one(s, y, _times(memory, s), is_due)
        rows, weights = jax.tree.map(
            lambda stack, new: stack.at[row].set(new, mode="drop"),
            (memory.rows, memory.weights),
            (u, weight),
        )
        return LimitedMemory(units, rows, select(starts, 0, weights))


def _times(memory: LimitedMemory, v: Vector) -> Vector:
    return vectors.add(
        v, vectors.combine(memory.weights * vectors.dots(memory.rows, v), memory.rows)
    )
