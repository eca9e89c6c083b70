"""A line search as the last link of an optax chain."""

import copy
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxls._core import autodiff, batching, checks, packing, sharding, vectors
from jaxls._core.scalars import scalar_dtype, select
from jaxls._core.vectors import PyTree, Vector
from jaxls._driver import derivatives
from jaxls._driver.loop import Line
from jaxls._driver.result import LineSearchResult
from jaxls._objective.objective import Objective
from jaxls._objective.tracing import check_mode
from jaxls._optax.state import LineSearchInfo, ScaleByLineSearchState, initial_state
from jaxls._optax.update import check_state, checked_update
from jaxls._searches import initial_step as rules
from jaxls._searches.base import BaseSearch
from jaxls._searches.more_thuente import MoreThuente
from jaxls._searches.protocol import Search, check_search
from jaxls._searches.status import Status
from jaxls._searches.tolerant import Tolerance, recovery, tolerant

NOISE = 1e-6  # The share of the value that may be noise, once the updates have stalled.


def scale_by_line_search(
    search: Search = MoreThuente(),
    *,
    initial_step: rules.Rule | ArrayLike = 1.0,
    has_aux: bool = False,
    differentiate: bool = True,
    value_dtype: DTypeLike | None = None,
    mode: str = "reverse",
) -> optax.GradientTransformationExtraArgs:
    """Multiplies downhill updates by the step that a line search finds along them.

    It stands in for `optax.scale_by_zoom_linesearch` and
    `optax.scale_by_backtracking_linesearch`, and belongs last in a chain. Call
    `update(updates, state, params, value=, grad=, value_fn=, **extra)`. Extra arguments
    that `value_fn` takes go to it, and others get a warning. For complex parameters,
    `grad` is the conjugate of what `jax.grad` gives, as elsewhere in optax.

    After a failed search, or a decrease below 1e-6 of the value, a Wolfe search takes
    that much for noise, and may end just across a kink. `noise=0` forbids the first.

    Args:
        search: The search and its settings.
        initial_step: Each search's first trial: a number, or a rule from
            `jaxls.initial_step`.
        has_aux: Whether `value_fn` returns a pair (value, aux). The aux is dropped.
        differentiate: Whether derivatives follow the step, or hold it constant.
        value_dtype: The dtype of the state's `value`; by default that of the widest
            parameter. `optax.value_and_grad_from_state` needs it to be the loss's.
        mode: How gradients are taken: `"reverse"`, or `"forward"` for a `value_fn` that
            holds a `while_loop`.

    Returns:
        The transformation. Its state is a `ScaleByLineSearchState`.

    Examples:
        >>> loss = lambda x: jnp.sum((x - 1) ** 2)
        >>> opt = optax.lbfgs(linesearch=jaxls.scale_by_line_search())
        >>> x = jnp.zeros(2)
        >>> state = opt.init(x)
        >>> for _ in range(3):
        ...     value, grad = jax.value_and_grad(loss)(x)
        ...     updates, state = opt.update(
        ...         grad, state, x, value=value, grad=grad, value_fn=loss
        ...     )
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(4))
        [1. 1.]
    """
    check_search(search)
    check_mode(mode)
    rules.check(initial_step)
    if value_dtype is not None and not jnp.issubdtype(value_dtype, jnp.floating):
        raise TypeError(f"`value_dtype` must be a float type, but is {value_dtype}.")

    def init(params: PyTree) -> ScaleByLineSearchState:
        params = checks.as_placeholders(params)
        with sharding.mesh_of(params):
            return initial_state(params, value_dtype)

    update = SearchUpdate(search, initial_step, has_aux, mode, differentiate)
    return optax.GradientTransformationExtraArgs(init, update)


@dataclasses.dataclass(frozen=True, eq=False)
class SearchUpdate:
    """The `update` of `scale_by_line_search`, whose settings `lbfgs` can read."""

    search: Search
    initial_step: rules.Rule | ArrayLike
    has_aux: bool
    mode: str
    differentiate: bool

    def __call__(
        self, updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ScaleByLineSearchState]:
        check_state(state, ScaleByLineSearchState)
        return checked_update(
            _update, updates, params, extra, state=state, **vars(self)
        )


def _update(
    objective: Objective, **given: Any
) -> tuple[PyTree, ScaleByLineSearchState]:
    direction, params = given["direction"], given["params"]
    if (joined := packing.packed(params)) is not params:
        objective, example = objective.packed(), given["state"]._replace(grad=joined)
        given |= {x: packing.like(joined, given[x]) for x in ("direction", "grad")}
        given |= {"params": joined, "state": packing.like(example, given["state"])}
    state, value = given["state"], given["value"].astype(scalar_dtype(given["value"]))
    status, size = state.info.status, jnp.abs(value)
    has_failed = (
        (status > Status.CONVERGED)
        & (status != Status.AT_MAX_STEP)
        & (status != Status.NOT_DESCENT)
    )
    is_slight = jnp.asarray(state.last_decrease, value.dtype) < NOISE * size
    has_stalled = has_failed | (status != Status.RUNNING) & is_slight
    x, grad = (vectors.from_params(given[name]) for name in ("params", "grad"))
    tolerance = recovery(
        has_stalled, NOISE * size, value, sensitivity(x, grad, has_stalled)
    )
    given["search"] = _without_floor(given["search"], has_failed)
    result, new = searched(objective, tolerance=tolerance, **given)
    return vectors.displacement(result.step_size, direction), packing.unpacked(new)


def _without_floor(search: Search, is_wanted: Array) -> Search:
    """The search with a `min_step` of 0, if that is wanted and it has the default.

    From a start on kinks, the step across may have to be shorter than any fixed length.
    """
    if not isinstance(search, BaseSearch):
        return search
    lowered, floor = copy.copy(search), jnp.asarray(search.min_step, float)
    is_lifted = is_wanted & (floor == BaseSearch.min_step)
    vars(lowered).update(min_step=select(is_lifted, 0, floor))
    return lowered


def sensitivity(x: Vector, grad: Vector, is_needed: Array) -> Array:
    """Σ|grad·x|, or 0. Rounding the parameters changes the value by eps times this."""
    x, grad = jax.lax.stop_gradient((x, grad))
    zero = jnp.zeros_like(is_needed, vectors.dtype(x))

    def total(_: Array) -> Array:
        return vectors.inner(
            jax.tree.map(jnp.abs, x), jax.tree.map(jnp.abs, grad), zero
        )

    return batching.where_any(is_needed, total, zero)


def searched(
    objective: Objective,
    *,
    direction: PyTree,
    state: ScaleByLineSearchState,
    params: PyTree,
    value: Array,
    grad: PyTree,
    search: Search,
    tolerance: Tolerance,
    initial_step: rules.Rule | ArrayLike,
    differentiate: bool,
) -> tuple[LineSearchResult, ScaleByLineSearchState]:
    """One search and the state after it, from arguments that have been checked."""
    value = value.astype(scalar_dtype(value))
    grad = jax.tree.map(jnp.conj, grad)
    slope = vectors.inner(grad, direction, like=value)
    last = rules.LastSearch(
        step=jnp.asarray(state.learning_rate, value.dtype),
        slope=jnp.asarray(state.last_slope, value.dtype),
        decrease=jnp.asarray(state.last_decrease, value.dtype),
        success=state.info.status == Status.CONVERGED,
    )
    first = rules.first_trial(initial_step, last, slope)

    line = Line(
        objective, params, direction, tolerant(search, tolerance), first, value, grad
    ).typed()
    # The start's value may come from the state, and be out of date. Storing it again
    # would fail every later search in the same way.
    result = derivatives.solve(
        line, trace=False, differentiate=differentiate, trusts_start=False
    )

    slope, decrease = (
        jnp.where(result.step_size == 0, 0, x)
        for x in (slope, value - result.value.astype(value.dtype))
    )
    info = _info(line._replace(search=search), result)
    new = ScaleByLineSearchState(
        result.step_size, result.value, result.grad, info, slope, decrease
    )
    return result, jax.tree.map(
        lambda x, old: x.astype(jnp.result_type(old)), new, state
    )


def _info(line: Line, result: LineSearchResult) -> LineSearchInfo:
    """The outcome in optax's terms, in which positive errors mark a failure."""
    line, result = autodiff.constant((line, result))
    step, search = result.step_size, line.search
    slope0 = vectors.inner(line.grad, line.direction, like=step)
    slope = vectors.inner(result.grad, line.direction, like=step)
    c1 = jnp.asarray(getattr(search, "c1", getattr(search, "c", 0)), step.dtype)
    owed = c1 * jnp.abs(slope0) * jnp.where(step == 0, line.initial_step, step)
    errors = [result.value - jnp.asarray(line.value) + owed, jnp.zeros_like(step)]
    if hasattr(search, "c2"):
        c2 = jnp.asarray(search.c2, step.dtype)
        errors[1] = jnp.abs(slope) - c2 * jnp.abs(slope0)
    huge = jnp.finfo(jnp.float32).max
    decrease, curvature = (
        jnp.where(result.success, 0, jnp.maximum(jnp.fmin(error, float(huge)), 0))
        for error in errors
    )
    return LineSearchInfo(result.num_evals, decrease, curvature, result.status)
