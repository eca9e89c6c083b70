"""The derivatives of a minimum, from the equation grad = 0 for its free parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, lanes, vectors
from jaxls._core.autodiff import Leaves, Rebuild, constant, gate, with_rule
from jaxls._core.scalars import divide, eps, select
from jaxls._core.vectors import PyTree, Vector
from jaxls._linalg import symmetric
from jaxls._linalg.conjugate_gradient import Product
from jaxls._methods.base import Method
from jaxls._methods.box import Box
from jaxls._minimize import loop
from jaxls._minimize.problem import Options, Problem, Request
from jaxls._minimize.result import MinimizeStatus
from jaxls._minimize.state import MinimizerState, internals
from jaxls._objective.objective import Objective

NOISE = 10.0  # The most that noise can hide from a run, in √eps of the value.


class Minimum(NamedTuple):
    """The end of a run. Derivatives reach its objective and its box."""

    objective: Objective
    box: Box | None
    params: PyTree
    value: Array
    grad: Vector
    sides: PyTree  # −1 or 1 for a parameter that a bound holds, and else 0.
    counts: Array  # Whether it is a minimum at all.
    is_stuck: Array  # Whether the run could get no further, with its gradient large.
    method: Method
    memory: Any

    def pinned(self, params: PyTree) -> PyTree:
        """The parameters, with those that are held written as their bounds."""

        def pin(x: Array, side: Array, low: Array, high: Array) -> Array:
            return (
                x
                if jnp.iscomplexobj(x)
                else jnp.where(side < 0, low, jnp.where(side > 0, high, x))
            )

        return (
            params
            if self.box is None
            else jax.tree.map(pin, params, self.sides, *self.box)
        )

    def inside(self, params: PyTree) -> PyTree:
        """The parameters just off their bounds, where a slope may be infinite."""
        if self.box is None:
            return params
        box, fixed = constant((self.box, params))
        return vectors.add(params, vectors.subtract(box.just_inside(fixed), fixed))

    def free(self, vector: Vector) -> Vector:
        """The vector, with zeros for the parameters that are held."""

        def kept(v: Array, side: Array) -> Array:
            return jnp.where(side == 0, v, 0) if side.shape == v.shape else v

        return vector if self.box is None else jax.tree.map(kept, vector, self.sides)


def solve(
    problem: Problem,
    options: Options,
    state: MinimizerState,
    request: Request | None,
    view: Callable[[Problem, MinimizerState], Any] = lambda _, end: end,
) -> Any:
    """A view of the loop's end. Its derivatives cost nothing until they are used."""

    def run(given: Any) -> MinimizerState:
        return loop.run(given[0], options, *given[1:])

    def primal(given: Any) -> Any:
        return lanes.call(lambda x: view(x[0], run(x)), given, options.batching)

    def rule(at: Rebuild, x: Leaves, dx: Leaves) -> Any:
        end = lanes.call(run, constant(at(x)), options.batching)
        return jax.jvp(lambda x: view(at(x)[0], _as_minimum(at, x, end)), (x,), (dx,))

    return with_rule(primal, rule, (problem, state, request))


def _as_minimum(at: Rebuild, x: Leaves, end: MinimizerState) -> MinimizerState:
    """The end as a function of the problem; a constant if it is no minimum."""
    counts = (end.status > MinimizeStatus.RUNNING) & (
        end.status < MinimizeStatus.UNBOUNDED
    )
    problem: Problem = at(gate(counts, x))[0]
    objective, box, method = problem.objective, problem.box, constant(problem.method)
    sides = None if box is None else constant(box).held(end.params, end.grad)
    minimum = Minimum(
        objective,
        box,
        end.params,
        end.value,
        vectors.from_grad(end.grad),
        sides,
        counts,
        end.status == MinimizeStatus.PRECISION_LIMIT,
        method,
        internals(end).method.memory,
    )

    # Reverse mode strips the `custom_jvp` rules from the body of a `scan`, which would
    # make second derivatives wrong. It leaves those inside a `cond` alone.
    params, value = (
        jax.lax.cond(
            batching.anywhere(counts),
            lambda f=follow: f(minimum),
            lambda found=found: found,
        )
        for follow, found in ((_params, end.params), (_value, end.value))
    )
    _, grad, aux = objective.evaluate(gate(counts, params))
    # On a bound, the run may have found the limit of a slope that is NaN.
    grad = jax.tree.map(lambda g, found: select(jnp.isnan(g), found, g), grad, end.grad)
    value, grad, aux = select(
        counts, (value, grad, aux), (end.value, end.grad, end.aux)
    )
    return end._replace(params=params, value=value, grad=grad, aux=aux)


def _params(minimum: Minimum) -> PyTree:
    """The minimizer. It moves so as to cancel the change in the free gradient."""

    def rule(at: Rebuild, x: Leaves, dx: Leaves) -> tuple[PyTree, PyTree]:
        here: Minimum = at(x)
        params = gate(here.counts, _params(here))

        def optimality(x: Leaves) -> tuple[Vector, Vector]:
            point = vectors.from_params(here.inside(at(x).pinned(params)))
            grad = at(x).objective.differentiable_gradient(point, params)
            return point, here.free(grad)

        _, (by_bounds, change) = jax.jvp(optimality, (x,), (dx,))
        tangent = vectors.subtract(by_bounds, _solve(here, here.inside(params), change))
        return params, vectors.to_params(tangent, params)

    return with_rule(lambda minimum: minimum.params, rule, minimum)


def _value(minimum: Minimum) -> Array:
    """The least value. By the envelope theorem, its derivative needs no solve."""

    def rule(at: Rebuild, x: Leaves, dx: Leaves) -> tuple[Array, Array]:
        params = gate(at(x).counts, _params(at(x)))

        def value(x: Leaves) -> Array:
            return at(x).objective(at(x).inside(at(x).pinned(params)))[0]

        return _value(at(x)), jax.jvp(value, (x,), (dx,))[1]

    return with_rule(lambda minimum: minimum.value, rule, minimum)


def _solve(minimum: Minimum, params: PyTree, b: Vector) -> Vector:
    """H⁻¹·b for the free parameters: right, or NaN. Without a minimum it is 0."""
    counts, zeros = minimum.counts, vectors.zeros_like(b)

    def restricted(product: Product) -> Product:
        """The product for the free parameters, and the identity for the others."""

        def apply(v: Vector) -> Vector:
            free = minimum.free(v)
            held = vectors.subtract(v, free)
            return select(counts, vectors.add(minimum.free(product(free)), held), v)

        return apply

    estimate = minimum.method._preconditioner(minimum.memory)

    def solve(product: Product, b: Vector) -> Vector:
        length, unit, curvature = _steepest(minimum, product)
        is_void = minimum.is_stuck & _is_far_from_flat(minimum, length, curvature)
        # A symmetry makes the Hessian singular at the exact minimum only. A step
        # towards that shows how far the Hessian here may be off.
        step = vectors.displacement(-divide(length, curvature), unit)
        nearer = vectors.add(params, vectors.to_params(step, params))
        nearby = restricted(minimum.objective.hessian(nearer))
        b = jax.tree.map(lambda leaf: select(is_void & (leaf != 0), jnp.nan, leaf), b)
        return symmetric.solve(
            product, nearby, select(counts, b, zeros), estimate and restricted(estimate)
        )

    # JAX transposes the solve only if every leaf of b depends on the tangents.
    nothing = 0 * vectors.total(b)
    b = jax.tree.map(lambda leaf: leaf + nothing, b)
    hessian = restricted(minimum.objective.hessian(params))
    return minimum.free(jax.lax.custom_linear_solve(hessian, b, solve, symmetric=True))


def _steepest(minimum: Minimum, hessian: Product) -> tuple[Array, Vector, Array]:
    """The free gradient's length and direction, and the curvature's size along it."""
    grad = minimum.free(minimum.grad)
    length = vectors.norm(grad)
    unit = jax.tree.map(lambda leaf: divide(leaf, length), grad)
    return length, unit, jnp.abs(vectors.dot(unit, hessian(unit)))


def _is_far_from_flat(minimum: Minimum, length: Array, curvature: Array) -> Array:
    """Whether steepest descent promises more than noise could hide.

    If a run is stuck there all the same, it lies on a kink, where grad = 0 is false.
    """
    x, grad = vectors.from_params(minimum.params), minimum.free(minimum.grad)
    sensitivity = vectors.total(jax.tree.map(lambda g, x: jnp.abs(g * x), grad, x))
    size = jnp.abs(minimum.value).astype(length.dtype) + sensitivity
    noise = NOISE * max(eps(minimum.value), eps(length)) ** 0.5 * size
    return length**2 > noise * curvature
