"""The public entries to the driver."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxls._core import checks, sharding, vectors
from jaxls._core.scalars import scalar_dtype
from jaxls._core.settings import require_positive
from jaxls._core.vectors import PyTree
from jaxls._driver import derivatives
from jaxls._driver.loop import Line
from jaxls._driver.result import LineSearchResult
from jaxls._objective import objective
from jaxls._objective.caching import jit_call
from jaxls._searches.more_thuente import MoreThuente
from jaxls._searches.protocol import Search, check_search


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
) -> LineSearchResult:
    """Searches φ(t) = fun(params + t·direction, *args) for a step t.

    It works under `jit`, `vmap` and `grad`. A search that fails says so in its status,
    and raises nothing. `fun` must be pure. It is compiled once, and again when data
    that it closes over is replaced, so pass what changes between calls in `args`.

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
        args: Further arguments of `fun`. Arrays and floats in them are traced. Other
            leaves, such as Python integers, are static: a new value compiles anew.
        has_aux: Whether `fun` returns a pair (value, aux).
        trace: Whether to record the trials.
        differentiate: Whether derivatives follow the step, or hold it constant.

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
    return _checked_search(
        fun,
        params,
        direction,
        search,
        value,
        grad,
        initial_step,
        checks.as_args(args),
        name="fun",
        has_aux=has_aux,
        trace=trace,
        differentiate=differentiate,
    )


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
    return _checked_search(
        phi,
        jnp.zeros((), dtype),
        jnp.ones((), dtype),
        search,
        value,
        None if grad is None else checks.as_scalar(grad, "grad"),
        initial_step,
        checks.as_args(args),
        name="phi",
        has_aux=has_aux,
        trace=trace,
        differentiate=differentiate,
    )


def _checked_search(
    fun: Callable[..., Any],
    params: PyTree,
    direction: PyTree,
    search: Search,
    value: ArrayLike | None,
    grad: PyTree,
    initial_step: ArrayLike,
    args: tuple[Any, ...],
    **static: Any,
) -> LineSearchResult:
    check_search(search)
    require_positive("initial_step", initial_step)
    params = checks.as_params(params)
    return jit_call(
        _search,
        fun,
        params=params,
        direction=checks.like_params(direction, params, "direction"),
        search=search,
        initial_step=checks.as_scalar(initial_step, "initial_step"),
        value=None if value is None else checks.as_scalar(value, "value"),
        grad=None if grad is None else checks.like_params(grad, params, "grad"),
        args=args,
        **static,
    )


def _search(
    fun: Callable[..., Any],
    *,
    args: tuple[Any, ...],
    name: str,
    has_aux: bool,
    trace: bool,
    differentiate: bool,
    **known: Any,
) -> LineSearchResult:
    call = objective.checked(lambda params: fun(params, *args), has_aux, name)
    line = prepare(Line(call, **known))
    return derivatives.solve(line, trace=trace, differentiate=differentiate)


def prepare(line: Line) -> Line:
    """The line with its objective traced, and its scalars typed as the objective's."""
    call, line = line.objective, line._replace(objective=None)  # type: ignore[arg-type]
    axes = sharding.varying_axes((line.search, line.initial_step, line.value))
    if jax.sharding.get_abstract_mesh().manual_axes:
        axes |= objective.lane_axes(call, vectors.add(line.params, line.direction))
    line = sharding.vary(line, axes)
    traced, (value, _) = objective.close_over(call, line.params)
    return line._replace(
        objective=traced,
        initial_step=jnp.asarray(line.initial_step, value.dtype),
        value=None if line.value is None else jnp.asarray(line.value, value.dtype),
    )
