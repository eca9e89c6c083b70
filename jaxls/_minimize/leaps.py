"""Trials that no slope would lead to: the origin, and the way off a plateau."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.fusion import together
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector
from jaxls._linalg.probes.site import Site
from jaxls._methods import step as steps
from jaxls._minimize import monitor, success
from jaxls._minimize.problem import Problem
from jaxls._minimize.result import MinimizeStatus
from jaxls._minimize.run import ORIGIN, TROUBLE, WAY_BACK, Evaluated, Run

TRAVELLED = 0.1  # A parameter has left its start once it is this share of itself away.
NARROW = 1.1  # The ratio of the shares at which the bisection for an edge ends.


def to_origin(run: Run) -> Run:
    """Tries the origin once. A parameter that has never moved may be frozen."""
    is_due = (run.phase == TROUBLE) & monitor.is_shrinking(run.monitor, run.here.x)
    watch = run.monitor._replace(first_size=0 * run.monitor.first_size)
    origin = vectors.to_params(vectors.masked(run.x0, run.unmoved()), run.here.params)
    return select(is_due, run._replace(monitor=watch).towards(origin, ORIGIN), run)


def turn_back(problem: Problem, run: Run) -> Run:
    """Holds a verdict back while some parameters have no effect.

    A rate that is too high is flat to rounding, like a parameter that the data do not
    fix. So they are tried on the way to their `_anchors`.
    """
    check, site, anchors = run.check, success.site_of(problem, run), _anchors(run)
    way = vectors.masked(vectors.subtract(anchors, site.x), check.free)

    def if_inert(d: Array, anchor: Array, effect: Array) -> Array:
        # To its own size, a parameter that is only near 0 has little effect too.
        return select(effect <= jnp.where(anchor == 0, rounding, unseen), d, 0)

    rounding, unseen = site.precision * abs(site.value), check.model.unseen(site)
    way = jax.tree.map(if_inert, way, anchors, check.model.effects(site, way))
    length = vectors.largest(jax.tree.map(divide, way, anchors))
    share = (site.precision / (1 + length)).astype(run.line.step.dtype)
    tries = _on_the_way(run, way, anchors, share, (share, jnp.ones_like(share)))
    is_over = run.has_passed | (run.phase == TROUBLE)
    tries = tries._replace(status=0 * run.status)
    return select(is_over & (vectors.largest(way) > 0), tries, run)


def land(problem: Problem, run: Run, trial: Evaluated) -> Run:
    """Takes in a leap. If it has led lower, the method starts again from there."""
    site, there, rise = success.compared(problem, run, trial)
    is_origin, anchors = run.phase == ORIGIN, _anchors(run)
    stays, counts = _bisected(run, site, there, rise, anchors)
    moves = run.moved(trial, problem.box, ~is_origin & run.check.is_counted)
    is_lower = select(is_origin, rise <= 0, (rise < -site.noise(0 * rise)) & counts)
    # An amplitude of 0 may have a slope once its shape is back at the start. That is
    # worth one try, so the point that the run leaves becomes its start.
    has_left = jax.tree.map(jnp.not_equal, there.x, site.x)
    is_back = counts & (vectors.largest(vectors.masked(anchors, has_left)) > 0)
    wakes = is_back & ~is_lower & (rise <= 0)
    wakes &= site.reach * moves.monitor.norm > run.monitor.norm
    wakes, is_taken = together((wakes, is_lower | wakes))

    zero, never = jnp.zeros_like(run.steps), jnp.full_like(trial.value, jnp.inf)
    idle = select(trial.value < run.monitor.lowest, zero, moves.monitor.idle)
    moves = moves._replace(
        x0=select(wakes, site.x, run.x0),
        monitor=moves.monitor._replace(idle=idle, next_check=never),
        method=steps.renewed(run.method)._replace(age=zero, gained=moves.method.gained),
        has_passed=jnp.zeros_like(is_origin),
    )
    stays = select(is_origin, run.at(TROUBLE), stays)
    return select(is_taken, moves.at(TROUBLE), stays)


def _bisected(
    run: Run, site: Site, there: Site, rise: Array, anchors: Vector
) -> tuple[Run, Array]:
    """The run at its next trial for the plateau's edge, or else with its verdict.

    The flag says whether this trial counts, which it does not if it may have moved a
    frozen parameter: one that has neither a slope nor left its start.
    """
    check, share = run.check, run.line.step
    is_level = site.is_level(rise, check.model.stiffness)
    is_first = share == check.edge[0]  # An amplitude near 0 is level, and no plateau.
    edge = select(is_level & ~is_first, (check.edge[0], share), (share, check.edge[1]))

    way = vectors.subtract(there.x, site.x)
    sloped = site.sloped(way, vectors.subtract(there.grad, site.grad))
    sloped = jax.tree.map(lambda a, *d: select(a != 0, *d), anchors, way, sloped)
    repeats = is_first & (vectors.largest(vectors.subtract(way, sloped)) > 0)
    way, (near, far) = select(repeats, (sloped, check.edge), (way, edge))
    share = select(repeats, share, jnp.sqrt(near) * jnp.sqrt(far))
    is_open = (far > NARROW * near) & (near > 0) & (vectors.largest(way) > 0)
    tries = _on_the_way(run, way, anchors, share, (near, far))
    ends = run.at(TROUBLE).ended(run.has_passed, int(MinimizeStatus.CONVERGED))
    return select(is_open, tries, ends), ~repeats


def _anchors(run: Run) -> Vector:
    """The start, where a parameter had a slope; or 0, for one that has not left it."""
    return jax.tree.map(
        lambda x0, x: select(abs(x0 - x) > TRAVELLED * abs(x), x0, 0),
        run.x0,
        run.here.x,
    )


def _on_the_way(
    run: Run, way: Vector, anchors: Vector, share: Array, edge: tuple[Array, Array]
) -> Run:
    """About to try the parameters of the way at this share of it from their anchors."""

    def entry(d: Array, anchor: Array, x: Array) -> Array:
        return select(d != 0, anchor + share.astype(x.dtype) * (x - anchor), x)

    point = jax.tree.map(entry, way, anchors, run.here.x)
    line = run.line._replace(
        direction=vectors.to_params(point, run.here.params), step=share
    )
    return run._replace(line=line, check=run.check._replace(edge=edge)).at(WAY_BACK)
