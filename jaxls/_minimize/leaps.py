"""Trials that no slope would lead to: the origin, and the way off a plateau."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector
from jaxls._methods import step as steps
from jaxls._minimize import monitor, success
from jaxls._minimize.problem import Problem
from jaxls._minimize.result import MinimizeStatus
from jaxls._minimize.run import ORIGIN, TROUBLE, WAY_BACK, Evaluated, Run

TRAVELLED = 0.1  # A parameter has left its start once it is this share of itself away.


def to_origin(problem: Problem, run: Run, trial: Evaluated) -> Run:
    """Tries the origin once, and starts again from there if it is no higher."""
    is_lower = trial.is_finite(problem.box) & (trial.value <= run.here.value)
    run = batching.where_any(
        (run.phase == ORIGIN) & is_lower, lambda run: _leapt(problem, run, trial), run
    )
    is_due = (run.phase == TROUBLE) & monitor.is_shrinking(run.monitor, run.here.x)
    watch = run.monitor._replace(first_size=0 * run.monitor.first_size)
    # One that has never moved may be frozen.
    way = jax.tree.map(lambda x, x0: select(x == x0, 0, -x), run.here.x, run.x0)
    way = vectors.to_params(way, run.here.params)
    tries = run._replace(monitor=watch).towards(way, ORIGIN)
    return select(is_due, tries, select(run.phase == ORIGIN, run.at(TROUBLE), run))


def turn_back(problem: Problem, run: Run) -> Run:
    """Holds a verdict back while some parameters have no effect.

    A rate that is too high is flat to rounding, like a parameter that the data do not
    fix. So they are tried on the way to their `_anchors`.
    """
    check, x, anchors = run.check, run.here.x, _anchors(run)
    site = success.site_at(problem, run.here, check.free, check.inwards)
    way = vectors.masked(vectors.subtract(anchors, x), check.free)

    def if_inert(d: Array, anchor: Array, effect: Array) -> Array:
        # To its own size, a parameter that is only near 0 has little effect too.
        return select(effect <= jnp.where(anchor == 0, rounding, unseen), d, 0)

    rounding, unseen = site.precision * abs(site.value), check.model.unseen(site)
    way = jax.tree.map(if_inert, way, anchors, check.model.effects(site, way))
    length = vectors.largest(jax.tree.map(divide, way, anchors))
    share = (site.precision / (1 + length)).astype(run.line.step.dtype)
    tries = _on_the_way(run, way, share, (share, jnp.ones_like(share)))
    is_over = run.has_passed | (run.phase == TROUBLE) & ~check.has_moved
    tries = tries._replace(status=0 * run.status)
    return select(is_over & (vectors.largest(way) > 0), tries, run)


def go_back(problem: Problem, run: Run, trial: Evaluated) -> Run:
    """Bisects for the plateau's edge. If no trial is lower, the verdict stands."""
    check, (site, there, rise) = run.check, success.compared(problem, run, trial)
    stiffness, share = check.model.stiffness, run.line.step
    is_level = rise <= site.negligible(stiffness) + site.noise(stiffness)
    is_first = share == check.edge[0]  # An amplitude near 0 is level, and no plateau.
    edge = select(is_level & ~is_first, (check.edge[0], share), (share, check.edge[1]))

    # Those with no slope at their anchors either may be frozen. It tries again without.
    way = vectors.subtract(there.x, site.x)
    live = jax.tree.map(lambda d, g: select(is_first & (g == 0), 0, d), way, there.grad)
    repeats = vectors.largest(vectors.subtract(way, live)) > 0
    near, far = select(repeats, check.edge, edge)
    share = select(repeats, share, jnp.sqrt(near) * jnp.sqrt(far))
    is_open = (far > (1 + TRAVELLED) * near) & (near > 0) & (vectors.largest(live) > 0)
    stays = select(is_open, _on_the_way(run, live, share, (near, far)), run.at(TROUBLE))
    stays = stays.ended(run.has_passed & ~is_open, int(MinimizeStatus.CONVERGED))

    moves = _leapt(problem, run, trial)
    moves = moves._replace(
        has_passed=jnp.zeros_like(is_open),
        steps=select(check.is_counted, run.steps, moves.steps),
        monitor=moves.monitor._replace(next_check=jnp.full_like(share, jnp.inf)),
    )
    return select((rise < 0) & ~repeats, moves.at(TROUBLE), stays)


def _anchors(run: Run) -> Vector:
    """The start, where a parameter had a slope; or 0, for one that has not left it."""
    return jax.tree.map(
        lambda x0, x: select(abs(x0 - x) > TRAVELLED * abs(x), x0, 0),
        run.x0,
        run.here.x,
    )


def _on_the_way(run: Run, way: Vector, share: Array, edge: tuple[Array, Array]) -> Run:
    """About to try the parameters of the way at this share of it from their anchors."""

    def entry(d: Array, anchor: Array, x: Array) -> Array:
        return select(d != 0, anchor + share.astype(x.dtype) * (x - anchor), x)

    point = jax.tree.map(entry, way, _anchors(run), run.here.x)
    line = run.line._replace(
        direction=vectors.to_params(point, run.here.params), step=share
    )
    return run._replace(line=line, check=run.check._replace(edge=edge)).at(WAY_BACK)


def _leapt(problem: Problem, run: Run, trial: Evaluated) -> Run:
    """The run at the trial, where its method starts again."""
    grad, zero = trial.projected(problem.box)[0], jnp.zeros_like(run.steps)
    fall: Array = (run.here.value - trial.value).astype(run.method.gained.dtype)
    return run._replace(
        here=trial,
        steps=run.steps + 1,
        monitor=monitor.moved(run.monitor, trial.x, trial.value, grad, zero),
        method=steps.renewed(run.method)._replace(
            age=zero, gained=run.method.gained + fall
        ),
    )
