"""The reasons to end a run other than success and its budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.codes import ExplainedCode
from jaxls._core.scalars import eps, select
from jaxls._methods.base import Step
from jaxls._minimize.convergence import Measures
from jaxls._minimize.diagnosis import Evidence
from jaxls._minimize.result import MinimizeStatus
from jaxls._searches.status import Status
from jaxls._searches.tolerant import RESOLUTION

DEPTH = 1e20  # A value below −DEPTH·max(1, |f(x0)|) shows that there is no minimum.
OVERFLOW_SHARE = 1e-8  # This share of that depth shows it too, if the fall ends in NaN.
MAX_WALLS = 4  # Searches in a row that fail at the edge of the objective's domain.
MAX_FAILURES = 5  # Restarts that bring no clear progress.
RETRY_STEPS = 8  # The idle steps that a restart gets, once patience has run out.
TINY_WEIGHT = 10  # A step in the last digits of the parameters counts as so many.


class Termination(NamedTuple):
    """Part of a stored format."""

    floor: Array  # Below this value the objective counts as unbounded.
    lowest: Array
    flattest: Array
    idle_steps: Array  # Those since the last new `lowest` value or `flattest` gradient.
    mark: tuple[Array, Array]  # The value and max|grad| at the last clear progress.
    failures: Array  # The restarts since then.
    walls: Array
    is_refuted: Array  # Whether the gradient has been proven wrong since then.


def init(zero: Array) -> Termination:
    inf, count = zero + jnp.inf, jnp.zeros((), jnp.int32)
    return Termination(
        -inf, inf, inf, count, (inf, inf), count, count, jnp.zeros((), bool)
    )


def update(
    old: Termination,
    step: Step,
    measures: Measures,
    status: Array,
    evidence: Evidence,
    patience: int,
) -> tuple[Termination, Array]:
    """The state after a turn, and whether a run that has long been idle must restart.

    Only clear progress wipes out failures, and there can be only so much of it. So no
    run goes round in circles.
    """
    value, norm = step.end.value, measures.norm
    has_ended, is_first = status != Status.RUNNING, old.lowest == jnp.inf
    succeeded = (status == Status.CONVERGED) | (status == Status.CROSSED_KINK)
    deepest = float(jnp.finfo(value.dtype).max) / 16
    floor = -jnp.minimum(DEPTH * jnp.maximum(1, jnp.abs(value)), deepest)

    is_record = (value < old.lowest) | (norm < old.flattest)
    is_tiny = (
        -step.end.step * step.start.slope
        < RESOLUTION * eps(value) * measures.sensitivity
    )
    idle_steps = old.idle_steps + select(
        has_ended, select(is_tiny & succeeded, TINY_WEIGHT, jnp.int32(1)), 0
    )
    idle_steps = select(is_record, 0, idle_steps)
    is_idle = idle_steps >= patience
    is_clear = (value + eps(value) ** 0.5 * jnp.abs(value) < old.mark[0]) | (
        norm < old.mark[1] / 2
    )
    # A search that `max_step` held back has not failed, as long as it gains.
    failed = (
        has_ended & ~succeeded & ~((status == Status.AT_MAX_STEP) & is_record) | is_idle
    )
    walls = select(
        evidence.hit_wall & ~evidence.has_turned & ~succeeded, old.walls + 1, 0
    )
    new = Termination(
        floor=select(is_first, floor, old.floor),
        lowest=jnp.minimum(value, old.lowest),
        flattest=jnp.minimum(norm, old.flattest),
        idle_steps=select(is_idle, max(patience - RETRY_STEPS, 0), idle_steps),
        mark=select(is_clear, (value, norm), old.mark),
        failures=select(is_clear, 0, old.failures + failed.astype(jnp.int32)),
        walls=select(has_ended & (status != Status.NOT_DESCENT), walls, old.walls),
        is_refuted=~is_clear & (old.is_refuted | evidence.rises),
    )
    return new, is_idle


def is_stuck(state: Termination) -> Array:
    """Whether the run cannot get further."""
    is_proven = state.is_refuted & (state.failures > 1)
    return (state.failures >= MAX_FAILURES) | (state.walls >= MAX_WALLS) | is_proven


def endings(state: Termination) -> dict[ExplainedCode, Array]:
    """The failures, each with the condition for it."""
    stuck = is_stuck(state)
    at_wall = stuck & (state.walls > 1)  # One search may meet NaN by chance.
    # In float32, the squares in an objective may overflow on the way down.
    overflows = at_wall & (state.lowest < OVERFLOW_SHARE * state.floor)
    return {
        MinimizeStatus.UNBOUNDED: (state.lowest < state.floor) | overflows,
        MinimizeStatus.WRONG_GRADIENT: stuck & state.is_refuted,
        MinimizeStatus.NON_FINITE: at_wall,
        MinimizeStatus.PRECISION_LIMIT: stuck,
    }
