"""L-BFGS as an optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from jaxls._core import checks, vectors
from jaxls._core.autodiff import gate
from jaxls._core.scalars import eps
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods import course
from jaxls._methods.base import PATIENT_SEARCH, Move, Place
from jaxls._methods.course import Course
from jaxls._methods.lbfgs import LBFGS, Memory, at_gradient
from jaxls._optax import transform
from jaxls._optax.state import ScaleByLineSearchState
from jaxls._optax.update import check_state, checked_update
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search


class LBFGSState(NamedTuple):
    """The state of `jaxls.lbfgs`. Read it by name, with `optax.tree.get`.

    Attributes:
        count: The number of updates so far.
        search: The last search's `value`, `grad`, `learning_rate` and `info`.
        course: What the optimizer has learnt. Its contents are private.
    """

    count: Array  # type: ignore[assignment]  # optax's name hides `tuple.count`.
    search: ScaleByLineSearchState
    course: Course


for _type in (LBFGSState, Course, Memory):
    jax.export.register_namedtuple_serialization(
        _type, serialized_name=f"jaxls.lbfgs.{_type.__name__}"
    )


def lbfgs(
    memory_size: int = 10,
    search: Search = PATIENT_SEARCH,
    *,
    has_aux: bool = False,
    value_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """`jaxls.methods.LBFGS` as an optax optimizer, in place of `optax.lbfgs()`.

    Call `update(grad, state, params, value=, grad=, value_fn=, **extra)`, as for
    `scale_by_line_search`. After a failed search or an uphill direction it drops its
    memory, and the next update follows steepest descent. It learns curvature from both
    ends of one search, so from one minibatch. Parameters whose updates an earlier link
    of the chain sets to zero stay frozen.

    Args:
        memory_size: The number of steps to remember, each as two parameter vectors.
        search: By default `MoreThuente` with 20 trials and steps in [0, 1e10].
        has_aux: Whether `value_fn` returns a pair (value, aux). The aux is dropped.
        value_dtype: As in `scale_by_line_search`.

    Returns:
        The optimizer. Its state is an `LBFGSState`.

    Examples:
        >>> loss = lambda x: jnp.sum((x - 1) ** 2)
        >>> opt, x = jaxls.lbfgs(), jnp.zeros(2)
        >>> state = opt.init(x)
        >>> value_and_grad = optax.value_and_grad_from_state(loss)
        >>> for _ in range(3):
        ...     value, grad = value_and_grad(x, state=state)
        ...     updates, state = opt.update(
        ...         grad, state, x, value=value, grad=grad, value_fn=loss
        ...     )
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(4))
        [1. 1.]
    """
    method = LBFGS(memory_size=memory_size)
    link = transform.scale_by_line_search(search, value_dtype=value_dtype)

    def init(params: PyTree) -> LBFGSState:
        x = vectors.from_params(checks.as_placeholders(params))
        count = jnp.zeros((), jnp.int32)
        return LBFGSState(count, link.init(params), course.begin(method, x))

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, LBFGSState]:
        check_state(state, LBFGSState)
        settings = {
            "method": method,
            "search": search,
            "has_aux": has_aux,
            "mode": "reverse",
            "initial_step": 1.0,
        }
        return checked_update(_update, updates, params, extra, state=state, **settings)

    return optax.GradientTransformationExtraArgs(init, update)


def _update(
    objective: Any,
    *,
    direction: PyTree,
    state: LBFGSState,
    params: PyTree,
    grad: PyTree,
    method: LBFGS,
    search: Search,
    **given: Any,
) -> tuple[PyTree, LBFGSState]:
    x, pull, start_grad = map(vectors.from_params, (params, direction, grad))
    thaw, is_live = _thawing(pull, start_grad), _is_live(state.course, x, start_grad)
    x, pull, known = gate(is_live, (x, pull, state.course))
    known = known._replace(memory=at_gradient(known.memory, pull))
    direction = thaw(course.aim(method, known, Place(x, pull), scaled=True))

    updates, searched = transform.search_update(
        objective,
        direction=vectors.to_params(gate(is_live, direction), params),
        state=state.search,
        params=params,
        grad=grad,
        search=course.tolerant(search, state.course, given["value"]),
        differentiate=True,
        **given,
    )

    end_grad = vectors.from_grad(searched.grad)
    step, decrease = searched.learning_rate, searched.last_decrease
    value = searched.value.astype(step.dtype)
    end_slope = vectors.dot(end_grad, direction).astype(step.dtype)
    move = Move(
        direction=direction,
        start=Point(jnp.zeros_like(step), value + decrease, searched.last_slope),
        end=Point(step, value, end_slope),
        start_grad=thaw(start_grad),
        end_grad=thaw(end_grad),
    )
    learnt = course.learn(method, known, x, gate(is_live, move), searched.info.status)
    updates, learnt = gate(is_live, (updates, learnt))
    return updates, LBFGSState(optax.safe_increment(state.count), searched, learnt)


def _is_live(known: Course, x: Vector, grad: Vector) -> Array:
    """Whether derivatives follow this update. After convergence they are noise."""
    x, grad, fall, gained = jax.lax.stop_gradient((x, grad, known.fall, known.gained))
    is_short = fall < eps(fall) ** 0.5 * vectors.largest(x) * vectors.largest(grad)
    is_slight = (is_short | (known.stalls > 0)) & (fall < eps(fall) * gained)
    return ~(is_slight | (fall > 0) & (fall < eps(fall) ** 2 * gained))


def _thawing(updates: Vector, grad: Vector) -> Callable[[Vector], Vector]:
    """Keeps only the free part of a vector, if the chain has frozen some parameters."""
    cut = jax.tree.map(lambda u, g: jnp.where(u == 0, g, 0), updates, grad)
    freezes = vectors.largest(cut) > 0
    return lambda vector: jax.tree.map(
        lambda u, leaf: jnp.where(freezes & (u == 0), 0, leaf), updates, vector
    )
