"""A search with the derivatives of all its results. They cost nothing until used."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, lanes, vectors
from jaxls._core.autodiff import Leaves, Rebuild, constant, gate, with_rule
from jaxls._core.scalars import divide, eps, select
from jaxls._driver import loop, replay
from jaxls._driver.loop import Line
from jaxls._driver.result import LineSearchResult, Trace
from jaxls._objective.tracing import without_aux
from jaxls._searches.bisection import Bisection, Interval
from jaxls._searches.point import Point

JUMP = 10.0  # A kink changes the slope so many times more than the curvature explains.


def solve(
    line: Line,
    *,
    trace: bool,
    differentiate: bool,
    trusts_start: bool = True,
    way: str = "parallel",
) -> LineSearchResult:
    """Runs the search. `trusts_start` is as in `loop.run`, and `way` a `batching`."""
    run = functools.partial(loop.run, record=trace, trusts_start=trusts_start)

    def primal(line: Line) -> LineSearchResult:
        result, tape = lanes.call(run, line, way)
        if tape is None:
            return result
        return result._replace(trace=Trace(*tape.trials))

    def rule(at: Rebuild, x: Leaves, dx: Leaves) -> tuple[LineSearchResult, Any]:
        options = trace, differentiate, trusts_start
        return jax.jvp(lambda x: _rerun(at, x, *options), (x,), (dx,))

    return with_rule(primal, rule, line)


def _rerun(
    at: Rebuild, x: Leaves, trace: bool, differentiate: bool, trusts_start: bool
) -> LineSearchResult:
    """The search's result, built from operations that JAX can differentiate."""

    def line_if(counts: Array) -> Line:
        return at(gate(counts, x))

    fixed = constant(at(x))
    start = fixed.start()
    result, tape = loop.run(
        fixed._replace(value=start.value, grad=start.grad), record=True
    )
    assert tape is not None
    is_finite = vectors.all_finite((start.value, start.grad), like=start.value)
    start = gate(is_finite, line_if(is_finite).start())
    line = at(x)._replace(value=start.value, grad=start.grad)
    record = replay.Record(_bare(line), tape, result.step_size, result.num_evals)

    def follow() -> tuple[Array, Point | None]:
        trials = replay.replayed_trials(record, not differentiate) if trace else None
        if not differentiate:
            return result.step_size, trials
        if not isinstance(line.search, Bisection):
            return replay.chosen_step(record), trials
        is_root = result.success
        failed = record._replace(num_trials=jnp.where(is_root, 0, result.num_evals))
        last = jnp.maximum(result.num_evals - 1, 0)
        ends = jax.tree.map(lambda column: column[last], tape.states.memory)
        along = line_if(is_root)._replace(grad=constant(start.grad))
        root = _minimizer(_bare(along), result.step_size, ends, is_root)
        return jnp.where(is_root, root, replay.chosen_step(failed)), trials

    # Reverse mode strips the `custom_jvp` rules from the body of a `scan`, which would
    # make second derivatives wrong. It leaves those inside a `cond` alone.
    step, trials = jax.lax.cond(
        batching.anywhere(result.num_evals > 0),
        follow,
        lambda: (result.step_size, tape.trials if trace else None),
    )

    moved = result.step_size != 0
    ahead = line_if(moved)
    end = ahead.evaluate(ahead.params_at(gate(moved, step)))
    if not trusts_start:
        start = gate(is_finite, line_if(is_finite).objective.evaluate(line.params))
    start = start if line.return_grad else start._replace(grad=None)
    value, grad, aux = select(moved, end, start)
    result = result._replace(
        step_size=step, params=line.params_at(step), value=value, grad=grad, aux=aux
    )
    if trials is not None:
        result = result._replace(trace=Trace(*trials))
    return result


def _bare(line: Line) -> Line:
    """The line with only what the step depends on.

    Under a `vmap` over anything else the step is not batched, so its rule may not be.
    """
    return line._replace(objective=without_aux(line.objective, line.params))


def _minimizer(line: Line, step: Array, ends: Interval, is_root: Array) -> Array:
    """`step`, with the derivative that the equation φ′(t) = 0 implies.

    On a kink the equation is another: the values at the two `ends`, one on each side,
    keep their difference as they move along with it.
    """
    steps = jnp.stack([ends.low.step, ends.high.step])
    is_kink = is_root & _encloses_kink(constant(line), steps, ends)
    offsets = select(is_kink, steps - step, 0)

    def equation(t: Array) -> Array:
        points = jax.vmap(lambda t: line.trial(t)[0])(gate(is_root, t) + offsets)
        return select(is_kink, points.value[1] - points.value[0], points.slope[0])

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        one = jnp.ones_like(y)
        return y * divide(one, linear(one))

    return jax.lax.custom_root(
        equation, step, solve=lambda _, guess: guess, tangent_solve=solve_linear
    )


def _encloses_kink(line: Line, steps: Array, ends: Interval) -> Array:
    """Whether neither curvature nor rounding explains how the slope changes."""

    def curvature(t: Array) -> Array:
        return jax.jvp(lambda t: line.trial(t)[0].slope, (t,), (jnp.ones_like(t),))[1]

    bend = jnp.max(abs(jax.vmap(curvature)(steps)))
    x, d = (
        jax.tree.map(abs, tree) for tree in (line.params_at(steps[1]), line.direction)
    )
    precision = max(
        eps(bend), *(float(jnp.finfo(a.dtype).eps) for a in jax.tree.leaves(x))
    )
    grain = precision * divide(vectors.inner(x, d, bend), vectors.inner(d, d, bend))
    first = vectors.inner(line.grad, line.direction, bend)
    noise = precision**0.5 * (abs(first) + jnp.sqrt(abs(ends.low.value) * bend))
    smooth = JUMP * bend * (steps[1] - steps[0] + grain)
    return ends.high.slope - ends.low.slope > smooth + noise
