"""The optimizers' states. They are stored, so their fields and dtypes never change."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxls._core.scalars import scalar_dtype
from jaxls._core.vectors import PyTree
from jaxls._methods.step import MethodState


class LineSearchInfo(NamedTuple):
    """How the last search went.

    Attributes:
        num_linesearch_steps: Its number of trials.
        decrease_error: 0 on success. On failure, by how much the step misses
            sufficient decrease; at step 0, the decrease that the first trial owed.
        curvature_error: 0 on success. On failure, by how much the slope at the step
            exceeds c2·|φ′(0)|, for a search that has a `c2`.
        status: Its `Status` code; `RUNNING` before the first update.
    """

    num_linesearch_steps: Array
    decrease_error: Array
    curvature_error: Array
    status: Array


class ScaleByLineSearchState(NamedTuple):
    """The state of `scale_by_line_search`.

    Attributes:
        learning_rate: The last step; at first 1.
        value: The objective after the last update; at first +inf.
        grad: Its gradient, as `jax.grad` gives it; at first zeros.
        info: How the last search went.
        last_slope: The slope at the start of the last search.
        last_decrease: How far the last search lowered the objective.
    """

    learning_rate: Array
    value: Array
    grad: PyTree
    info: LineSearchInfo
    last_slope: Array
    last_decrease: Array


class LBFGSState(NamedTuple):
    """The state of `jaxls.lbfgs`. Read it by name, with `optax.tree.get`.

    Attributes:
        count: The number of updates so far.
        search: The last search's `value`, `grad`, `learning_rate` and `info`.
        course: What the optimizer has learnt. Its contents are private.
    """

    count: Array  # type: ignore[assignment]  # optax's name hides `tuple.count`.
    search: ScaleByLineSearchState
    course: MethodState


def initial_state(
    params: PyTree, value_dtype: DTypeLike | None
) -> ScaleByLineSearchState:
    """The state before the first update. No two leaves share a buffer to donate."""
    grad = jax.tree.map(lambda x: jnp.zeros_like(x, jnp.result_type(x)), params)
    if value_dtype is None:
        # `optax.value_and_grad_from_state` needs the objective's own dtype here.
        with jax.numpy_dtype_promotion("standard"):
            value_dtype = jnp.finfo(jnp.result_type(*jax.tree.leaves(grad))).dtype
    dtype = scalar_dtype(value_dtype)
    return ScaleByLineSearchState(
        learning_rate=jnp.ones((), dtype),
        value=jnp.full((), jnp.inf, value_dtype),
        grad=grad,
        info=LineSearchInfo(
            num_linesearch_steps=jnp.zeros((), jnp.int32),
            decrease_error=jnp.full((), jnp.inf, dtype),
            curvature_error=jnp.full((), jnp.inf, dtype),
            status=jnp.zeros((), jnp.int32),
        ),
        last_slope=jnp.zeros((), dtype),
        last_decrease=jnp.zeros((), dtype),
    )
