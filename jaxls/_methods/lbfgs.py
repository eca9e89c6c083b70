"""Limited-memory BFGS."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._driver import lanes, trees
from jaxls._methods import diagonal, vectors
from jaxls._methods.base import Lesson, Method, Move, Place
from jaxls._methods.vectors import Vector, add_multiple, dot
from jaxls._searches import settings
from jaxls._searches.interpolation import divide
from jaxls._searches.point import select

MIN_CURVATURE_KEPT = 1e-3  # The share of s·y that a corrected pair must keep.
MAX_ASYMMETRY = 0.3  # How far from a quadratic two pairs may be, to be made conjugate.


class Pair(NamedTuple):
    s: Vector
    y: Vector
    rho: Array  # 1 / s·y.


class Memory(NamedTuple):
    """Users checkpoint this, so its fields never change."""

    pairs: Pair  # Stacked. The k-th since the last restart is in row k % memory_size.
    diagonal: Vector


class LBFGS(Method):
    """BFGS from the last few steps, in memory that is linear in the parameters.

    The two-loop recursion (Nocedal, Mathematics of Computation 35, 1980) applies the
    updates of `BFGS` to a first matrix. A step with s·y ≤ 0 is skipped. Three
    refinements save evaluations:

    - The first matrix is a diagonal that learns the scale of each parameter.
    - The step's values correct y for the change in curvature along it.
    - Where the objective looks quadratic, a pair is made conjugate to the one before,
      as an exact search would leave it (Vlček and Lukšan, Applied Mathematics and
      Computation 219, 2012).

    Attributes:
        memory_size: The number of steps to remember, each as two parameter vectors.
    """

    memory_size: int = 10

    def __post_init__(self) -> None:
        settings.require_count("memory_size", self.memory_size)

    def _begin(self, x: Vector) -> Memory:
        def rows(leaf: Array) -> Array:
            return jnp.broadcast_to(
                jnp.zeros_like(leaf), (self.memory_size, *leaf.shape)
            )

        pairs = jax.tree.map(rows, Pair(x, x, vectors.zero(x)))
        return Memory(pairs, jax.tree.map(jnp.ones_like, x))

    def _learn(self, memory: Memory, move: Move, lesson: Lesson) -> Memory:
        s, y = move.s, trees.scale(move.bend(), move.y)
        sy, age = dot(s, y), lesson.age
        # Any multiple of the metric serves at first. This one cannot overflow.
        first = trees.scale(
            divide(jnp.ones_like(sy), vectors.largest(y)), lesson.metric
        )
        shape = select(age == 0, first, diagonal.updated(memory.diagonal, s, y, sy))

        pair = _conjugated(s, y, sy, self._pair(memory, age, 0))
        row = age % self.memory_size
        pair = select(lesson.is_curved, pair, _read(memory.pairs, row))
        return Memory(
            _write(memory.pairs, row, pair),
            select(lesson.is_curved, diagonal.fitted(shape, y, sy), memory.diagonal),
        )

    def _direction(self, memory: Memory, age: Array, place: Place) -> Vector:
        def backward(q: Vector, back: Array) -> tuple[Vector, Array]:
            s, y, rho = self._pair(memory, age, back)
            alpha = rho * dot(s, q)
            return add_multiple(q, -alpha, y), alpha

        def forward(r: Vector, entry: tuple[Array, Array]) -> tuple[Vector, None]:
            back, alpha = entry
            s, y, rho = self._pair(memory, age, back)
            return add_multiple(r, alpha - rho * dot(y, r), s), None

        backs = jnp.arange(self.memory_size, dtype=age.dtype)
        q = lanes.vary(jax.tree.map(jnp.negative, place.grad), lanes.varying_axes(age))
        q, alphas = jax.lax.scan(backward, q, backs)
        r = vectors.multiply(memory.diagonal, q)
        return jax.lax.scan(forward, r, (backs, alphas), reverse=True)[0]

    def _pair(self, memory: Memory, age: Array, back: Array | int) -> Pair:
        """The pair `back` steps before the newest. One that is void has ρ = 0."""
        pair = _read(memory.pairs, (age - 1 - back) % self.memory_size)
        return pair._replace(rho=jnp.where(back < age, pair.rho, 0))


def _conjugated(s: Vector, y: Vector, sy: Array, last: Pair) -> Pair:
    """The pair less its part along the last one, if both fit one quadratic (a ≈ b)."""
    a, b = last.rho * dot(s, last.y), last.rho * dot(y, last.s)
    kept = sy - divide(a * b, last.rho)
    is_symmetric = (a * b > 0) & ((a - b) ** 2 < MAX_ASYMMETRY * kept * last.rho)
    a, b, sy = select(
        is_symmetric & (kept > MIN_CURVATURE_KEPT * sy), (a, b, kept), (0, 0, sy)
    )
    rho = divide(jnp.ones_like(sy), sy)
    return Pair(add_multiple(s, -a, last.s), add_multiple(y, -b, last.y), rho)


def _read(pairs: Pair, row: Array) -> Pair:
    return jax.tree.map(
        lambda rows: jax.lax.dynamic_index_in_dim(rows, row, keepdims=False), pairs
    )


def _write(pairs: Pair, row: Array, pair: Pair) -> Pair:
    return jax.tree.map(
        lambda rows, new: jax.lax.dynamic_update_index_in_dim(rows, new, row, 0),
        pairs,
        pair,
    )
