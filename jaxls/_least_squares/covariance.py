"""The covariance of a least-squares fit, from the Jacobian's factor at its minimum."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._least_squares.residuals import Residuals
from jaxls._linalg import qr, small
from jaxls._methods.box import Box
from jaxls._minimize import error_bars

RIDGE = 32.0  # In eps, below columns of length 1.


def inverses(
    residuals: Residuals, params: PyTree, box: Box | None, *, is_absolute: bool
) -> tuple[Array, Array]:
    """The last two arguments of `error_bars.with_errors`."""
    r, _, factor, _ = residuals.factorized(params, box, is_weighted=is_absolute)
    free = jnp.logical_and(*error_bars.sides(box, params))
    norms = select(factor.norms > 0, factor.norms, 1)
    root = jnp.where(free[None, :], factor.root / norms[None, :], 0)

    def inverse(ridge: Array) -> Array:
        lower = qr.with_ridge(root, jnp.where(free, ridge, 1)).T
        half = small.solve_lower(lower, jnp.eye(len(free), dtype=root.dtype))
        found = small.solve_lower(lower, half, transposed=True)
        return (found + found.T) / 2

    ridges = RIDGE * residuals.eps * jnp.array([1, 2], root.dtype)
    found = jax.lax.map(inverse, ridges)
    if is_absolute:
        return found, 1 / norms
    shares = select(free, 1 - ridges[0] ** 2 * small.diagonal(found[0]), 0)
    return found, _scatter(residuals, params, r, jnp.round(jnp.sum(shares))) / norms


def _scatter(residuals: Residuals, params: PyTree, r: Vector, rank: Array) -> Array:
    """The residuals' standard deviation, or what stands for it under a robust loss.

    Huber, "Robust Statistics", 1981, section 7.6. For squares it is the usual estimate.
    """
    own = jax.tree.map(
        lambda x: jnp.full_like(x, 1 + 1j if jnp.iscomplexobj(x) else 1),
        residuals(params)[0],
    )
    counted = vectors.from_params(vectors.masked(own, residuals.mask))
    pulls, slopes = jax.jvp(
        lambda r: vectors.multiply(residuals.weights(r), r), (r,), (counted,)
    )
    count = vectors.total(counted)
    mean = vectors.total(slopes) / count
    spread = vectors.dot(slopes, slopes) / count / mean**2 - 1
    scatter = (
        vectors.norm(pulls)
        / jnp.sqrt(count - rank)
        * (1 + spread * rank / count)
        / mean
    )
    return select((count > rank) & (mean > 0), scatter, jnp.inf)
