"""The state of a run between two steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import sharding, vectors
from jaxls._core.printing import describe
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._methods import state as method_state
from jaxls._methods.state import MethodState
from jaxls._minimize import convergence, termination
from jaxls._minimize.convergence import Convergence
from jaxls._minimize.problem import Problem
from jaxls._minimize.result import History, MinimizeStatus
from jaxls._minimize.termination import Termination
from jaxls._searches.initial_step import LastSearch

MAX_BACKUP_SIZE = 10_000  # For more parameters, a second memory costs too much.


class Internals(NamedTuple):
    """The private part of the state. It is stored, so its fields never change."""

    method: MethodState
    backup: MethodState | None  # The curvature from before the last restarts.
    peak: Vector  # The largest magnitude that each entry of the gradient has had.
    last: LastSearch
    convergence: Convergence
    termination: Termination
    budget_start: tuple[Array, Array]  # The counts of steps and evaluations there.
    history: History | None  # Step k is in row k, modulo the rows.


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


def with_internals(state: MinimizerState, **changes: Any) -> MinimizerState:
    """The state, with these fields of its internals replaced."""
    new = {name: old._replace(**changes) for name, old in state.internals.items()}
    return state._replace(internals=new)


def init(
    problem: Problem, x0: PyTree, history_rows: int, *, is_resumable: bool
) -> MinimizerState:
    """The state before x0 is evaluated."""
    zero, aux = problem.objective.zeros(x0)
    x, count = vectors.from_params(x0), jnp.zeros((), jnp.int32)
    method = method_state.init(problem.method, x)
    column = jnp.zeros(history_rows, zero.dtype)
    size = vectors.size(x)
    has_backup = is_resumable and isinstance(size, int) and size <= MAX_BACKUP_SIZE
    private = Internals(
        method=method,
        backup=method if has_backup else None,
        peak=vectors.zeros_like(x),
        last=LastSearch(zero, zero, zero, jnp.zeros((), bool)),
        convergence=convergence.init(zero),
        termination=termination.init(zero),
        budget_start=(count, count),
        history=History(column, column, column, column) if history_rows else None,
    )
    status = sharding.vary(count, sharding.varying_axes(zero))
    grad = vectors.zeros_like(x0)
    return MinimizerState(
        x0, zero, grad, aux, status, count, count, {problem.method._name: private}
    )


def renewed(state: MinimizerState, is_wanted: Array) -> MinimizerState:
    """The state for a new objective. It keeps the curvature, and forgets the rest."""
    old, zero = internals(state), jnp.zeros_like(state.value)
    method = old.method
    if old.backup is not None:
        is_better = is_wanted & (
            method.age < jnp.minimum(old.backup.age, method_state.RECOVERY)
        )
        method = select(is_better, old.backup, method)
    new = old._replace(
        method=method_state.renewed(method),
        peak=vectors.zeros_like(old.peak),
        last=old.last._replace(success=jnp.zeros((), bool)),
        convergence=convergence.init(zero),
        termination=termination.init(zero),
    )
    return with_internals(
        state, **select(is_wanted, new, old._replace(method=method))._asdict()
    )


def backed_up(
    old: Internals, learnt: MethodState, restarts: Array
) -> MethodState | None:
    """The backup after a step. A run often ends on restarts, which drop the memory."""
    if old.backup is None:
        return None
    age = select(learnt.age > 0, learnt.age, old.method.age)
    is_better = (
        restarts
        & (age > 0)
        & (age >= jnp.minimum(old.backup.age, method_state.RECOVERY))
    )
    return select(is_better, learnt._replace(age=age), old.backup)


def recorded(history: History, row: Array, entry: History, is_wanted: Array) -> History:
    """The history with this step's entry, if that is wanted."""
    size = len(history.value)
    row = select(is_wanted, row % size, size)
    return jax.tree.map(
        lambda xs, x: xs.at[row].set(x.astype(xs.dtype), mode="drop"), history, entry
    )
