"""The derivatives of a minimum, from the equation grad = 0."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._driver import lanes, trees
from jaxls._driver.autodiff import Leaves, Rebuild, constant, gate, with_rule
from jaxls._driver.objective import evaluate
from jaxls._driver.trees import PyTree
from jaxls._methods import loop, vectors
from jaxls._methods.loop import Options, Problem
from jaxls._methods.result import MinimizeResult, MinimizeStatus
from jaxls._methods.vectors import Vector
from jaxls._searches.interpolation import divide
from jaxls._searches.point import eps, select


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
        return vectors.from_grad(evaluate(objective, params).grad)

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
    params = jax.lax.cond(lanes.anywhere(counts), follow, lambda: result.params)
    end = evaluate(objective, gate(counts, params))
    value, grad, aux = select(
        counts, tuple(end), (result.value, result.grad, result.aux)
    )
    return result._replace(params=params, value=value, grad=grad, aux=aux)


def _solve_symmetric(
    hessian: Callable[[Vector], Vector], b: Vector, counts: Array
) -> Vector:
    """H⁻¹·b by conjugate gradients, or zero where the run does not count."""

    def solve(product: Callable[[Vector], Vector], b: Vector) -> Vector:
        # The solver squares b, which may be as small as the last gradient.
        size = jnp.where(counts, vectors.largest(b), 0)
        unit = jax.tree.map(lambda leaf: divide(leaf, size), b)
        solution, _ = jax.scipy.sparse.linalg.cg(product, unit, tol=eps(size) ** 0.75)
        return select(counts, trees.scale(size, solution), unit)

    return jax.lax.custom_linear_solve(hessian, b, solve, symmetric=True)
