"""Limited-memory BFGS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import settings, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector, combine, dots
from jaxls._methods import diagonal
from jaxls._methods.base import Lesson, Method, Move, Place, Secant

MIN_CURVATURE_KEPT = 1e-3  # The share of s·y that a corrected pair must keep.
MAX_ASYMMETRY = 0.3  # How far from a quadratic two pairs may be, to be made conjugate.


class Memory(NamedTuple):
    """Users checkpoint this, so its fields never change.

    The k-th pair since the last restart is in row k, modulo the rows. R is the matrix
    of s_i·y_j, for pairs i no newer than j. A pair is void where `sy` is 0.
    """

    s: Vector
    y: Vector
    sy: Array
    inverse: Array  # R⁻¹.
    diagonal: Vector  # The first matrix.
    slopes: Array  # s·grad for each pair, at the present point.


class LBFGS(Method):
    """BFGS from the last few steps, in memory that is linear in the parameters.

    It applies the updates of `BFGS` to a first matrix, in the compact form of Byrd,
    Nocedal and Schnabel (Mathematical Programming 63, 1994). A step with s·y ≤ 0 is
    skipped. Three refinements save evaluations:

    - The first matrix is a diagonal that learns the scale of each parameter.
    - The step's values correct y for the change in curvature along it.
    - Where the objective looks quadratic, a pair is made conjugate to the one before,
      as an exact search would leave it (Vlček and Lukšan, Applied Mathematics and
      Computation 219, 2012).

    Attributes:
        memory_size: The number of steps to remember, each as two parameter vectors.
            No more are kept than twice the number of parameters.
    """

    memory_size: int = 10

    def __post_init__(self) -> None:
        settings.require_count("memory_size", self.memory_size)

    def _begin(self, x: Vector) -> Memory:
        def rows(leaf: Array) -> Array:
            return jnp.broadcast_to(jnp.zeros_like(leaf), (count, *leaf.shape))

        count = min(self.memory_size, 2 * vectors.size(x)) or 1
        s, y = jax.tree.map(rows, (x, x))
        sy = rows(vectors.zero(x))
        ones = jax.tree.map(jnp.ones_like, x)
        return Memory(s, y, sy, rows(sy), ones, rows(vectors.zero(x)))

    def _direction(self, memory: Memory, place: Place) -> Vector:
        # The two-loop recursion, with each loop as a triangular solve.
        is_pair = memory.sy > 0
        alpha = jnp.where(is_pair, dots(memory.inverse, memory.slopes), 0)
        q = vectors.subtract(combine(alpha, memory.y), place.grad)
        r = vectors.multiply(memory.diagonal, q)
        excess = jnp.where(is_pair, memory.sy * alpha + dots(memory.y, r), 0)
        beta = jnp.where(is_pair, combine(excess, memory.inverse), 0)
        return vectors.subtract(r, combine(beta, memory.s))

    def _learn(self, memory: Memory, move: Move, lesson: Lesson) -> Memory:
        secant = move.secant()
        updated = diagonal.updated(memory.diagonal, secant.s, secant.y, secant.sy)
        kept = select(lesson.failed, lesson.metric, memory.diagonal)
        memory = memory._replace(diagonal=select(lesson.is_curved, updated, kept))
        return _remember(memory, move, secant, lesson)


def _remember(memory: Memory, move: Move, secant: Secant, lesson: Lesson) -> Memory:
    """Writes a pair over the oldest, which a search in progress no longer needs."""
    size, age = len(memory.sy), lesson.age
    rows, row, last = jnp.arange(size, dtype=age.dtype), age % size, (age - 1) % size
    stays = (rows != row) & (rows < age)
    is_new = (rows == row) & lesson.is_curved
    sys, before = jnp.where(stays, memory.sy, 0), jnp.where(stays, memory.slopes, 0)
    after = jnp.where(stays & lesson.succeeded, dots(memory.s, move.end_grad), before)

    # R⁻¹·S·y. Since s = −H·g and H·y_last = s_last, s·y_last = −g·s_last.
    weights = dots(memory.inverse, secant.factor * (after - before))
    weights = jnp.where(stays & lesson.is_curved, weights, 0)
    a, b, sy = _conjugate(-before[last], weights[last], secant.sy, sys[last])
    weights -= jnp.where(rows == last, b, 0)
    column = divide(jnp.where(is_new, 1, -weights), sy)
    slope = move.end.slope.astype(sy.dtype) - a * after[last]

    def write(stack: Array, new: Array, multiple: Array) -> Array:
        new -= multiple * jax.lax.dynamic_index_in_dim(stack, last, keepdims=False)
        new = jnp.where(lesson.is_curved, new, 0)
        return jax.lax.dynamic_update_index_in_dim(stack, new, row, 0)

    return memory._replace(
        s=jax.tree.map(lambda stack, s: write(stack, s, a), memory.s, secant.s),
        y=jax.tree.map(lambda stack, y: write(stack, y, b), memory.y, secant.y),
        sy=jnp.where(is_new, sy, sys),
        inverse=memory.inverse.at[row].set(0).at[:, row].set(column),
        slopes=jnp.where(is_new, slope, after),
    )


def at_gradient(memory: Memory, grad: Vector) -> Memory:
    """The memory, for a gradient other than the one at which the last search ended."""
    return memory._replace(slopes=dots(memory.s, grad))


def _conjugate(
    s_last_y: Array, b: Array, sy: Array, last_sy: Array
) -> tuple[Array, Array, Array]:
    """The multiples a and b of the last s and y to subtract, and what s·y becomes.

    On a quadratic a = b. Where they differ much, the pair stays as it is.
    """
    a = divide(s_last_y, last_sy)
    kept = sy - a * b * last_sy
    is_symmetric = (a * b > 0) & ((a - b) ** 2 * last_sy < MAX_ASYMMETRY * kept)
    is_sound = is_symmetric & (kept > MIN_CURVATURE_KEPT * sy)
    a, b = jnp.where(is_sound, a, 0), jnp.where(is_sound, b, 0)
    return a, b, jnp.where(is_sound, kept, sy)
