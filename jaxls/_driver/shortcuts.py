"""Quicker ways through the common case, with the full loop behind a branch.

Each compiles the objective once more, and may repeat an evaluation. So they are for
objectives that are short, and have no effects. For a long one they would save nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxls._core import batching, debugging, kernel, vectors
from jaxls._core.scalars import select
from jaxls._core.sharding import is_on_one_device
from jaxls._driver import loop
from jaxls._driver.loop import Line
from jaxls._driver.result import LineSearchResult
from jaxls._objective.objective import Evaluation
from jaxls._searches import first_trial
from jaxls._searches.backtracking import Backtracking
from jaxls._searches.point import Point
from jaxls._searches.status import Status

MAX_EQUATIONS = 100


def run(line: Line) -> LineSearchResult:
    """The result of `loop.run`, by a shortcut if there is one."""
    if _is_short(line):
        if type(line.search) in first_trial.WOLFE:
            return _first_trial_apart(line)
        if type(line.search) is Backtracking:
            return _guard_apart(line)
    return loop.run(line, record=False)[0]


def _is_short(line: Line) -> bool:
    if debugging.jit_is_disabled() or not all(
        map(is_on_one_device, jax.tree.leaves(line.params))
    ):
        return False
    jaxpr = jax.make_jaxpr(line.objective)(line.params).jaxpr
    return not jaxpr.effects and len(list(kernel.equations(jaxpr))) <= MAX_EQUATIONS


def _first_trial_apart(line: Line) -> LineSearchResult:
    """A first trial that is accepted costs its evaluation and a comparison."""
    start = loop.cheap_start(line)
    slope = vectors.inner(start.grad, line.direction, like=start.value)
    origin = Point(jnp.zeros_like(slope), start.value, slope)
    step = first_trial.step_size(line.search, origin, line.initial_step)
    params = line.params_at(step)
    trial, grad, aux = line.trial(step, params)
    is_accepted = first_trial.is_accepted(line.search, origin, trial)
    is_accepted &= jnp.isfinite(trial.value - start.value)

    def search(found: LineSearchResult) -> LineSearchResult:
        state: Any = line.search.init(start.value, slope, line.initial_step)
        state = line.search.step(state, trial.value, trial.slope)
        tried = Evaluation(found.value, found.grad, found.aux)
        best = select(state.best_step > 0, tried, start)
        return loop.resume(line, best, state, None, True)[0]

    one = jnp.ones_like(step, jnp.int32)
    ending = int(Status.CONVERGED) * one, is_accepted, one, None
    found = LineSearchResult(step, params, trial.value, grad, aux, *ending)
    return batching.in_place_if_any(~is_accepted, search, found)


def _guard_apart(line: Line) -> LineSearchResult:
    """Backtracking by values alone. It is done again if its gradient is not finite."""
    start, passes = loop.cheap_start(line), line.objective.passes(line.params)
    line = line._replace(value=start.value, grad=start.grad)

    def turn(carry: Any) -> Any:
        _, state, _ = carry
        forward = passes.forward(line.params_at(state.step_size))
        new = line.search.step(state, forward.value, jnp.nan)
        return (
            (new.status == Status.RUNNING) | (new.step_size != state.step_size),
            new,
            forward,
        )

    state = line.first_state(start.value, start.grad)
    first = batching.per_lane((jnp.array(True), state, passes.blank), like=state.status)
    _, state, forward = batching.while_any(lambda carry: carry[0], turn, first)
    step, params = state.step_size, line.params_at(state.step_size)
    end = Evaluation(forward.value, passes.backward(params, forward), forward.aux)
    end = loop.unless_at_start(step == 0, end, start)
    ending = state.status, state.status == Status.CONVERGED, state.num_evals, None
    found = LineSearchResult(step, params, *end, *ending)
    is_odd = (step > 0) & ~vectors.all_finite(end.grad, like=step)
    return batching.in_place_if_any(
        is_odd, lambda _: loop.run(line, record=False)[0], found
    )
