"""The public entry to the methods."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxls._core import checks, settings, sharding
from jaxls._core.vectors import PyTree
from jaxls._methods.base import Method
from jaxls._methods.bfgs import BFGS
from jaxls._methods.conjugate_gradient import ConjugateGradient
from jaxls._methods.lbfgs import LBFGS
from jaxls._methods.newton import Newton
from jaxls._methods.steepest_descent import SteepestDescent
from jaxls._minimize import implicit
from jaxls._minimize.loop import Options, Problem
from jaxls._minimize.progress import ProgressBar
from jaxls._minimize.result import MinimizeResult
from jaxls._objective import store, tracing
from jaxls._objective.objective import Objective
from jaxls._searches import initial_step as rules
from jaxls._searches.protocol import Search, check_search

METHODS: dict[str, type[Method]] = {
    "steepest": SteepestDescent,
    "cg": ConjugateGradient,
    "bfgs": BFGS,
    "lbfgs": LBFGS,
    "l-bfgs": LBFGS,
    "l-bfgs-b": LBFGS,
    "newton": Newton,
}
GTOL_BY_BITS = {64: 1e-6, 32: 1e-4, 16: 1e-2}


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    method: str | Method = "lbfgs",
    *,
    search: Search | None = None,
    initial_step: rules.Rule | ArrayLike | None = None,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    gtol: ArrayLike | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    history: bool = False,
    progress: bool = False,
) -> MinimizeResult:
    """Finds a local minimum of `fun(params, *args)`.

    It works under `jit`, `vmap` and `grad`. A run that fails says why in its status,
    and returns the best finite point. Derivatives follow from grad = 0 at the result:
    they reach `args` and what `fun` closes over, and are zero for `x0`. As with
    `jax.jit`, `fun` must be pure.

    Args:
        fun: The objective. It returns a real scalar.
        x0: The start: any pytree of float or complex arrays.
        method: `"steepest"`, `"cg"`, `"bfgs"`, `"lbfgs"` or `"newton"`, in any letter
            case, or an object from `jaxls.methods`. `"L-BFGS-B"` means `"lbfgs"`; there
            are no bounds.
        search: The line search. By default, the one that suits the method.
        initial_step: Each search's first trial: a number, or a rule from
            `jaxls.initial_step`. By default the method chooses, and scales its
            direction so that the first trial is 1.
        args: Further arguments of `fun`.
        has_aux: Whether `fun` returns a pair (value, aux).
        gtol: The run succeeds when max|grad| ≤ `gtol`. By default 1e-6 in float64,
            1e-4 in float32 and 1e-2 in half precision, by the narrowest parameter.
        max_steps: The most steps to take. It is static.
        max_evals: The most evaluations to make, if any limit. It is static.
        history: Whether to record each step.
        progress: Whether to show a progress bar. It needs tqdm.

    Returns:
        The last point, the objective there, and how the run ended.

    Examples:
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = jaxls.minimize(rosenbrock, jnp.array([-1.2, 1.0]))
        >>> print(result.success, result.params.round(3))
        True [1. 1.]
    """
    method = _as_method(method)
    search = method._search if search is None else search
    check_search(search)
    if initial_step is not None:
        rules.check(initial_step)
    settings.require_count("max_steps", max_steps, least=0)
    if max_evals is not None:
        settings.require_count("max_evals", max_evals)
    if gtol is not None:
        settings.require_non_negative("gtol", gtol)
    function = tracing.Function(fun, "fun", checks.as_args(args), has_aux=has_aux)
    x0 = checks.as_params(x0, "x0")
    axes = sharding.varying_axes((method, search, initial_step, gtol))
    x0 = sharding.vary(x0, axes | tracing.lane_axes(function, x0))
    return store.call(
        _minimize,
        tracing.trace(function, x0),
        x0,
        uses_hessian=isinstance(method, Newton),
        x0=x0,
        method=method,
        search=search,
        initial_step=initial_step,
        gtol=None if gtol is None else checks.as_scalar(gtol, "gtol"),
        options=Options(int(max_steps), max_evals and int(max_evals), history, None),
        progress=progress,
    )


def _as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in METHODS:
        return METHODS[method.lower()]()
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"Unknown `method` {method!r}. Choose from {', '.join(map(repr, METHODS))}, or "
        "pass an instance such as `jaxls.methods.LBFGS(memory_size=20)`."
    )


def _minimize(
    traced: Objective,
    *,
    x0: PyTree,
    gtol: ArrayLike | None,
    options: Options,
    progress: bool,
    **choices: Any,
) -> MinimizeResult:
    value, _ = traced.zeros(x0)
    if gtol is None:
        bits = min(jnp.finfo(x.dtype).bits for x in jax.tree.leaves((x0, value)))
        gtol = GTOL_BY_BITS[max(bits, 16)]
    if progress:
        options = options._replace(report=ProgressBar(options.max_steps))
    problem = Problem(traced, x0, gtol=jnp.asarray(gtol, value.dtype), **choices)
    return implicit.solve(problem, options)
