"""What the methods share that solve Newton's equation from Hessian products."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import counting, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector
from jaxls._linalg import scaling
from jaxls._linalg.conjugate_gradient import Product
from jaxls._methods.base import Iterate

MAX_FORCING = 0.1  # The largest share of the gradient that a solve may leave.
FIRST_ROUNDS = 5  # Of equilibration. Each later step adds one.


class Preconditioner(NamedTuple):
    """A diagonal D that equilibrates the Hessian, and where the run began."""

    diagonal: Vector
    first_norm: Array  # |D·g| at the first step; 0 before it.
    num_products: Array


def init(x: Vector) -> Preconditioner:
    ones = jax.tree.map(jnp.ones_like, x)
    return Preconditioner(ones, vectors.zero(x), jnp.zeros((), jnp.int32))


def free_hessian(iterate: Iterate) -> Product:
    """The product with the Hessian of the free parameters. It is 0 for the others."""
    assert iterate.hessian is not None
    product, free = iterate.hessian(), iterate.free
    return lambda v: vectors.masked(product(vectors.masked(v, free)), free)


def scaled_system(
    old: Preconditioner, iterate: Iterate
) -> tuple[Product, Vector, Array, Preconditioner]:
    """D·H·D, D·g, the share of D·g that the solve may leave, and the new D.

    That forcing term is the root of the gradient's decrease, which gives superlinear
    convergence (Nocedal and Wright, "Numerical Optimization", 2006, section 7.1).
    """
    hessian, is_first = free_hessian(iterate), old.first_norm == 0
    rounds = select(is_first, jnp.int32(FIRST_ROUNDS), 1)
    d = scaling.equilibrated(hessian, old.diagonal, rounds, old.num_products)
    grad = vectors.multiply(d, iterate.grad)
    norm = vectors.norm(grad)
    first_norm = jnp.maximum(old.first_norm, norm)
    forcing = jnp.maximum(jnp.sqrt(divide(norm, first_norm)), _enough(iterate))
    forcing = jnp.minimum(forcing, MAX_FORCING)
    count = counting.add(old.num_products, rounds * scaling.PROBES)
    new = Preconditioner(d, first_norm, count)
    return (
        lambda v: vectors.multiply(d, hessian(vectors.multiply(d, v))),
        grad,
        forcing,
        new,
    )


def _enough(iterate: Iterate) -> Array:
    """The share of the gradient that is well within `gtol`, if it is outside."""
    assert iterate.gtol is not None
    largest = vectors.largest(iterate.grad)
    share = divide(iterate.gtol.astype(largest.dtype), largest)
    return select(share < 1, share / 2, 0)
