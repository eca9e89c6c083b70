"""The loop of every run.

Each turn makes one evaluation, so the objective is compiled once, and under `vmap` no
lane waits for another's search. Each stage stands behind a branch, and runs only if
some lane is in its phase.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, counting, vectors
from jaxls._core.scalars import divide, select
from jaxls._linalg.qr import Factor
from jaxls._methods import step as steps
from jaxls._methods.base import Iterate, Proposer, Step
from jaxls._minimize import diagnosis, monitor, success, trouble
from jaxls._minimize import state as states
from jaxls._minimize.problem import Options, Problem, Request
from jaxls._minimize.result import History, MinimizeStatus
from jaxls._minimize.run import (
    BEGIN,
    CHECK,
    DONE,
    DOUBT,
    FINISH,
    FIRST_TRIAL,
    JUDGE,
    ORIGIN,
    PROBE,
    SEARCH,
    START,
    TROUBLE,
    WAY_BACK,
    Evaluated,
    Line,
    Run,
    evaluate,
)
from jaxls._minimize.state import MinimizerState
from jaxls._searches import first_trial
from jaxls._searches import initial_step as rules
from jaxls._searches.point import Point
from jaxls._searches.status import Status
from jaxls._searches.tolerant import tolerant


def run(
    problem: Problem, options: Options, state: MinimizerState, request: Request | None
) -> MinimizerState:
    """Goes on until every lane has ended or pauses. No request means a new run."""
    is_valid, patience = None, problem.method._patience
    if problem.box is not None:
        is_valid = problem.box.is_valid()
        problem = problem._replace(box=problem.box.or_open())
    first = _with_blanks(problem, options, states.unpacked(state, request, patience))
    first = batching.in_every_lane(first, (problem, state, request))
    pause = None if request is None else first.steps + request.num_steps

    # A method that can tell the end from its next direction chooses that a turn early.
    looks_ahead = isinstance(problem.method, Proposer)

    def begin(run: Run) -> Run:
        choose = functools.partial(_begin, problem, options)
        return batching.where_any(run.phase == BEGIN, choose, run)

    def turn(old: Run) -> Run:
        run, trial, point = _try(problem, options, old if looks_ahead else begin(old))
        run = batching.where_any(
            run.is_in(FIRST_TRIAL, SEARCH),
            lambda run: _search(problem, options, run, trial, point),
            run,
        )
        finish = functools.partial(_finish, problem, options, trial, point)
        run = batching.when_any(run.phase == FINISH, finish, run)
        if options.is_default:
            absorb = functools.partial(success.absorb, problem, trial=trial)
            run = batching.where_any(run.phase == PROBE, absorb, run)
        run = batching.where_any(
            run.is_in(START, CHECK, ORIGIN, WAY_BACK, JUDGE, TROUBLE, DOUBT),
            lambda run: trouble.attend(problem, options, old, run, trial, is_valid),
            run,
        )
        run = begin(run) if looks_ahead else run
        return _recorded(options, old, _within_budgets(options, run, pause))

    last = batching.while_any(lambda run: run.phase != DONE, turn, first)
    return states.packed(last, problem.method._name, patience)


def _begin(problem: Problem, options: Options, run: Run) -> Run:
    """Lets the method choose a direction, and sets the first trial along it."""
    (params, value, *_), rule = run.here, problem.initial_step
    grad, free = run.here.projected(problem.box)
    iterate = _iterate(problem, run.here)._replace(grad=grad, free=free)
    vector, method = steps.begin(
        problem.method, run.method, iterate, problem.box, params, scaled=rule is None
    )
    if options.is_resumed:  # An earlier fit's curvature must not move what is frozen.
        is_refit = run.budget_start[0] > 0
        vector = jax.tree.map(
            lambda d, g, stays: select(is_refit & stays & (g == 0), 0, d),
            *(vector, grad, run.unmoved()),
        )
    direction = vectors.to_params(vector, params)
    slope = vectors.dot(grad, vectors.from_params(direction)).astype(value.dtype)
    start = Point(jnp.zeros_like(value), value, slope)
    wanted = rules.first_trial(1.0 if rule is None else rule, run.last, slope)
    step = first_trial.step_size(problem.search, start, wanted)
    if isinstance(problem.method, Proposer):  # It may gain with no slope.
        step = jnp.ones_like(step)
    line = run.line._replace(direction=direction, step=step, slope=slope)
    run = run._replace(method=method, line=line).at(FIRST_TRIAL)
    return success.by_model(problem, run)


def _iterate(problem: Problem, point: Evaluated) -> Iterate:
    """The point as a method sees it, with its whole gradient."""
    residuals, box, params = problem.residuals, problem.box, point.params
    product = problem.objective.hessian if residuals is None else residuals.gauss_newton
    return Iterate(
        x=point.x,
        value=point.value,
        grad=vectors.from_grad(point.grad),
        hessian=functools.partial(product, params),
        gtol=problem.gtol,
        factor=point.factor,
        room=None if box is None or residuals is None else box.room(params),
    )


def _try(problem: Problem, options: Options, run: Run) -> tuple[Run, Evaluated, Point]:
    """Evaluates the next trial. A first trial that is accepted ends its search here."""
    line, box = run.line, problem.box
    params = vectors.add(
        run.here.params, vectors.displacement(line.step, line.direction)
    )
    if options.is_default:
        params = select(run.is_in(ORIGIN, WAY_BACK), line.direction, params)
    tangent = vectors.from_params(line.direction)
    if box is not None:
        params = box.clip(params)
        tangent = vectors.masked(tangent, box.can_move(params, tangent))
    is_running = run.phase != DONE
    trial, count = evaluate(
        problem, params, is_running & (options.evals_left(run.evals) > 1)
    )
    slope = vectors.dot(trial.projected(box)[0], tangent).astype(line.step.dtype)
    is_finite = jnp.isfinite(trial.value) & jnp.isfinite(slope)
    point = Point(line.step, select(is_finite, trial.value, jnp.nan), slope)

    is_first, memory = run.phase == FIRST_TRIAL, run.method.memory
    if isinstance(problem.method, Proposer):
        points = _iterate(problem, run.here), _iterate(problem, trial)
        is_accepted, retries, judged = problem.method._judge(memory, *points)
        run = run._replace(
            phase=select(is_first & retries, BEGIN, run.phase),
            method=run.method._replace(memory=select(is_first, judged, memory)),
        )
    else:
        is_accepted = first_trial.is_accepted(problem.search, _start(run), point)
    run = run._replace(
        phase=select(is_first & is_accepted, FINISH, run.phase),
        evals=counting.add(run.evals, select(is_running, count, 0)),
        line=line._replace(status=jnp.full_like(line.status, int(Status.CONVERGED))),
    )
    return run, trial, point


def _search(
    problem: Problem, options: Options, run: Run, trial: Evaluated, point: Point
) -> Run:
    """Gives the trial to the search. An answer tried earlier takes one more turn."""
    start, old = _start(run), run.line
    fresh = (start.step, start.value), diagnosis.init(start.step)
    best, evidence = select(run.phase == FIRST_TRIAL, fresh, (old.best, old.evidence))
    evidence = diagnosis.update(evidence, start, point)
    search: Any = _tolerant(problem, run, trial, evidence.hit_wall)
    begun = search.init(start.value, start.slope, select(old.step > 0, old.step, 1))
    state = select(run.phase == FIRST_TRIAL, begun, old.search)
    state = search.step(state, point.value, point.slope)

    is_lowest = (point.step > 0) & (point.value <= best[1])
    best = select(is_lowest, (point.step, point.value), best)
    left, has_answer = options.evals_left(run.evals), state.status != Status.RUNNING
    is_here = has_answer & (state.step_size == point.step)
    must_end = is_lowest & ((left == 0) | (point.value < run.monitor.floor))
    moves = is_here & ~jnp.isnan(point.value) | must_end
    ends = moves | is_here | has_answer & (state.step_size == 0)
    # The last evaluation of a budget goes back to the best trial.
    following = select((left == 1) & (best[0] > 0), best[0], state.step_size)
    line = old._replace(
        step=select(ends, select(moves, point.step, 0), following),
        search=state,
        best=best,
        evidence=evidence,
        status=select(has_answer, state.status, int(Status.MAX_EVALS)),
    )
    phase = select(ends, FINISH, jnp.full_like(run.phase, SEARCH))
    if run.check is not None:
        # A search that closes in on its start may be at a minimum.
        fall = -point.step * start.slope
        fall *= divide(fall, 2 * (point.value - start.value + fall))
        fall = select(success.is_warm_start(problem, run), 0, fall)
        is_slight = success.is_slight(problem, run, run.monitor, fall)
        is_slight &= ~ends & (point.value >= start.value) & (best[0] == 0)
        phase = select(is_slight, TROUBLE, phase)
        line = line._replace(status=select(is_slight, 0, line.status))
    return run._replace(line=line, phase=phase)


def _tolerant(problem: Problem, run: Run, trial: Evaluated, hit_wall: Array) -> Any:
    """The search, with what it may accept now."""
    allowed = steps.tolerance(
        problem.method, run.method, run.here.value, run.monitor.sensitivity
    )
    if allowed.takes_any_decrease is not None:  # Or it would creep towards the edge.
        takes = allowed.takes_any_decrease & ~hit_wall
        allowed = allowed._replace(takes_any_decrease=takes)
    if problem.box is not None:  # A bound puts a kink in the line.
        is_bent = problem.box.stops(
            trial.params, vectors.from_params(run.line.direction)
        )
        allowed = allowed._replace(crosses_kinks=allowed.crosses_kinks | is_bent)
    return tolerant(problem.search, allowed)


def _finish(
    problem: Problem,
    options: Options,
    trial: Evaluated,
    point: Point,
    has_ended: Array,
    run: Run,
) -> Run:
    """Takes the step of a search that has ended, learns from it, and looks ahead."""
    start, old, status = _start(run), run.here, run.line.status
    moves = has_ended & (run.line.step > 0)
    here, end = select(moves, (trial, point), (old, start))
    grads = vectors.from_grad(old.grad), vectors.from_grad(here.grad)
    step = Step(vectors.from_params(run.line.direction), start, end, *grads)
    bent = problem.box and (old.x, here.x, old.projected(problem.box)[1])
    status = select(has_ended, status, int(Status.RUNNING))
    method = steps.finish(problem.method, run.method, step, status, bent)

    # A search that `max_step` held back has not failed, as long as it gains.
    is_record, patience = here.value < run.monitor.lowest, problem.method._patience
    failed = (status != Status.CONVERGED) & (status != Status.CROSSED_KINK)
    cost = select(is_record, 0, jnp.ones_like(status))
    cost = select(
        failed & ~(is_record & (status == Status.AT_MAX_STEP)), patience, cost
    )
    watch = monitor.moved(
        run.monitor, here.x, here.value, here.projected(problem.box)[0], cost
    )
    is_healthy = ~failed & (watch.idle < patience) & (here.value >= watch.floor)
    watch = watch._replace(walls=select(failed, watch.walls, 0))
    last = rules.LastSearch(
        end.step, start.slope, old.value - here.value, status == Status.CONVERGED
    )
    new = run._replace(
        here=here,
        method=method,
        steps=run.steps + moves.astype(jnp.int32),
        last=last,
        monitor=watch,
    )
    if run.check is not None:
        is_healthy &= ~success.is_settling(problem, run.monitor, new)
        is_healthy &= ~monitor.is_shrinking(watch, here.x)
    new = select(is_healthy, new.at(BEGIN), new.at(TROUBLE))
    if run.check is None:
        new = new.ended(watch.norm <= problem.gtol, int(MinimizeStatus.CONVERGED))
    return select(has_ended, new, run._replace(here=here, method=method))


def _within_budgets(options: Options, run: Run, pause: Array | None) -> Run:
    """Ends a run whose budget is spent, and pauses one that has made its steps."""
    wants_step = run.is_in(BEGIN, FIRST_TRIAL, ORIGIN)
    if run.check is not None:
        wants_step |= run.is_in(PROBE, CHECK, WAY_BACK) & ~run.check.is_counted
    is_spent = wants_step & (run.steps >= options.max_steps)
    run = run.ended(is_spent, int(MinimizeStatus.MAX_STEPS))
    is_spent = (run.phase != DONE) & (options.evals_left(run.evals) <= 0)
    run = run.ended(is_spent, int(MinimizeStatus.MAX_EVALS))
    return (
        run
        if pause is None
        else run.ended(wants_step & (run.steps == pause), run.status)
    )


def _recorded(options: Options, old: Run, run: Run) -> Run:
    """Shows the progress, and writes the history's row if the run has moved."""
    (count, evals), value, norm = run.counts(), run.here.value, run.monitor.norm
    if options.report is not None:
        options.report(old.phase == START, run.phase != DONE, count, value, norm)
    if run.history is None:
        return run
    is_new = (old.phase == START) | (run.steps > old.steps)
    is_new |= old.is_in(CHECK, WAY_BACK) & (norm != old.monitor.norm)
    size = len(run.history.value)
    row, entry = (
        select(is_new, count % size, size),
        History(value, norm, run.last.step, evals),
    )
    history = jax.tree.map(
        lambda xs, x: xs.at[row].set(x.astype(xs.dtype), mode="drop"),
        run.history,
        entry,
    )
    return run._replace(history=history)


def _with_blanks(problem: Problem, options: Options, run: Run) -> Run:
    """The run with zeros for its line, and for its test of success if it has one."""
    zero, here = jnp.zeros_like(run.here.value), run.here
    direction, evidence = vectors.zeros_like(here.params), diagnosis.init(zero)
    line = Line(direction, zero, zero, None, (zero, zero), evidence, 0 * run.status)

    def examples() -> Any:
        search = _tolerant(problem, run._replace(line=line), here, evidence.hit_wall)
        check = success.opened(problem, run) if options.is_default else None
        return search.init(zero, zero, 1.0), check

    search, check = jax.tree.map(jnp.zeros_like, jax.eval_shape(examples))
    if problem.residuals is not None and problem.residuals.is_dense:
        size, dtype = vectors.size(here.x), vectors.dtype(here.x)
        blank = Factor(jnp.zeros((size, size), dtype), jnp.zeros(size, dtype))
        here = here._replace(factor=blank)
    return run._replace(here=here, line=line._replace(search=search), check=check)


def _start(run: Run) -> Point:
    return Point(jnp.zeros_like(run.here.value), run.here.value, run.line.slope)
