"""The stored state of a run, and its conversion to and from the loop's carry."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import sharding, vectors
from jaxls._core.printing import describe
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods import step as steps
from jaxls._methods.step import MethodState
from jaxls._minimize.monitor import Monitor
from jaxls._minimize.problem import Problem, Request
from jaxls._minimize.result import History, MinimizeStatus
from jaxls._minimize.run import BEGIN, DONE, START, Evaluated, Run
from jaxls._searches.initial_step import LastSearch

MAX_BACKUP_SIZE = 10_000  # For more parameters, a second memory costs too much.

# Users checkpoint the classes below, so their fields never change. Where one holds
# something else than its name says, what released states have there does no harm.


class Measures(NamedTuple):
    norm: Array
    decay: Array  # The monitor's `first_size`.
    sensitivity: Array


class Convergence(NamedTuple):
    measures: Measures
    reference: Array  # The monitor's `next_check`.
    doubts: Array  # The run's `restarts`.
    is_settled: Array  # The run's `has_passed`.


class Termination(NamedTuple):
    floor: Array
    lowest: Array
    flattest: Array  # Unused.
    idle_steps: Array  # With `failures`, the monitor's `idle`.
    mark: tuple[Array, Array]
    failures: Array
    walls: Array
    is_refuted: Array


class Internals(NamedTuple):
    method: MethodState
    backup: MethodState | None
    peak: Vector  # The step back to the start.
    last: LastSearch
    convergence: Convergence
    termination: Termination
    budget_start: tuple[Array, Array]  # The counts of steps and evaluations there.
    history: History | None


class MinimizerState(NamedTuple):
    """The state of a `Minimizer`: a pytree of arrays, which can be checkpointed.

    Attributes:
        params: The present point.
        value: The objective there.
        grad: Its gradient, as `jax.grad` gives it.
        aux: Its auxiliary data, or `None` without `has_aux`.
        status: A `MinimizeStatus` code; `RUNNING` until the run ends.
        num_steps: The steps since `init`.
        num_evals: The evaluations since `init`, its own included.
        internals: What the method has learnt, under its name. The contents are private.
    """

    params: PyTree
    value: Array
    grad: PyTree
    aux: PyTree
    status: Array
    num_steps: Array
    num_evals: Array
    internals: dict[str, Internals]

    def __repr__(self) -> str:
        return describe(self, MinimizeStatus, ("value", "num_steps", "num_evals"))


def internals(state: MinimizerState) -> Internals:
    (only,) = state.internals.values()
    return only


def init(
    problem: Problem, x0: PyTree, history_rows: int, *, is_resumable: bool
) -> MinimizerState:
    """The state before x0 is evaluated."""
    zero, aux = problem.objective.zeros(x0)
    x, count, no = (
        vectors.from_params(x0),
        jnp.zeros((), jnp.int32),
        jnp.zeros((), bool),
    )
    method = steps.init(problem.method, x)
    column = jnp.zeros(history_rows, zero.dtype)
    size = vectors.size(x)
    has_backup = is_resumable and isinstance(size, int) and size <= MAX_BACKUP_SIZE
    private = Internals(
        method=method,
        backup=method if has_backup else None,
        peak=vectors.zeros_like(x),
        last=LastSearch(zero, zero, zero, no),
        convergence=Convergence(Measures(zero + jnp.inf, zero, zero), zero, count, no),
        termination=Termination(
            zero, zero, zero, count, (zero, zero), count, count, no
        ),
        budget_start=(count, count),
        history=History(column, column, column, column) if history_rows else None,
    )
    status = sharding.vary(count, sharding.varying_axes(zero))
    grad = vectors.zeros_like(x0)
    return MinimizerState(
        x0, zero, grad, aux, status, count, count, {problem.method._name: private}
    )


def unpacked(state: MinimizerState, request: Request | None, patience: int) -> Run:
    """The carry, but for its line and its test. No request means a new run."""
    private, afresh = internals(state), True if request is None else request.afresh
    (norm, first_size, sensitivity), next_check, restarts, has_passed = (
        private.convergence
    )
    floor, lowest, _, idle, mark, failures, walls, is_refuted = private.termination
    # A run that has failed starts again, as it would for a new objective.
    norm = select(afresh & (state.status > MinimizeStatus.MAX_EVALS), jnp.inf, norm)
    troubles = idle + patience * failures, walls, is_refuted, next_check
    phase = select(
        state.status == MinimizeStatus.RUNNING, BEGIN, 0 * state.status + DONE
    )
    counts = state.num_steps, state.num_evals
    start = select(afresh, counts, private.budget_start)
    here = Evaluated(*state[:4])
    return Run(
        here=here,
        x0=here.x if request is None else vectors.add(here.x, private.peak),
        phase=select(afresh, START, phase),
        status=select(afresh, 0, state.status),
        steps=counts[0] - start[0],
        evals=counts[1] - start[1],
        budget_start=start,
        line=None,  # type: ignore[arg-type]
        last=private.last,
        method=private.method,
        monitor=Monitor(norm, sensitivity, first_size, floor, lowest, mark, *troubles),
        check=None,
        has_passed=has_passed & (state.status == MinimizeStatus.CONVERGED),
        restarts=restarts,
        backup=private.backup,
        history=private.history,
    )


def packed(run: Run, name: str, patience: int) -> MinimizerState:
    """The inverse of `unpacked`."""
    watch, counts = run.monitor, run.counts()
    measures = Measures(watch.norm, watch.first_size, watch.sensitivity)
    failures, idle = jnp.divmod(watch.idle, patience)
    ending: Any = (idle, watch.mark, failures, watch.walls, watch.is_refuted)
    private = Internals(
        method=run.method,
        backup=run.backup,
        peak=vectors.subtract(run.x0, run.here.x),
        last=run.last,
        convergence=Convergence(
            measures, watch.next_check, run.restarts, run.has_passed
        ),
        termination=Termination(watch.floor, watch.lowest, watch.norm, *ending),
        # What a count at its limit cannot take comes off the start of its budget.
        budget_start=(counts[0] - run.steps, counts[1] - run.evals),
        history=run.history,
    )
    return MinimizerState(*run.here[:4], run.status, *counts, {name: private})
