"""Samples the line around a search's trials, and finds the steps that it accepts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxls._core import checks, vectors
from jaxls._core.vectors import PyTree
from jaxls._driver.line_search import line_search
from jaxls._driver.result import LineSearchResult
from jaxls._objective import tracing
from jaxls._searches.bisection import Bisection
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search
from jaxls._searches.status import Status

WIDE = 100  # Trials further apart than this factor get a logarithmic axis.


class Survey(NamedTuple):
    """All that a picture shows. Its points hold NumPy's float64."""

    result: LineSearchResult
    start: Any
    trials: Any
    curve: Any
    accepted: np.ndarray  # A flag for each point of the curve.
    knee: float | None  # The step from which the axis is logarithmic, if it is.


def survey(
    fun: Callable[..., Any],
    params: PyTree,
    direction: PyTree,
    search: Search,
    num_points: int,
    options: dict[str, Any],
) -> Survey:
    """Runs the search, and then samples its line."""
    options = {**options, "trace": True}
    result = line_search(fun, params, direction, search, **options)
    if isinstance(result.status, jax.core.Tracer):
        raise TypeError("A picture needs numbers. Draw it outside `jit` and `vmap`.")
    assert result.trace is not None
    trials = _to_numpy(Point(*(x[: result.num_evals] for x in result.trace)))
    shown = trials.step if trials.step.size else [options.get("initial_step", 1.0)]
    steps, knee = _grid(np.array(shown, float), float(result.step_size), num_points)

    params = checks.as_params(params)
    direction = checks.like_params(direction, params, "direction")
    args, has_aux = options.get("args", ()), options.get("has_aux", False)
    mode = options.get("mode", "reverse")
    function = tracing.Function(fun, "fun", tuple(args), has_aux=has_aux, mode=mode)
    objective = tracing.trace(function, params)

    def slope_of(grad: PyTree) -> Array:
        return vectors.inner(grad, direction, like=result.value)

    def point_at(step: Array) -> Point:
        x = vectors.add(params, vectors.displacement(step, direction))
        value, grad, _ = objective.evaluate(x)
        return Point(step, value, slope_of(grad))

    # One point at a time, so that a large model needs no more memory than its search.
    curve = jax.lax.map(point_at, jnp.asarray(steps, result.value.dtype))
    start = Point(*(column[0] for column in curve))
    if (value := options.get("value")) is not None:
        start = start._replace(value=jnp.asarray(value, result.value.dtype))
    if (grad := options.get("grad")) is not None:
        start = start._replace(slope=slope_of(checks.like_params(grad, params, "grad")))
    accepted = _accepted(search, start, curve)
    return Survey(result, _to_numpy(start), trials, _to_numpy(curve), accepted, knee)


def _grid(
    trials: np.ndarray, answer: float, count: int
) -> tuple[np.ndarray, float | None]:
    """Steps from 0 to beyond the trials, with those among them, and the axis's knee."""
    if trials.max() <= WIDE * trials.min():
        end = max(1.1 * trials.max(), 2 * answer)
        return np.union1d(np.linspace(0, end, count), trials), None
    knee = 10 ** np.floor(np.log10(trials.min()) - 0.5)
    near = np.linspace(0, knee, count // 10 + 1)
    far = np.geomspace(knee, 2 * trials.max(), count - count // 10)
    return np.unique(np.concatenate([near, far, trials])), knee


def _accepted(search: Search, start: Point, curve: Point) -> np.ndarray:
    """Whether the search would accept each point of the curve."""
    if isinstance(search, Bisection):
        # No single trial satisfies it: it takes two, with a sign change between them.
        (_, value0, _), (_, value, slope) = _to_numpy(start), _to_numpy(curve)
        return (np.append(0, slope[:-1]) < 0) & (slope >= 0) & (value <= value0)

    def passes(trial: Point) -> Array:
        state = search.init(start.value, start.slope, trial.step)
        end = search.step(state, trial.value, trial.slope)
        return (end.status == Status.CONVERGED) & (state.step_size == trial.step)

    return np.asarray(jax.jit(jax.vmap(passes))(curve))


def _to_numpy(point: Point) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, float), point)
