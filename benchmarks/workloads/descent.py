"""Runs an optax optimizer in the usual loop, and counts its evaluations."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import optax
from jax import Array

BUDGET = 500  # The evaluations that optax gets.
SLACK = {"float64": 1e-9, "float32": 1e-5}  # Of the loss. Closer than this is rounding.


class Mark(NamedTuple):
    """The loss at an accepted iterate, and the evaluations made so far."""

    value: float
    num_evals: int


# From a start, the marks until the loss meets a goal or the evaluations a budget.
Descent = Callable[[Any, float, int], list[Mark]]


def descent(optimizer: Any, loss: Callable[[Any], Array]) -> Descent:
    value_and_grad = optax.value_and_grad_from_state(loss)

    @jax.jit
    def step(params: Any, state: Any) -> tuple[Any, Any, Array, Array]:
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        value = optax.tree.get(state, "value")
        trials = optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(params, updates), state, value, trials

    def run(params: Any, goal: float, budget: int) -> list[Mark]:
        # Shed the weak types of optax's first state, or `step` would compile twice.
        state = jax.device_get(jax.jit(optimizer.init)(params))
        marks, num_evals = [], 1
        for _ in range(budget):
            params, state, value, trials = step(params, state)
            num_evals += int(trials)
            marks.append(Mark(float(value), num_evals))
            if marks[-1].value <= goal or num_evals >= budget:
                break
            num_evals += not math.isfinite(value)  # optax then evaluates afresh.
        return marks

    return run


def goal(run: Descent, start: Any, precision: str) -> Mark:
    """The lowest loss within the budget, short of rounding, and when it was reached."""
    marks = run(start, -math.inf, BUDGET)
    lowest = min(mark.value for mark in marks if math.isfinite(mark.value))
    value = lowest + SLACK[precision] * abs(lowest)
    return Mark(value, next(mark.num_evals for mark in marks if mark.value <= value))
