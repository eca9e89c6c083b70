"""The covariance of fitted parameters, and their standard errors."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree
from jaxls._linalg import scaling, small
from jaxls._methods.box import Box
from jaxls._minimize.problem import Problem
from jaxls._minimize.result import FitResult, MinimizeStatus

MAX_SIZE = 5000
DOUBT = 0.1  # A variance that rounding changes by this share is not fixed by the data.
RIDGE = 4.0  # In eps, on a Hessian with a unit diagonal.


def check_size(params: PyTree) -> None:
    """Raises if the parameters are too many for a matrix."""
    size = vectors.size(jax.eval_shape(vectors.from_params, params))
    if size > MAX_SIZE:
        raise ValueError(
            f"`covariance` is a matrix, for at most {MAX_SIZE:,} parameters, but there "
            f"are {size:,}. Leave it out, or fit those that need error bars apart."
        )


def sides(box: Box | None, params: PyTree) -> tuple[Array, Array]:
    """For each entry of the parameters, whether it can go up, and down."""
    ones = jax.tree.map(jnp.ones_like, vectors.from_params(params))
    if box is None:
        return (vectors.ravel(ones) > 0,) * 2
    downs = jax.tree.map(jnp.negative, ones)
    return vectors.ravel(box.can_move(params, ones)), vectors.ravel(
        box.can_move(params, downs)
    )


def with_errors(
    result: FitResult, box: Box | None, inverses: Array, units: Array
) -> FitResult:
    """The result with the covariance units·inverses[0]·units.

    `inverses[1]` is the same, but for a change that is as large as rounding. A
    parameter whose variance depends on that is not fixed by the data.
    """
    first, second = (small.diagonal(matrix) for matrix in jnp.unstack(inverses))
    (up, down), has_failed = (
        sides(box, result.params),
        result.status >= MinimizeStatus.UNBOUNDED,
    )
    is_loose = ~(abs(first - second) <= DOUBT * first) | ~jnp.isfinite(units)
    units = select(jnp.isfinite(units), units, 1)
    matrix = units[:, None] * inverses[0] * units[None, :]
    errors = units * jnp.sqrt(select(is_loose, 1, first))
    for flags, entry in (
        (is_loose, jnp.inf),
        (up != down, jnp.nan),
        (~up & ~down, 0.0),
    ):
        matrix = jnp.where(flags[:, None] | flags[None, :], entry, matrix)
        errors = select(flags, entry, errors)
    matrix, errors = select(has_failed, (jnp.nan, jnp.nan), (matrix, errors))
    x = vectors.from_params(result.params)
    errors = vectors.unravel(errors.astype(vectors.dtype(x)), x)
    return result._replace(
        covariance=matrix, std_errors=vectors.to_params(errors, result.params)
    )


def by_hessian(problem: Problem, result: FitResult) -> FitResult:
    """The result with the inverse Hessian for its covariance.

    A symmetry makes the Hessian singular at the exact minimum only. So the second
    inverse is that after a Newton step.
    """
    box, params, precision = problem.box, result.params, problem.precision(result)
    free = jnp.logical_and(*sides(box, params))
    identity = jnp.eye(len(free), dtype=vectors.dtype(vectors.from_params(params)))

    def inverse(point: PyTree, ridge: Array) -> tuple[PyTree, Any]:
        point = point if box is None else box.just_inside(box.clip(point))
        x = vectors.from_params(point)
        matrix = scaling.matrix_of(problem.objective.hessian(point), x)
        matrix = (
            jnp.where(free[:, None] & free[None, :], matrix + matrix.T, 2 * identity)
            / 2
        )
        diagonal = abs(small.diagonal(matrix))
        units = jax.lax.stop_gradient(select(diagonal > 0, diagonal, 1)) ** -0.5
        matrix = units[:, None] * matrix * units[None, :]
        grad = select(free, vectors.ravel(vectors.from_grad(result.grad)), 0)
        damped = small.inverse(matrix + precision**0.5 * identity)
        step = units * jnp.sum(damped * (units * grad)[None, :], axis=1)
        nearer = vectors.to_params(vectors.subtract(x, vectors.unravel(step, x)), point)
        found = small.inverse(matrix + ridge * identity)
        return jax.lax.stop_gradient(nearer), ((found + found.T) / 2, units)

    ridges = RIDGE * precision * jnp.array([1, 2], identity.dtype)
    _, (inverses, units) = jax.lax.scan(inverse, params, ridges)
    ratios = units / units[:1]
    inverses = ratios[:, :, None] * inverses * ratios[:, None, :]
    return with_errors(result, box, inverses, units[0])
