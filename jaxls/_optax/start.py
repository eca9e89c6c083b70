"""Where an update of `lbfgs` starts. It need not be where the last one ended.

A program may clip its parameters after every update. Its searches then succeed, and
each gain is undone, so the recovery from a failed search never sets in. Values cannot
tell that from a new minibatch, and the state has no parameters. So a fingerprint of
them stands in `slopes`, in the entry of the oldest pair. One dot product restores that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import autodiff, batching, vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods.box import Box
from jaxls._methods.lbfgs import Memory, at_gradient
from jaxls._methods.step import MethodState
from jaxls._objective.objective import Objective
from jaxls._optax.state import LBFGSState

ROUNDING = 64.0  # By this many eps a fingerprint may differ from itself.
LEAST_WEIGHT = 1e-20  # So that it does not vanish with the gradient.


class Start(NamedTuple):
    params: PyTree
    value: Array
    grad: PyTree  # Conjugated, as optax has it.
    updates: PyTree  # The gradient as the chain has passed it on.


def checked(
    objective: Objective, box: Box | None, state: LBFGSState, given: Start
) -> tuple[Start, Array]:
    """The true start, and whether a change of the parameters undid the last update."""
    last = state.search
    found, size = _fingerprint(given.params, last.grad)
    expected = jnp.sum(select(_is_oldest(state.course), state.course.memory.slopes, 0))
    coarsest = max(float(jnp.finfo(x.dtype).eps) for x in jax.tree.leaves(given.params))
    has_changed = (state.count > 0) & (
        jnp.abs(found - expected) > min(ROUNDING * coarsest, 0.1) * size
    )
    is_stale = has_changed & (given.value.astype(last.value.dtype) == last.value)

    params = given.params
    if box is not None:
        grad = vectors.from_params(given.grad)
        is_finite = vectors.all_finite(
            (given.value, vectors.masked(grad, box.free(params, grad))), given.value
        )
        params = select(
            box.is_valid(),
            select(is_finite, box.clip(params), box.inside(box.clip(params))),
            params,
        )
        is_stale |= (
            vectors.largest(vectors.from_params(vectors.subtract(params, given.params)))
            > 0
        )

    def evaluated(_: Start) -> Start:
        value, grad, _ = objective.evaluate(params)
        grad = jax.tree.map(jnp.conj, grad)
        updates = jax.tree.map(
            lambda u, old, new: jnp.where((u == 0) & (old != 0), u, new),
            given.updates,
            given.grad,
            grad,
        )
        return Start(None, value.astype(given.value.dtype), grad, updates)

    # A branch would copy the parameters.
    start = batching.where_any(is_stale, evaluated, given._replace(params=None))
    start = start._replace(params=params)
    if box is not None:
        start = start._replace(value=select(box.is_valid(), start.value, jnp.nan))
    loss = start.value.astype(last.last_decrease.dtype) - last.value.astype(
        last.last_decrease.dtype
    )
    return start, has_changed & (loss > last.last_decrease / 2)


def marked(state: MethodState, params: PyTree, grad: PyTree) -> MethodState:
    """The state, with the fingerprint of the parameters where this gradient holds."""
    slopes = select(
        _is_oldest(state), _fingerprint(params, grad)[0], state.memory.slopes
    )
    return state._replace(memory=state.memory._replace(slopes=slopes))


def unmarked(state: MethodState, grad: Vector, is_new: Array) -> Memory:
    """The memory, with its slopes for this gradient.

    Unless it `is_new` since the last search ended, a pass over all pairs is saved.
    """

    def restored(given: tuple[MethodState, Vector, Array]) -> Array:
        state, grad, is_new = given
        oldest = vectors.row(state.memory.s, state.age % len(state.memory.sy))
        slopes = select(
            _is_oldest(state), vectors.dot(oldest, grad), state.memory.slopes
        )
        return batching.where_any(is_new, lambda _: computed(given), slopes)

    def computed(given: tuple[MethodState, Vector, Array]) -> Array:
        return at_gradient(given[0].memory, given[1]).slopes

    def rule(
        at: autodiff.Rebuild, x: autodiff.Leaves, dx: autodiff.Leaves
    ) -> tuple[Array, Array]:
        return jax.jvp(lambda x: computed(at(x)), (x,), (dx,))

    return state.memory._replace(
        slopes=autodiff.with_rule(restored, rule, (state, grad, is_new))
    )


def _is_oldest(state: MethodState) -> Array:
    size = len(state.memory.sy)
    return jnp.arange(size, dtype=state.age.dtype) == state.age % size


def _fingerprint(params: PyTree, grad: PyTree) -> tuple[Array, Array]:
    """About grad·params, which changes as the value does, and the size of its terms."""
    x, grad = jax.lax.stop_gradient(
        (vectors.from_params(params), vectors.from_grad(grad))
    )
    terms = jax.tree.map(
        lambda x, g: x * select(jnp.isfinite(g), g + LEAST_WEIGHT, LEAST_WEIGHT),
        x,
        grad,
    )
    return vectors.total(terms), vectors.reductions([], [terms])[1][0]
