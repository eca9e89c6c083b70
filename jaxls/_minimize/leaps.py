"""Trials that no slope would lead to: the origin, and the way back from a plateau."""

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
    tries = run._replace(monitor=watch).towards(
        jax.tree.map(jnp.negative, run.here.params), ORIGIN
    )
    return select(is_due, tries, select(run.phase == ORIGIN, run.at(TROUBLE), run))


def turn_back(problem: Problem, run: Run) -> Run:
    """Holds a verdict back if the run has taken parameters to where they do nothing.

    A rate that has overshot is flat to rounding, like a parameter that the data do not
    fix. But the run has come down some slope, and may have passed the minimum on it.
    """
    check, x = run.check, run.here.x
    way = vectors.masked(vectors.subtract(run.x0, x), check.free)
    way = jax.tree.map(lambda d, x: select(abs(d) > TRAVELLED * abs(x), d, 0), way, x)
    site = success.site_at(problem, run.here, check.free, check.inwards)
    way = check.model.inert(site, way)
    length = vectors.largest(jax.tree.map(divide, way, run.x0))
    share = (site.precision**0.5 / (1 + length)).astype(run.line.step.dtype)
    tries = _on_the_way(run, way, share, (share, jnp.ones_like(share)))
    is_over = run.has_passed | (run.phase == TROUBLE) & ~check.has_moved
    tries = tries._replace(status=0 * run.status)
    return select(is_over & (vectors.largest(way) > 0), tries, run)


def go_back(problem: Problem, run: Run, trial: Evaluated) -> Run:
    """Bisects for the plateau's edge. If no trial is lower, the verdict stands."""
    check, (site, there, rise) = run.check, success.compared(problem, run, trial)
    stiffness, share = check.model.stiffness, run.line.step
    is_level = rise <= site.negligible(stiffness) + site.noise(stiffness)
    near, far = select(is_level, (check.edge[0], share), (share, check.edge[1]))
    way, middle = vectors.subtract(there.x, site.x), jnp.sqrt(near) * jnp.sqrt(far)
    is_open = (far > (1 + TRAVELLED) * near) & (near > 0)
    stays = select(is_open, _on_the_way(run, way, middle, (near, far)), run.at(TROUBLE))
    stays = stays.ended(run.has_passed & ~is_open, int(MinimizeStatus.CONVERGED))

    moves = _leapt(problem, run, trial)
    moves = moves._replace(
        has_passed=jnp.zeros_like(is_open),
        steps=select(check.is_counted, run.steps, moves.steps),
        monitor=moves.monitor._replace(next_check=jnp.full_like(share, jnp.inf)),
    )
    return select(rise < 0, moves.at(TROUBLE), stays)


def _on_the_way(run: Run, way: Vector, share: Array, edge: tuple[Array, Array]) -> Run:
    """About to try the parameters of the way at this share of it from the start."""

    def entry(d: Array, x0: Array, x: Array) -> Array:
        return select(d != 0, x0 + share.astype(x.dtype) * (x - x0), x)

    point = jax.tree.map(entry, way, run.x0, run.here.x)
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
