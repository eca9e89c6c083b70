"""The public entry to the methods."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxls._core import checks, packing
from jaxls._core.vectors import PyTree
from jaxls._methods.base import Method
from jaxls._minimize import error_bars, implicit, state, summary
from jaxls._minimize.arguments import Arguments, as_method
from jaxls._minimize.problem import Options, Problem
from jaxls._minimize.result import FitResult, MinimizeResult
from jaxls._searches import initial_step as rules
from jaxls._searches.protocol import Search


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    method: str | Method = "lbfgs",
    *,
    search: Search | None = None,
    initial_step: rules.Rule | ArrayLike | None = None,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    has_aux: bool = False,
    mode: str = "reverse",
    gtol: ArrayLike | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    history: bool = False,
    progress: bool = False,
    diagnostics: bool = False,
    batching: str = "auto",
    covariance: bool = False,
) -> MinimizeResult | FitResult:
    """Finds a local minimum of `fun(params, *args)`.

    It works under `jit`, `vmap` and `grad`. A run that fails says why in its status,
    and returns the best finite point. Derivatives follow from grad = 0 at the result:
    they reach `args`, what `fun` closes over and the active bounds, and are zero for
    `x0`. After a spent budget they may be far off. Every call traces `fun`, and so sees
    it as it is now.

    Args:
        fun: The objective. It returns a real scalar.
        x0: The start: any pytree of float or complex arrays.
        method: `"steepest"`, `"cg"`, `"bfgs"`, `"ssbroyden"`, `"lbfgs"`, `"newton"`,
            `"newton-cg"` or `"trust-region"`, in any letter case, or an object from
            `jaxls.methods`. SciPy's `"L-BFGS-B"` means `"lbfgs"`, and its
            `"trust-exact"`, `"trust-ncg"` and `"trust-krylov"` the trust region.
        search: The line search. By default, the one that suits the method.
        initial_step: Each search's first trial: a number, or a rule from
            `jaxls.initial_step`. By default the method chooses, and scales its
            direction so that the first trial is 1.
        args: Further arguments of `fun`. It gets them as they are.
        bounds: A pair (low, high). Each side is `None`, a scalar, an array, or a pytree
            like `x0` (or a prefix of it) of those. SciPy's `Bounds` and its list of
            (min, max) tuples work too. `fun` is never evaluated outside them.
        has_aux: Whether `fun` returns a pair (value, aux).
        mode: How gradients are taken: `"reverse"`, or `"forward"` for an objective
            that holds a `while_loop`.
        gtol: If given, the run succeeds when max|grad| ≤ `gtol`; with bounds, of the
            projected gradient. By default it succeeds when the curvature that it
            measures shows a minimum, to the precision at hand and in any units.
        max_steps: The most steps to take. It is static.
        max_evals: The most evaluations to make, if any limit. It is static. Either
            budget may be `sys.maxsize`, which means 2³¹ − 1.
        history: Whether to record each step.
        progress: Whether to show a progress bar. It needs tqdm.
        diagnostics: Whether to return a `FitResult` that says how often the run
            restarted, and whether another method took over.
        batching: How the lanes of a `vmap` run: `"sequential"`, one after another;
            `"parallel"`, side by side; or `"auto"`, whichever should be faster.
        covariance: Whether to return a `FitResult` with the inverse Hessian and its
            `std_errors`. They are error bars if `fun` is a negative log likelihood.

    Returns:
        The last point, the objective there, and how the run ended.

    Examples:
        >>> rosenbrock = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = jaxls.minimize(rosenbrock, jnp.array([-1.2, 1.0]))
        >>> print(result.success, result.params.round(3))
        True [1. 1.]
    """
    arguments = Arguments(
        fun=fun,
        method=as_method(method),
        search=search,
        initial_step=initial_step,
        bounds=bounds,
        has_aux=has_aux,
        mode=mode,
        gtol=gtol,
        max_steps=max_steps,
        max_evals=max_evals,
        history=history,
        progress=progress,
        batching=batching,
    )
    x0, rows = checks.as_params(x0, "x0"), arguments.history_rows
    if covariance not in (False, True):
        raise ValueError(f"`covariance` must be True or False, but is {covariance!r}.")
    if covariance:
        error_bars.check_size(x0)
    wanted = rows, bool(diagnostics), bool(covariance)
    return summary.padded(
        arguments.call(_minimize, x0, args, uses_hessian=covariance, wanted=wanted)
    )


def _minimize(
    problem: Problem, options: Options, x0: PyTree, *, wanted: tuple[int, bool, bool]
) -> MinimizeResult | FitResult:
    rows, diagnostics, covariance = wanted

    def summarized(problem: Problem, end: state.MinimizerState) -> Any:
        method, box = problem.method, problem.box
        return summary.summarize(
            end, method, box, diagnostics=diagnostics, is_fit=covariance
        )

    problem, x0 = problem.packed(x0)
    start = state.init(problem, x0, rows, is_resumable=False)
    result = implicit.solve(problem, options, start, None, summarized)
    return packing.unpacked(
        error_bars.by_hessian(problem, result) if covariance else result
    )
