"""Newton's steps by the measured curvature. Success is that they come to nothing."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.fusion import together
from jaxls._core.scalars import select
from jaxls._linalg.probes.site import Finding, Site
from jaxls._methods.base import Proposer
from jaxls._minimize import success
from jaxls._minimize.problem import Problem
from jaxls._minimize.result import MinimizeStatus
from jaxls._minimize.run import CHECK, JUDGE, TROUBLE, Evaluated, Run

CONTRACTION = 0.1  # A short step must leave less than this share of the gain.
MAX_TRIES, RETREAT = 4, 0.2  # The tries of a long step, each this share of the last.


def judge(problem: Problem, run: Run, trial: Evaluated) -> Run:
    """Asks for Newton's step, or ends the test with success or in `TROUBLE`.

    The probes have just ended, or `trial` is the end of the last such step.
    """
    is_first, last = run.phase == JUDGE, run.check.last
    point = select(is_first, run.here, trial)
    site, there, rise = success.compared(problem, run, point)
    found = together(run.check.model.finding(there, problem.gtol))
    moves, is_level = _rated(run, site, found, rise)
    moves, is_level = together((moves & ~is_first, is_level))
    run = select(moves, _moved(problem, run, trial, there, found), run)

    # A short step is followed by the next. A long one is cut back until it gains, and
    # then leaves the measurement behind.
    is_short, is_refused = last.is_near(), ~moves & ~is_first
    step = vectors.to_params(found.step, run.here.params)
    retreat = jnp.full_like(rise, RETREAT)
    step = select(is_refused, vectors.scale(retreat, run.line.direction), step)
    found = select(is_refused, last, found._replace(step=None))
    tries = run.check.tries + is_refused.astype(jnp.int32)
    contracts = moves & (found.gain < CONTRACTION * last.gain)
    goes_on = select(is_short, contracts, ~moves & (tries < MAX_TRIES))
    goes_on &= vectors.largest(vectors.from_params(step)) > 0
    # Far from a minimum, the method's own first step is safer than Newton's.
    is_new = (run.method.gained == 0) & (run.method.stalls == 0)
    is_new &= (run.monitor.norm > 0) & ~run.check.has_moved
    goes_on &= ~is_new | found.is_near() | found.is_minimum

    passes = found.is_minimum & (found.is_accurate | ~goes_on) | is_level & ~moves
    if isinstance(problem.method, Proposer):  # Its Jacobian vouches for flat rows.
        is_redundant = problem.method._verdict(run.method.memory).is_stationary
        is_over = found.is_near() | ~goes_on
        passes |= is_redundant & found.is_stationary & is_over
    passes &= (is_short | ~run.check.has_moved) & _covers_all(problem, run)
    found, tries, goes_on, passes = together((found, tries, goes_on, passes))
    check = run.check._replace(last=found, tries=tries)
    run = run._replace(check=check, has_passed=passes).towards(step, CHECK)
    run = select(goes_on, run, run.at(TROUBLE))
    return run.ended(passes, int(MinimizeStatus.CONVERGED))


def _rated(run: Run, site: Site, found: Finding, rise: Array) -> tuple[Array, Array]:
    """Whether Newton's step leads somewhere better, and whether to a level minimum.

    Near a minimum the values are noise, and the slopes decide. A rise never exceeds
    what the run has gained, but for rounding.
    """
    last, model, gained = run.check.last, run.check.model, run.method.gained
    noise = jnp.minimum(site.noise(model.stiffness) + model.noise, gained)
    moves = rise <= select(last.is_near(), noise, 0) + site.noise(0 * noise)
    moves = moves & (found.gain < last.gain) | (rise < -last.least_gain)
    is_level = last.is_near() & found.is_minimum
    is_level &= site.is_level(rise - model.noise, model.stiffness)
    return moves | is_level & (rise <= gained), is_level


def _moved(
    problem: Problem, run: Run, trial: Evaluated, there: Site, found: Finding
) -> Run:
    """The run at the end of Newton's step. The next step's promise sizes a restart."""
    yes, fall = jnp.ones_like(run.has_passed), -vectors.dot(there.grad, found.step)
    run = run.moved(trial, problem.box, run.check.is_counted)
    return run._replace(
        method=run.method._replace(fall=jnp.fmax(fall, 2 * found.gain)),
        check=run.check._replace(has_moved=yes, is_counted=yes),
    )


def _covers_all(problem: Problem, run: Run) -> Array | bool:
    """Whether no move has freed a parameter that has no probe."""
    if problem.box is None:
        return True
    held = jax.tree.map(jnp.logical_not, run.check.free)
    freed = vectors.masked(run.here.projected(problem.box)[0], held)
    return vectors.largest(freed) == 0
