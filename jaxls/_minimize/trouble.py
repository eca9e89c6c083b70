"""What a run does at its start, and whenever a step was not a healthy one."""

import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, counting, vectors
from jaxls._core.scalars import select
from jaxls._methods import step as steps
from jaxls._methods.base import Proposer
from jaxls._minimize import leaps, monitor, success, verdict
from jaxls._minimize.problem import Options, Problem
from jaxls._minimize.result import MinimizeStatus
from jaxls._minimize.run import (
    BEGIN,
    CHECK,
    DOUBT,
    JUDGE,
    ORIGIN,
    START,
    TROUBLE,
    WAY_BACK,
    Evaluated,
    Run,
)
from jaxls._searches.status import Status

CONVERGED = int(MinimizeStatus.CONVERGED)


def attend(
    problem: Problem,
    options: Options,
    old: Run,
    run: Run,
    trial: Evaluated,
    is_valid: Array | None,
) -> Run:
    """Tries the remedies in order. `old` is the run before this turn."""
    run = select(run.phase == TROUBLE, _restart(problem, old, run), run)
    run = batching.where_any(
        run.phase == START,
        lambda run: _start(problem, options, run, trial, is_valid),
        run,
    )
    if run.check is not None:
        run = batching.where_any(
            run.is_in(ORIGIN, WAY_BACK), lambda r: leaps.land(problem, r, trial), run
        )
        run = _test(problem, old, leaps.to_origin(run), trial)
    status = monitor.ending(run.monitor, problem.method._patience)
    run = run.ended((run.phase == TROUBLE) & (status != 0), status)
    return select(run.phase == TROUBLE, run.at(BEGIN), run)


def _start(
    problem: Problem,
    options: Options,
    run: Run,
    trial: Evaluated,
    is_valid: Array | None,
) -> Run:
    """Takes in the first evaluation. One that is not finite on a bound is redone."""
    box, is_first = problem.box, run.line.step == 0
    is_finite, (grad, _) = trial.is_finite(box), trial.projected(box)
    new = run._replace(monitor=monitor.start(trial.x, trial.value, grad))
    if run.check is not None:  # A bound may have moved the start.
        new = new._replace(x0=trial.x)
    if options.is_resumed:
        new = _resumed(problem, run, new.monitor, trial)
    new = new._replace(here=select(is_first | is_finite, trial, run.here)).at(TROUBLE)
    is_done = new.monitor.norm <= problem.gtol if run.check is None else new.has_passed
    new = new.ended(is_done, CONVERGED).ended(
        ~is_finite, int(MinimizeStatus.NON_FINITE)
    )
    if box is None or is_valid is None:
        return new
    retries = ~is_finite & is_first & (vectors.largest(box.active(trial.params)) > 0)
    inside = vectors.subtract(box.inside(trial.params), trial.params)
    retried = new._replace(status=run.status).towards(inside, START)
    new = select(retries & (options.evals_left(run.evals) > 0), retried, new)
    return new.ended(~is_valid, int(MinimizeStatus.INVALID_BOUNDS))


def _resumed(
    problem: Problem, run: Run, fresh: monitor.Monitor, trial: Evaluated
) -> Run:
    """For a new objective, a run keeps its curvature and forgets the rest."""
    change = vectors.from_params(vectors.subtract(trial.grad, run.here.grad))
    is_same = (trial.value == run.here.value) & (vectors.largest(change) == 0)
    is_same &= fresh.norm == run.monitor.norm
    method, no = run.method, jnp.zeros_like(is_same)
    if run.backup is not None:
        is_better = method.age < jnp.minimum(run.backup.age, steps.RECOVERY)
        method = select(is_better, run.backup, method)
    renewed = run._replace(
        x0=trial.x,
        method=steps.renewed(method),
        monitor=fresh,
        last=run.last._replace(success=no),
        has_passed=no,
    )
    run = select(is_same, run, renewed)
    grad = trial.projected(problem.box)[0]
    memory = problem.method._at_new_gradient(run.method.memory, grad)
    return run._replace(method=run.method._replace(memory=memory))


def _restart(problem: Problem, old: Run, run: Run) -> Run:
    """After a failed search, or a long idle spell, the method starts again."""
    status, evidence = run.line.status, run.line.evidence
    failed = (status > Status.CONVERGED) & (status != Status.CROSSED_KINK)
    # Where rounding holds some parameters still, the rest of a method's own direction
    # may point uphill. No part of steepest descent does.
    rises = evidence.rises & steps.restarts(problem.method, old.method)
    rises &= run.monitor.norm > problem.gtol
    watch = monitor.after_failure(run.monitor, evidence._replace(rises=rises))
    watch = select(failed & (status != Status.NOT_DESCENT), watch, run.monitor)
    is_idle = _has_failed_again(problem, old, run) & ~failed
    method = steps.restarted(run.method, is_idle, counting.add(run.method.stalls, 1))
    age = select(failed, old.method.age, select(is_idle, run.method.age, 0))
    restarts = counting.add(run.restarts, failed | is_idle)
    return _backed_up(run, age)._replace(
        monitor=watch, method=method, restarts=restarts
    )


def _backed_up(run: Run, age: Array) -> Run:
    """Keeps a memory of this age for a refit, as a run often ends on restarts."""
    if run.backup is None:
        return run
    is_better = (age > 0) & (age >= jnp.minimum(run.backup.age, steps.RECOVERY))
    return run._replace(
        backup=select(is_better, run.method._replace(age=age), run.backup)
    )


def _has_failed_again(problem: Problem, old: Run, run: Run) -> Array:
    patience = problem.method._patience
    return run.monitor.idle // patience > old.monitor.idle // patience


def _test(problem: Problem, old: Run, run: Run, trial: Evaluated) -> Run:
    """Opens the test of success if that is due, or takes it one evaluation further."""
    is_due = _is_due(problem, old, run)
    if isinstance(problem.method, Proposer):
        is_due |= run.phase == DOUBT
        run = run._replace(phase=select(run.phase == DOUBT, TROUBLE, run.phase))
    elif not problem.method._uses_hessian:  # It cannot see past a start with no slope.
        is_flat = (run.phase == TROUBLE) & is_due & (old.phase == START)
        run = run.ended(
            is_flat & ~vectors.largest(success.rest(problem, run)), CONVERGED
        )
    run = batching.where_any(
        (run.phase == TROUBLE) & is_due,
        lambda run: success.begin(problem, run, run.steps > old.steps),
        run,
    )
    return batching.where_any(
        run.is_in(JUDGE, CHECK), lambda run: _judge(problem, run, trial), run
    )


def _is_due(problem: Problem, old: Run, run: Run) -> Array:
    """Whether the run seems done, has just begun to fail, or is about to give up."""
    watch, patience = run.monitor, problem.method._patience
    ending = monitor.ending(watch, patience)
    is_due = _has_failed_again(problem, old, run) & (watch.idle < 2 * patience)
    is_due |= run.line.status == Status.RUNNING  # The search was given up as slight.
    is_due |= run.last.success & success.is_settling(problem, old.monitor, run)
    is_due = select(ending == 0, is_due, ending == MinimizeStatus.PRECISION_LIMIT)
    # With a Hessian the test costs no evaluation, and the start may be the answer.
    at_start = (watch.norm == 0) | problem.method._uses_hessian
    is_due = select(old.phase == ORIGIN, (watch.norm == 0) | (ending != 0), is_due)
    return select(old.phase == START, at_start, is_due) & (old.phase != WAY_BACK)


def _judge(problem: Problem, run: Run, trial: Evaluated) -> Run:
    """If a test has moved the run and found no minimum, the method starts again."""
    run = verdict.judge(problem, run, trial)
    zero = jnp.zeros_like(run.steps)
    restarted = _backed_up(run, run.method.age)._replace(
        method=run.method._replace(age=zero, stalls=zero),
        restarts=counting.add(run.restarts, run.method.age > 0),
    )
    run = select((run.phase == TROUBLE) & run.check.has_moved, restarted, run)
    return leaps.turn_back(problem, run)
