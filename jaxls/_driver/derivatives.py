"""A search with the derivatives of all its results. They cost nothing until used."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, lanes, vectors
from jaxls._core.autodiff import Leaves, Rebuild, constant, gate, with_rule
from jaxls._core.scalars import divide, select
from jaxls._driver import loop, replay
from jaxls._driver.loop import Line
from jaxls._driver.result import LineSearchResult, Trace
from jaxls._objective.tracing import without_aux
from jaxls._searches.bisection import Bisection
from jaxls._searches.point import Point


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
        root = _root_of_slope(_bare(line_if(is_root)), result.step_size, is_root)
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
    end = ahead.objective.evaluate(ahead.params_at(gate(moved, step)))
    if not trusts_start:
        start = gate(is_finite, line_if(is_finite).objective.evaluate(line.params))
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


def _root_of_slope(line: Line, step: Array, is_root: Array) -> Array:
    """`step`, with the derivative that the equation φ′(t) = 0 implies."""

    def solve_linear(linear: Callable[[Array], Array], y: Array) -> Array:
        one = jnp.ones_like(y)
        return y * divide(one, linear(one))

    return jax.lax.custom_root(
        lambda t: line.trial(gate(is_root, t))[0].slope,
        step,
        solve=lambda _, guess: guess,
        tangent_solve=solve_linear,
    )
