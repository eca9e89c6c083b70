"""One update of `lbfgs`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import batching, packing, sharding, vectors
from jaxls._core.autodiff import gate
from jaxls._core.scalars import eps, select
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods import step as steps
from jaxls._methods.base import Iterate, Step
from jaxls._methods.box import Box
from jaxls._methods.lbfgs import LBFGS
from jaxls._methods.step import MethodState
from jaxls._objective.objective import Objective
from jaxls._optax import start as starts
from jaxls._optax import transform
from jaxls._optax.clipped import Clipped, updates_within
from jaxls._optax.start import Start
from jaxls._optax.state import LBFGSState, ScaleByLineSearchState
from jaxls._searches.initial_step import Rule
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search


def update(
    objective: Objective,
    *,
    params: PyTree,
    state: LBFGSState,
    box: Box | None,
    **more: Any,
) -> tuple[PyTree, LBFGSState]:
    """The updates and the new state, worked out with the small arrays joined."""
    if (x := packing.packed(params)) is not params:
        objective, params = objective.packed(), x
        known = jax.eval_shape(
            lambda: steps.init(more["method"], vectors.from_params(x))
        )
        example = LBFGSState(state.count, state.search._replace(grad=x), known)
        state, box = packing.like(example, state), box and packing.like(Box(x, x), box)
        more |= {name: packing.like(x, more[name]) for name in ("direction", "grad")}
    return packing.unpacked(
        _update(objective, params=params, state=state, box=box, **more)
    )


def _update(
    objective: Objective,
    *,
    direction: PyTree,
    state: LBFGSState,
    params: PyTree,
    value: Array,
    grad: PyTree,
    method: LBFGS,
    box: Box | None,
    rate: Array | None,
    search: Search,
    initial_step: Rule | ArrayLike,
    differentiate: bool,
) -> tuple[PyTree, LBFGSState]:
    """`direction` is the chain's gradient."""
    if sharding.varying_axes(params):
        sharding.require_whole(
            params, sharding.varying_axes(objective.zeros(params)[0])
        )
    state, box = jax.tree.map(jnp.asarray, (state, box))
    start, is_undone = starts.checked(
        objective, box, state, Start(params, value, grad, direction)
    )
    x, pull, start_grad = map(
        vectors.from_params, (start.params, start.updates, start.grad)
    )
    last_grad = vectors.from_grad(state.search.grad)
    is_live = _is_live(state.course, x, start_grad)
    x, pull, known = gate(is_live, (x, pull, state.course))
    known = steps.restarted(known, is_undone, jnp.int32(0))

    is_new, has_mask = _compared(pull, start_grad, last_grad)
    unfrozen, free = jax.tree.map(lambda u: ~has_mask | (u != 0), pull), None
    if box is None:
        known = known._replace(memory=starts.unmarked(known, pull, is_new))
    else:
        unheld = box.free(start.params, start_grad)
        free = jax.tree.map(jnp.logical_and, unheld, unfrozen)
        pull = vectors.masked(pull, free)
        start_grad = vectors.masked(start_grad, unheld)
    iterate = Iterate(x, start.value, pull, free)
    direction, known = steps.begin(method, known, iterate, box, start.params)
    direction = vectors.masked(direction, unfrozen)
    if rate is not None:
        direction = vectors.scale(rate, direction)

    tolerance = steps.tolerance(
        method, known, start.value, transform.sensitivity(x, start_grad, known.is_noisy)
    )
    if box is not None:
        tolerance = tolerance._replace(
            crosses_kinks=tolerance.crosses_kinks
            | _may_bend(box, start.params, direction)
        )
    heading = vectors.to_params(gate(is_live, direction), params)
    result, searched = transform.searched(
        objective if box is None else Clipped(objective, box),
        direction=heading,
        state=state.search,
        params=start.params,
        value=start.value,
        grad=vectors.to_params(start_grad, params),
        search=search,
        tolerance=tolerance,
        initial_step=initial_step,
        differentiate=differentiate,
    )
    updates, end = vectors.displacement(result.step_size, heading), result.params
    if box is not None:
        end, searched = box.clip(end), searched._replace(grad=result.aux)
        updates = select(box.is_valid(), updates_within(box, params, end), updates)

    step = _step(direction, vectors.masked(start_grad, unfrozen), searched, unfrozen)
    step = step._replace(is_projected=rate is not None)
    bent = None if box is None else (x, vectors.from_params(end), free)
    step, bent = gate(is_live, (step, bent))
    learnt = steps.finish(method, known, step, searched.info.status, bent)
    learnt = starts.marked(learnt, vectors.add(params, updates), searched.grad)
    updates, learnt = gate(is_live, (updates, learnt))
    return updates, LBFGSState(optax.safe_increment(state.count), searched, learnt)


def _step(
    direction: Vector,
    start_grad: Vector,
    searched: ScaleByLineSearchState,
    unfrozen: Vector,
) -> Step:
    length, end_grad = searched.learning_rate, vectors.from_grad(searched.grad)
    value, slope = searched.value.astype(length.dtype), vectors.dot(end_grad, direction)
    start = Point(
        jnp.zeros_like(length), value + searched.last_decrease, searched.last_slope
    )
    end = Point(length, value, slope.astype(length.dtype))
    return Step(direction, start, end, start_grad, vectors.masked(end_grad, unfrozen))


def _may_bend(box: Box, params: PyTree, direction: Vector) -> Array:
    """Whether a step of 1 reaches a bound, which puts a kink in the line."""
    ahead = box.clip(vectors.add(params, vectors.to_params(direction, params)))
    return box.stops(ahead, direction)


def _is_live(known: MethodState, x: Vector, grad: Vector) -> Array:
    """Whether derivatives follow this update. After convergence they are noise."""
    x, grad, fall, gained = jax.lax.stop_gradient((x, grad, known.fall, known.gained))
    is_short = fall < eps(fall) ** 0.5 * vectors.largest(x) * vectors.largest(grad)
    is_slight = (is_short | (known.stalls > 0)) & (fall < eps(fall) * gained)
    return ~(is_slight | (fall > 0) & (fall < eps(fall) ** 2 * gained))


def _compared(updates: Vector, grad: Vector, last_grad: Vector) -> tuple[Array, Array]:
    """Whether the gradient is new since the last search, and whether it is masked.

    An update of zero where the gradient is not, or was not where the last search ended,
    shows a mask. Then all parameters with such updates are frozen.
    """
    given = jax.lax.stop_gradient((updates, grad, last_grad))

    def total(term: Callable[[Array, Array, Array], Array]) -> Array:
        return vectors.total(jax.tree.map(term, *given))

    def has_mask(_: Array) -> Array:
        return total(lambda u, g, last: select(u == 0, abs(g) + abs(last), 0)) > 0

    is_new = total(lambda u, g, last: abs(u - last) + abs(g - last)) != 0
    return is_new, batching.where_any(is_new, has_mask, is_new)
