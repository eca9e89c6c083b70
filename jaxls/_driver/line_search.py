"""The public entries to the driver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxls._core import checks, lanes, padding, sharding, vectors
from jaxls._core.scalars import scalar_dtype
from jaxls._core.settings import require_positive
from jaxls._core.vectors import PyTree
from jaxls._driver import derivatives
from jaxls._driver.loop import Line
from jaxls._driver.result import LineSearchResult
from jaxls._objective import store, tracing
from jaxls._objective.objective import Objective
from jaxls._objective.tracing import Function
from jaxls._searches.more_thuente import MoreThuente
from jaxls._searches.protocol import Search, check_search, needs_slope


def line_search(
    fun: Callable[..., Any],
    params: PyTree,
    direction: PyTree,
    search: Search = MoreThuente(),
    *,
    value: ArrayLike | None = None,
    grad: PyTree = None,
    initial_step: ArrayLike = 1.0,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    trace: bool = False,
    differentiate: bool = True,
    mode: str = "reverse",
    batching: str = "auto",
    return_grad: bool = True,
) -> LineSearchResult:
    """Searches φ(t) = fun(params + t·direction, *args) for a step t.

    It works under `jit`, `vmap` and `grad`. A search that fails says so in its status,
    and raises nothing. Every call traces `fun`, and so sees it as it is now. The same
    code over new data of the same shapes is not compiled again.

    Args:
        fun: The objective. It returns a real scalar.
        params: The start: any pytree of float or complex arrays.
        direction: A downhill direction, shaped as `params`. Steepest descent is
            `-grad`, or `-conj(grad)` for complex parameters.
        search: The search and its settings.
        value: The objective at the start, if known.
        grad: Its gradient there, as `jax.grad` gives it. With `value`, it saves the
            evaluation at the start.
        initial_step: The first trial. It is clipped to the search's bounds.
        args: Further arguments of `fun`. It gets them as they are.
        has_aux: Whether `fun` returns a pair (value, aux).
        trace: Whether to record the trials.
        differentiate: Whether derivatives follow the step, or hold it constant.
        mode: How gradients are taken: `"reverse"`, or `"forward"` for an objective
            that holds a `while_loop`.
        batching: How the lanes of a `vmap` run, as in `minimize`. For a search,
            `"auto"` is `"parallel"`.
        return_grad: Whether the result has the gradient. If not, `Backtracking` and
            `Goldstein` differentiate no trial, and a finite value is all that a trial
            needs. With `grad` given too, `fun` need have no derivative.

    Returns:
        The step, the objective there, and how the search ended.

    Examples:
        >>> x = jnp.array([5.0, 5.0])
        >>> print(jaxls.line_search(lambda x: jnp.sum(x**2), x, -4 * x))
        LineSearchResult
          CONVERGED
          step_size: 0.25
          value: 0
          num_evals: 2
          params: [0., 0.]
    """
    function = Function(fun, "fun", checks.as_args(args), has_aux=has_aux, mode=mode)
    known = value, grad, initial_step
    options = _Options(trace, differentiate, batching, bool(return_grad))
    return _checked_search(function, params, direction, search, known, options)


def scalar_search(
    phi: Callable[..., Any],
    search: Search = MoreThuente(),
    *,
    value: ArrayLike | None = None,
    grad: ArrayLike | None = None,
    initial_step: ArrayLike = 1.0,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    trace: bool = False,
    differentiate: bool = True,
    mode: str = "reverse",
    batching: str = "auto",
    return_grad: bool = True,
) -> LineSearchResult:
    """Searches a function `phi(t, *args)` of one variable, from t = 0.

    This is `line_search` from 0 along 1, so `params` in the result is the step and
    `grad` is the slope. t has the precision of the float arrays among `initial_step`,
    `value`, `grad` and `args`, or else JAX's default.

    Examples:
        >>> result = jaxls.scalar_search(lambda t: (t - 3) ** 2, jaxls.Bisection())
        >>> print(f"{result.step_size:.4f}")
        3.0000
    """
    leaves = jax.tree.leaves((initial_step, value, grad, args))
    arrays = [leaf for leaf in leaves if hasattr(leaf, "dtype")]
    dtype = scalar_dtype(*(x for x in arrays if jnp.issubdtype(x.dtype, jnp.inexact)))
    function = Function(phi, "phi", checks.as_args(args), has_aux=has_aux, mode=mode)
    known = (
        value,
        None if grad is None else checks.as_scalar(grad, "grad"),
        initial_step,
    )
    zero, one = jnp.zeros((), dtype), jnp.ones((), dtype)
    options = _Options(trace, differentiate, batching, bool(return_grad))
    return _checked_search(function, zero, one, search, known, options)


class _Options(NamedTuple):
    trace: bool
    differentiate: bool
    batching: str
    return_grad: bool


def _checked_search(
    function: Function,
    params: PyTree,
    direction: PyTree,
    search: Search,
    known: tuple[ArrayLike | None, PyTree, ArrayLike],
    options: _Options,
) -> LineSearchResult:
    value, grad, initial_step = known
    check_search(search)
    if needs_slope(search) and not options.return_grad:
        raise ValueError(
            f"{type(search).__name__} needs the slope at each trial. With "
            "`return_grad=False`, pass `jaxls.Backtracking()` or `jaxls.Goldstein()`."
        )
    lanes.check(options.batching)
    require_positive("initial_step", initial_step)
    params = checks.as_params(params)
    objective, line = traced_along(
        function,
        params=params,
        direction=checks.like_params(direction, params, "direction"),
        search=search,
        initial_step=checks.as_scalar(initial_step, "initial_step"),
        value=None if value is None else checks.as_scalar(value, "value"),
        grad=None if grad is None else checks.like_params(grad, params, "grad"),
    )
    result = store.call(
        _search,
        objective,
        line["params"],
        num_derivatives=int(options.return_grad or grad is None),
        **line,
        **options._asdict(),
    )
    if result.trace is None:
        return result
    trials = padding.padded(result.trace, result.num_evals)
    if not needs_slope(search):
        none = jnp.zeros_like(result.num_evals)
        trials = trials._replace(slope=padding.padded(trials.slope, none))
    return result._replace(trace=trials)


def _search(
    objective: Objective,
    *,
    trace: bool,
    differentiate: bool,
    batching: str,
    **known: Any,
) -> LineSearchResult:
    line = Line(objective, **known).typed()
    # A search has too few branches to make up for the loss of wide operations.
    way = "parallel" if batching == "auto" else batching
    result = derivatives.solve(line, trace=trace, differentiate=differentiate, way=way)
    if result.trace is None or line.needs_slope:
        return result
    # The padding puts the NaN back, where `jax_debug_nans` does not stop at it.
    no_slopes = jnp.zeros_like(result.trace.slope)
    return result._replace(trace=result.trace._replace(slope=no_slopes))


def traced_along(function: Function, **line: Any) -> tuple[Objective, dict[str, Any]]:
    """The traced objective, and the parts of a line, typed as the objective's value."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        scalars = [line[name] for name in ("search", "initial_step", "value")]
        ahead = vectors.add(line["params"], line["direction"])
        axes = sharding.varying_axes(scalars) | tracing.lane_axes(function, ahead)
        line = sharding.vary(line, axes)
    return tracing.trace(function, line["params"]), line
