"""Limited-memory BFGS."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, settings, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector, combine, dots
from jaxls._methods import diagonal
from jaxls._methods.base import Iterate, Method, Outcome, Secant, Step

MIN_CURVATURE_KEPT = 1e-3  # The share of s·y that a corrected pair must keep.
MAX_ASYMMETRY = 0.3  # How far from a quadratic two pairs may be, to be made conjugate.
LARGE = 128  # With more parameters, a pair is written behind a branch.
KINK_SHRINK = 0.85  # The share of the diagonal that a step across a kink must keep.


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

    _name = "lbfgs"

    def __post_init__(self) -> None:
        settings.require_count("memory_size", self.memory_size)

    def _init(self, x: Vector) -> Memory:
        size, zero = vectors.size(x), vectors.zero(x)
        count = (
            min(self.memory_size, 2 * size)
            if isinstance(size, int)
            else self.memory_size
        )
        s, y, sy, slopes = vectors.stacked_zeros((x, x, zero, zero), count or 1)
        inverse = vectors.stacked_zeros(sy, count or 1)
        return Memory(s, y, sy, inverse, jax.tree.map(jnp.ones_like, x), slopes)

    def _restart(self, memory: Memory, metric: Vector, trial: Array) -> Memory:
        def scaled(entries: Array) -> Array:
            product = trial * entries
            return select((product > 0) & (product < jnp.inf), product, entries)

        return memory._replace(diagonal=jax.tree.map(scaled, metric))

    def _direction(self, memory: Memory, iterate: Iterate) -> tuple[Vector, Memory]:
        if iterate.free is not None:
            memory = at_gradient(memory, iterate.grad)
        return _two_loops(memory, iterate.grad, iterate.free), memory

    def _update(self, memory: Memory, step: Step, outcome: Outcome) -> Memory:
        secant = step.secant()
        return _with_pair(memory, step, secant, outcome)._replace(
            diagonal=self._diagonal(memory.diagonal, step, secant, outcome)
        )

    def _diagonal(
        self, old: Vector, step: Step, secant: Secant, outcome: Outcome
    ) -> Vector:
        """A kink has no curvature to learn, and would shrink the diagonal to nothing.

        Asl and Overton, IMA Journal of Numerical Analysis 41(1), 2021.
        """
        new = diagonal.updated(old, secant.s, secant.y, secant.sy)
        may_be_kink = outcome.is_noisy & ~step.is_quadratic()
        least = KINK_SHRINK * may_be_kink.astype(secant.sy.dtype)
        new = jax.tree.map(lambda new, old: jnp.maximum(new, least * old), new, old)
        return select(outcome.is_curved, new, old)

    def _at_new_gradient(self, memory: Memory, grad: Vector) -> Memory:
        return at_gradient(memory, grad)

    def _preconditioner(self, memory: Memory) -> Callable[[Vector], Vector]:
        return lambda v: jax.tree.map(
            jnp.negative, _two_loops(at_gradient(memory, v), v, None)
        )


class UnscaledLBFGS(LBFGS):
    """L-BFGS whose first matrix is the identity."""

    @property
    def _knows_scale(self) -> bool:
        return True

    def _restart(self, memory: Memory, metric: Vector, trial: Array) -> Memory:
        return memory

    def _diagonal(
        self, old: Vector, step: Step, secant: Secant, outcome: Outcome
    ) -> Vector:
        return old


def _two_loops(memory: Memory, grad: Vector, free: Vector | None) -> Vector:
    """−H·grad by the two-loop recursion, with each loop as a triangular solve."""
    is_pair = memory.sy > 0
    alpha = select(is_pair, dots(memory.inverse, memory.slopes), 0)
    q = vectors.subtract(combine(alpha, memory.y), grad)
    r = vectors.masked(vectors.multiply(memory.diagonal, q), free)
    excess = select(is_pair, memory.sy * alpha + dots(memory.y, r), 0)
    beta = select(is_pair, combine(excess, memory.inverse), 0)
    return vectors.subtract(r, combine(beta, memory.s))


def _with_pair(memory: Memory, step: Step, secant: Secant, outcome: Outcome) -> Memory:
    """The memory with a curved step's pair in place of the oldest."""
    size, age, is_curved = len(memory.sy), outcome.age, outcome.is_curved
    rows = jnp.arange(size, dtype=age.dtype)
    row = age % size
    last = (row + size - 1) % size
    is_new = (rows == row) & is_curved
    stays = ~is_new & (rows < age)
    before = select(stays, memory.slopes, 0)
    after = select(stays & outcome.succeeded, dots(memory.s, step.end_grad), before)
    last_s, last_y = vectors.row((memory.s, memory.y), last)

    def of_last(entries: Array) -> Array:
        return jnp.sum(select((rows == last) & stays, entries, 0))

    # R⁻¹·S·y. Since s = −H·g and H·y_last = s_last, s·y_last = −g·s_last.
    weights = select(stays, dots(memory.inverse, secant.factor * (after - before)), 0)
    s_last_y = vectors.dot(secant.s, last_y) if step.is_projected else -of_last(before)
    a, b, sy = _conjugate(s_last_y, of_last(weights), secant.sy, of_last(memory.sy))
    column = divide(select(is_new, 1, select(rows == last, b, 0) - weights), sy)
    slope = step.end.slope.astype(sy.dtype) - a * of_last(after)

    pair = (
        vectors.add_multiple(secant.s, -a, last_s),
        vectors.add_multiple(secant.y, -b, last_y),
    )

    def written(is_wanted: Array, rings: tuple[Vector, Vector]) -> Any:
        return vectors.with_row(rings, row, pair, is_wanted)

    if isinstance(count := vectors.size(secant.s), int) and count > LARGE:
        # The row that it replaces need not be read there. And XLA cannot copy the write
        # into the kernel of each array that is cut from a packed ring.
        s, y = batching.when_any(is_curved, written, (memory.s, memory.y))
    else:
        s, y = written(is_curved, (memory.s, memory.y))
    inverse = select(is_new[:, None], 0, memory.inverse)
    return memory._replace(
        s=s,
        y=y,
        sy=select(is_new, sy, select(stays, memory.sy, 0)),
        inverse=select(is_new[None, :], column[:, None], inverse),
        slopes=select(is_new, slope, after),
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
