"""Turns the state of a run into its result."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxls._core import counting, padding
from jaxls._methods.base import Method
from jaxls._methods.box import Box
from jaxls._minimize.result import (
    DetailedResult,
    FitResult,
    MinimizeResult,
    MinimizeStatus,
)
from jaxls._minimize.state import MinimizerState, internals


def summarize(
    state: MinimizerState,
    method: Method,
    box: Box | None,
    *,
    diagnostics: bool,
    is_fit: bool = False,
) -> Any:
    """The result, whose history is in order but not yet `padded`.

    It is a `FitResult` if it `is_fit`, or has diagnostics.
    """
    params, _, grad, _, status, num_steps, num_evals, _ = state
    history, memory = internals(state).history, internals(state).method.memory
    if history is not None:
        oldest = jnp.maximum(num_steps - (len(history.value) - 1), 0)
        history = jax.tree.map(lambda column: jnp.roll(column, -oldest), history)
    success = status == int(MinimizeStatus.CONVERGED)
    fields: Any = (*state[:5], success, num_steps, num_evals, history)
    active = projected = None
    if box is not None:
        active, held = box.active(params), box.held(params, grad)
        projected = jax.tree.map(lambda side, g: jnp.where(side == 0, g, 0), held, grad)
    products = method._num_products(memory)
    fields = (*fields, active, projected, products)
    fit = FitResult(**dict(zip(DetailedResult._fields, fields, strict=True)))
    if diagnostics:
        return fit._replace(
            num_restarts=internals(state).convergence.doubts,
            used_fallback=jnp.zeros_like(success) | method._has_fallen_back(memory),
        )
    if is_fit:
        return fit
    if box is None and products is None:
        return MinimizeResult(*fields[:-3])
    return DetailedResult(*fields)


def padded(result: Any) -> Any:
    """The result, with NaN in the rows of its history that no step has filled."""
    if result.history is None:
        return result
    filled = counting.add(result.num_steps, 1)
    return result._replace(history=padding.padded(result.history, filled))
