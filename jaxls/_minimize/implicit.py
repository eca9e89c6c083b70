"""The derivatives of a minimum, from the equation grad = 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, vectors
from jaxls._core.autodiff import Leaves, Rebuild, constant, gate, with_rule
from jaxls._core.scalars import divide, eps, select
from jaxls._core.vectors import PyTree, Vector
from jaxls._minimize import loop
from jaxls._minimize.loop import Options, Problem
from jaxls._minimize.result import MinimizeResult, MinimizeStatus

ROUNDS, PROBES = 4, 3  # The Hessian products that find its scaling.
EXTRA_ITERATIONS = 200  # Rounding delays conjugate gradients on small systems too.


def solve(problem: Problem, options: Options) -> MinimizeResult:
    """Runs the loop. Its derivatives cost nothing until they are used."""

    def rule(
        at: Rebuild, x: Leaves, dx: Leaves
    ) -> tuple[MinimizeResult, MinimizeResult]:
        return jax.jvp(lambda x: _as_root(at, x, options), (x,), (dx,))

    return with_rule(lambda problem: loop.run(problem, options), rule, problem)


def _as_root(at: Rebuild, x: Leaves, options: Options) -> MinimizeResult:
    """The result as a function of the problem; a constant if it is no minimum."""
    result = loop.run(constant(at(x)), options)
    counts = result.status < MinimizeStatus.UNBOUNDED
    objective = at(gate(counts, x)).objective

    def gradient(vector: Vector) -> Vector:
        params = vectors.to_params(gate(counts, vector), result.params)
        return vectors.from_grad(objective.evaluate(params).grad)

    def follow() -> PyTree:
        root = jax.lax.custom_root(
            gradient,
            vectors.from_params(result.params),
            solve=lambda _, guess: guess,
            tangent_solve=lambda hessian, b: _solve_symmetric(hessian, b, counts),
        )
        return vectors.to_params(root, result.params)

    # Reverse mode strips the rule of `custom_root` from the body of a `scan`, which
    # would make second derivatives wrong. It leaves one inside a `cond` alone.
    params = jax.lax.cond(batching.anywhere(counts), follow, lambda: result.params)
    end = objective.evaluate(gate(counts, params))
    value, grad, aux = select(
        counts, tuple(end), (result.value, result.grad, result.aux)
    )
    return result._replace(params=params, value=value, grad=grad, aux=aux)


def _solve_symmetric(
    hessian: Callable[[Vector], Vector], b: Vector, counts: Array
) -> Vector:
    """H⁻¹·b by conjugate gradients, or zero where the run does not count."""

    def solve(product: Callable[[Vector], Vector], b: Vector) -> Vector:
        d = _equilibration(product, b)
        b = vectors.multiply(d, b)
        # The solver squares b, which may be as small as the last gradient.
        size = jnp.where(counts, vectors.largest(b), 0)
        unit = jax.tree.map(lambda leaf: divide(leaf, size), b)
        solution, _ = jax.scipy.sparse.linalg.cg(
            _scaled(product, d),
            unit,
            tol=eps(size) ** 0.75,
            maxiter=10 * vectors.size(b) + EXTRA_ITERATIONS,
        )
        return select(counts, vectors.scale(size, vectors.multiply(d, solution)), unit)

    # JAX transposes the solve only if every leaf of b depends on the tangents.
    nothing = 0 * vectors.total(b)
    b = jax.tree.map(lambda leaf: leaf + nothing, b)
    return jax.lax.custom_linear_solve(hessian, b, solve, symmetric=True)


def _equilibration(product: Callable[[Vector], Vector], like: Vector) -> Vector:
    """A diagonal D that gives the rows of D·H·D about the same length.

    For random signs z, each entry of A·z is about as large as its row of A is long.
    """
    leaves, structure = jax.tree.flatten(like)

    def probe(d: Vector, key: Array) -> Vector:
        keys = jax.random.split(key, len(leaves))
        signs = [
            jnp.ones_like(leaf) * jax.random.rademacher(key, leaf.shape, leaf.dtype)
            for key, leaf in zip(keys, leaves, strict=True)
        ]
        return _scaled(product, d)(jax.tree.unflatten(structure, signs))

    def rescale(d: Array, images: Array) -> Array:
        length = jnp.max(jnp.abs(images), axis=0)
        return jnp.where((length > 0) & jnp.isfinite(length), d / jnp.sqrt(length), d)

    def refine(d: Vector, keys: Array) -> tuple[Vector, None]:
        images = jax.lax.map(lambda key: probe(d, key), keys)
        return jax.tree.map(rescale, d, images), None

    keys = jax.random.split(jax.random.key(0), (ROUNDS, PROBES))
    return jax.lax.scan(refine, jax.tree.map(jnp.ones_like, like), keys)[0]


def _scaled(
    product: Callable[[Vector], Vector], d: Vector
) -> Callable[[Vector], Vector]:
    return lambda v: vectors.multiply(d, product(vectors.multiply(d, v)))
