"""The test of success, where no `gtol` is given.

What a run has learnt cannot tell it that it is done: after a far start its curvature
may be wrong by 1e8. So a run that seems done, or is stuck, measures the curvature where
it stands. This module says when, and has the probes evaluated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import Vector
from jaxls._linalg import probes
from jaxls._linalg.probes.site import Finding, Site
from jaxls._methods.base import Proposer
from jaxls._minimize.monitor import Monitor
from jaxls._minimize.problem import Problem
from jaxls._minimize.result import MinimizeStatus
from jaxls._minimize.run import DOUBT, JUDGE, PROBE, TROUBLE, Evaluated, Run

BACK_OFF = 0.1  # The share to which the gradient must fall before the next test.


class Check(NamedTuple):
    """A test in progress."""

    model: Any  # The measurement.
    free: Vector  # Flags for the parameters that it covers.
    inwards: Vector | None
    last: Finding  # That of the step on trial. The step itself is the line's direction.
    tries: Array
    has_moved: Array
    is_counted: Array  # Whether the run's last step may take in the moves of this test.
    edge: tuple[Array, Array]  # The shares of the way back that bracket a plateau's.


def is_slight(problem: Problem, run: Run, watch: Monitor, fall: Array) -> Array:
    """Whether a step whose slope promises `fall` is so slight that a test is due."""
    precision = problem.precision(run.here)
    is_due = fall <= precision**0.55 * watch.sensitivity
    if probes.suited(run.here.x) is probes.Krylov:
        is_due |= fall <= precision**0.85 * abs(run.here.value)
        is_due &= watch.norm <= problem.gtol
    return is_due & (watch.sensitivity < watch.next_check)


def is_warm_start(problem: Problem, run: Run) -> Array:
    """Whether it has not moved, and no parameter could lower the value by its slope."""
    least = problem.precision(run.here) ** 0.4 * abs(run.here.value)
    sensitivity = run.monitor.sensitivity
    return (run.method.gained == 0) & (sensitivity > 0) & (sensitivity <= least)


def by_model(problem: Problem, run: Run) -> Run:
    """Ends a run whose method knows that it is done, or has that tested."""
    if run.check is None or not isinstance(problem.method, Proposer):
        return run
    verdict, watch = problem.method._verdict(run.method.memory), run.monitor
    is_due = verdict.is_stationary & (watch.sensitivity < watch.next_check)
    is_due |= verdict.wants_test & is_slight(problem, run, watch, -run.line.slope)
    run = run._replace(phase=select(is_due, DOUBT, run.phase))
    return run.ended(verdict.is_minimum, int(MinimizeStatus.CONVERGED))


def is_settling(problem: Problem, before: Monitor, run: Run) -> Array:
    """Whether the next step should be slight, judging by the one just taken."""
    if isinstance(problem.method, Proposer):  # Its next step will tell.
        return jnp.zeros_like(run.has_passed)
    watch, gained = run.monitor, run.method.gained.astype(run.here.value.dtype)
    has_fallen = watch.sensitivity < before.sensitivity
    ratio = select(has_fallen, watch.sensitivity / before.sensitivity, 1)
    fall = -run.last.step * run.last.slope * ratio**2
    # Parameters that tend to zero never move by a slight share of themselves.
    precision = problem.precision(run.here)
    is_nothing = fall <= precision**2 * gained
    is_nothing &= watch.sensitivity < precision**0.5 * watch.next_check
    is_nothing |= watch.sensitivity == 0
    return is_slight(problem, run, watch, select(is_nothing, 0, fall))


def opened(problem: Problem, run: Run) -> Check:
    """A new test. It covers the free parameters, and those that `rest` on a bound."""
    here, box = run.here, problem.box
    free, inwards = jax.tree.map(lambda x: jnp.ones_like(x, bool), here.x), None
    if box is not None:
        inwards = box.inwards(here.params, _site(problem, run, None, None).extents())
        free = jax.tree.map(jnp.logical_or, here.projected(box)[1], rest(problem, run))
    model = probes.suited(here.x).start(_site(problem, run, free, inwards), free)
    zero, no = vectors.zero(here.x), jnp.zeros((), bool)
    last = Finding(None, zero + jnp.inf, zero, no, zero, no, no, no)
    tries, edge = jnp.zeros((), jnp.int32), (jnp.zeros_like(here.value),) * 2
    return Check(model, free, inwards, last, tries, no, no, edge)


def rest(problem: Problem, run: Run) -> Vector:
    """Flags for the parameters that are at a bound, and have no slope there."""
    here, box = run.here, problem.box
    if box is None:
        return jnp.zeros((), bool)
    inwards = box.inwards(here.params, _site(problem, run, None, None).extents())
    grad = vectors.from_grad(here.grad)
    return jax.tree.map(lambda g, way: (g == 0) & (way != 0), grad, inwards)


def begin(problem: Problem, run: Run, is_counted: Array) -> Run:
    """Opens a test."""
    run = run._replace(
        check=opened(problem, run)._replace(is_counted=is_counted),
        monitor=run.monitor._replace(next_check=BACK_OFF * run.monitor.sensitivity),
    )
    if problem.method._uses_hessian:
        run = _by_products(problem, run)
    return _next_probe(problem, run)


def _by_products(problem: Problem, run: Run) -> Run:
    """Takes products with the Hessian for the probes, which saves evaluations.

    They have no limits on a bound. And a curvature that needs a retry to show may be
    a valley's bend, which only real probes can tell. At the start those can wait.
    """
    check, site = run.check, site_of(problem, run)
    hessian = problem.objective.hessian(run.here.params)
    is_wanted = (run.phase == TROUBLE) & ~vectors.largest(rest(problem, run))

    def goes_on(carry: Any) -> Array:
        return is_wanted & carry[0].is_open()

    def turn(carry: Any) -> Any:
        s = carry[0].probe(site)
        y = vectors.masked(hessian(s), check.free)
        rise = vectors.dot(s, site.grad) + vectors.dot(s, y) / 2
        new = carry[0].absorb(site, s, y, rise), carry[1] + 1
        return select(goes_on(carry), new, carry)

    model, count = batching.while_any(goes_on, turn, (check.model, check.tries))
    was_unclear = count > sum(
        jnp.sum(x, dtype=count.dtype) for x in jax.tree.leaves(check.free)
    )
    model = select(was_unclear & (run.evals > 1), check.model, model)
    memory = problem.method._with_products(run.method.memory, count)
    return run._replace(
        check=check._replace(model=model), method=run.method._replace(memory=memory)
    )


def absorb(problem: Problem, run: Run, trial: Evaluated) -> Run:
    """Takes in a probe."""
    site, there, rise = compared(problem, run, trial)
    s, y = vectors.subtract(there.x, site.x), vectors.subtract(there.grad, site.grad)
    model = run.check.model.absorb(site, s, y, rise)
    return _next_probe(problem, run._replace(check=run.check._replace(model=model)))


def _next_probe(problem: Problem, run: Run) -> Run:
    model, here = run.check.model, run.here
    probe = model.probe(site_of(problem, run))
    run = run.towards(vectors.to_params(probe, here.params), PROBE)
    return select(model.is_open(), run, run.at(JUDGE))


def compared(problem: Problem, run: Run, trial: Evaluated) -> tuple[Site, Site, Array]:
    """The run's point, the trial's, and the rise between them, or NaN."""
    site, there = site_of(problem, run), site_of(problem, run._replace(here=trial))
    rise = select(trial.is_finite(problem.box), there.value - site.value, jnp.nan)
    return site, there, rise


def site_of(problem: Problem, run: Run) -> Site:
    """The run's point, as its test sees it."""
    return _site(problem, run, run.check.free, run.check.inwards)


def _site(problem: Problem, run: Run, free: Any, inwards: Vector | None) -> Site:
    here = run.here
    x, grad = here.x, vectors.masked(vectors.from_grad(here.grad), free)
    inwards = vectors.zeros_like(x) if inwards is None else inwards
    value = here.value.astype(vectors.dtype(x))
    return Site(x, value, grad, run.unmoved(), inwards, problem.precision(here))
