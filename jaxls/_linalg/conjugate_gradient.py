"""Linear conjugate gradients, on nothing but products with a symmetric matrix."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, sharding, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector, add_multiple, dot

Product: TypeAlias = Callable[[Vector], Vector]

EXTRA_ITERATIONS = 200  # Rounding delays convergence on small systems too.
MAX_ITERATIONS = 100_000


class Solution(NamedTuple):
    x: Vector
    residual: Vector  # b − A·x, by recurrence.
    num_products: Array
    has_converged: Array
    is_on_boundary: Array


class _State(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    rz: Array
    xx: Array  # x·M·x, x·M·p and p·M·p, where M⁻¹ is the preconditioner.
    xp: Array
    pp: Array
    iterations: Array
    has_stopped: Array


def iteration_limit(b: Vector, sweeps: int) -> int:
    """So many times the size of the system, within reason."""
    size = vectors.size(b)
    return (
        min(sweeps * size + EXTRA_ITERATIONS, MAX_ITERATIONS)
        if isinstance(size, int)
        else MAX_ITERATIONS
    )


def solve(
    product: Product,
    b: Vector,
    precondition: Product,
    *,
    tolerance: Array | float,
    max_iterations: Array | int,
    radius: Array | None = None,
) -> Solution:
    """Minimizes x·A·x / 2 − b·x from 0, until the residual has shrunk by `tolerance`.

    It stops at a direction of negative curvature. With a `radius` it follows that
    direction to the boundary, and stops there in any case (Steihaug, SIAM Journal on
    Numerical Analysis 20(3), 1983). The preconditioner gives the norms.
    """

    def is_running(state: _State) -> Array:
        return (
            ~state.has_stopped
            & (state.rz > target)
            & (state.iterations < max_iterations)
        )

    def iterate(state: _State) -> _State:
        x, residual, p, rz, xx, xp, pp, iterations, _ = state
        runs, ap = is_running(state), product(p)
        curvature = dot(p, ap)
        stops = ~(curvature > 0) | ~jnp.isfinite(curvature)
        alpha = select(stops, 0, divide(rz, curvature))
        if radius is not None:
            room = jnp.maximum(radius**2 - xx, 0)
            to_boundary = divide(room, xp + jnp.sqrt(xp**2 + pp * room))
            stops |= alpha >= to_boundary
            alpha = select(stops, to_boundary, alpha)
        alpha = select(runs, alpha, 0)
        x = vectors.add(x, vectors.displacement(alpha, p))
        residual = vectors.subtract(residual, vectors.displacement(alpha, ap))
        z = precondition(residual)
        new_rz = dot(residual, z)
        beta = select(runs, divide(new_rz, rz), 0)
        norms = (
            xx + alpha * (2 * xp + alpha * pp),
            beta * (xp + alpha * pp),
            new_rz + beta**2 * pp,
        )
        iterations += runs.astype(jnp.int32)
        has_stopped = state.has_stopped | runs & stops
        return _State(
            x,
            residual,
            add_multiple(z, beta, p),
            new_rz,
            *norms,
            iterations,
            has_stopped,
        )

    z = precondition(b)
    rz, zero = dot(b, z), vectors.zero(b)
    target = tolerance**2 * rz
    counts = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    start = _State(vectors.zeros_like(b), b, z, rz, zero, zero, rz, *counts)
    end = batching.while_any(
        is_running, iterate, sharding.vary(start, sharding.varying_axes(b))
    )
    return Solution(
        end.x, end.residual, end.iterations, end.rz <= target, end.has_stopped
    )
