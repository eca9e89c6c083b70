"""What the loop carries from one turn to the next."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, counting, vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._linalg.qr import Factor
from jaxls._methods.box import Box
from jaxls._methods.step import MethodState
from jaxls._minimize import monitor as monitors
from jaxls._minimize.diagnosis import Evidence
from jaxls._minimize.monitor import Monitor
from jaxls._minimize.problem import Problem
from jaxls._minimize.result import History
from jaxls._searches.initial_step import LastSearch

# What a lane needs next: an evaluation for one of seven purposes, or none.
FIRST_TRIAL, SEARCH, PROBE, START, CHECK, ORIGIN, WAY_BACK = range(7)
JUDGE, TROUBLE, DOUBT, FINISH, BEGIN, DONE = range(7, 13)
# In `DOUBT` it needs the test of success, which then opens a turn later.


class Evaluated(NamedTuple):
    """Parameters, and the objective there."""

    params: PyTree
    value: Array
    grad: PyTree
    aux: PyTree
    factor: Factor | None = None  # For least squares, that of the Jacobian.

    @property
    def x(self) -> Vector:
        return vectors.from_params(self.params)

    def projected(self, box: Box | None) -> tuple[Vector, Vector | None]:
        """The projected gradient, and flags for the parameters that no bound holds."""
        grad = vectors.from_grad(self.grad)
        free = None if box is None else box.free(self.params, grad)
        return vectors.masked(grad, free), free

    def is_finite(self, box: Box | None) -> Array:
        return vectors.all_finite((self.value, self.projected(box)[0]), self.value)


class Line(NamedTuple):
    """The next evaluation is at params + step·direction.

    For a leap it is at `direction` itself, as a sum could round its end away.
    """

    direction: PyTree
    step: Array
    slope: Array  # At step 0.
    search: Any  # Its state, once it has refused a first trial.
    best: tuple[Array, Array]  # The step and value of the lowest trial, or the start.
    evidence: Evidence
    status: Array  # How the search has ended.


class Run(NamedTuple):
    here: Evaluated
    x0: Vector
    phase: Array
    status: Array
    steps: Array  # Both counts are those since the budgets began.
    evals: Array
    budget_start: tuple[Array, Array]  # The counts there.
    line: Line
    last: LastSearch
    method: MethodState
    monitor: Monitor
    check: Any  # The test of success in progress, or `None` with a given `gtol`.
    has_passed: Array  # Whether that test has found a minimum here.
    restarts: Array
    backup: MethodState | None  # The curvature from before the last restarts.
    history: History | None  # Step k is in row k, modulo the rows.

    def counts(self) -> tuple[Array, Array]:
        """The steps and the evaluations since the very start."""
        steps, evals = self.budget_start
        return counting.add(steps, self.steps), counting.add(evals, self.evals)

    def unmoved(self) -> Vector:
        """Flags for the parameters that are still at their start."""
        return jax.tree.map(jnp.equal, self.here.x, self.x0)

    def ended(self, holds: Array, status: Any) -> "Run":
        """The run, ended with this status if that holds."""
        return self._replace(
            status=select(holds, status, self.status),
            phase=select(holds, DONE, self.phase),
        )

    def moved(self, to: Evaluated, box: Box | None, is_counted: Array) -> "Run":
        """The run after a move by no search. It is a step, unless that `is_counted`."""
        zero, fall = jnp.zeros_like(self.steps), self.here.value - to.value
        gained = self.method.gained + fall.astype(self.method.gained.dtype)
        watch = monitors.moved(self.monitor, to.x, to.value, to.projected(box)[0], zero)
        return self._replace(
            here=to,
            steps=self.steps + (~is_counted).astype(jnp.int32),
            monitor=watch._replace(walls=zero),
            method=self.method._replace(gained=jnp.maximum(gained, 0)),
        )

    def towards(self, direction: PyTree, phase: int) -> "Run":
        """The run, about to evaluate at params + direction."""
        line = self.line._replace(
            direction=direction, step=jnp.ones_like(self.line.step)
        )
        return self._replace(line=line).at(phase)

    def is_in(self, *phases: int) -> Array:
        return functools.reduce(operator.or_, (self.phase == one for one in phases))

    def at(self, phase: int) -> "Run":
        return self._replace(phase=jnp.full_like(self.phase, phase))


def evaluate(
    problem: Problem, params: PyTree, may_repeat: Array
) -> tuple[Evaluated, Array]:
    """The objective at these parameters, and the evaluations that it took.

    A likelihood's slope may be 0/0 on a bound. Such entries come from a second
    evaluation, just inside.
    """
    box, objective, one = problem.box, problem.objective, jnp.ones((), jnp.int32)
    if problem.residuals is not None:
        return problem.residuals.linearize(params, box), one
    if box is None:
        return Evaluated(params, *objective.evaluate(params)), one
    active = box.active(params)

    def gaps(grad: PyTree) -> PyTree:
        return jax.tree.map(lambda g, side: jnp.isnan(g) & (side != 0), grad, active)

    def turn(carry: Any) -> Any:
        goes_on, count, point, old = carry
        new = Evaluated(params, *objective.evaluate(point))
        mended = jax.tree.map(select, gaps(old.grad), new.grad, old.grad)
        new = select(count == 0, new, old._replace(grad=mended))
        repeats = vectors.largest(gaps(new.grad)) & jnp.isfinite(new.value) & may_repeat
        count += goes_on.astype(jnp.int32)
        new = select(goes_on, new, old)
        return goes_on & repeats & (count == 1), count, box.just_inside(params), new

    value, aux = objective.zeros(params)
    blank = Evaluated(params, value, vectors.zeros_like(params), aux)
    start = may_repeat == may_repeat, 0 * one, params, blank
    _, count, _, found = batching.while_any(lambda carry: carry[0], turn, start)
    return found, count
