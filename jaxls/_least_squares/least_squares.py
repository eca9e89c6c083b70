"""The public entry to least squares."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxls._core import checks, packing, settings, vectors
from jaxls._core.autodiff import gate
from jaxls._core.vectors import PyTree
from jaxls._least_squares import covariance as covariances
from jaxls._least_squares.function import ResidualFunction, allowed_modes, checked_mask
from jaxls._least_squares.losses import LOSSES
from jaxls._least_squares.residuals import Residuals
from jaxls._methods.gauss_newton import Dense, MatrixFree
from jaxls._minimize import error_bars, implicit, state, summary
from jaxls._minimize.arguments import Arguments, pose
from jaxls._minimize.problem import Problem
from jaxls._minimize.result import FitResult, MinimizeStatus
from jaxls._objective.objective import Objective
from jaxls._objective.tracing import check_mode

MAX_DENSE, MAX_ENTRIES = 500, 2**26  # The largest Jacobian to form, past a few columns.


def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    mask: PyTree = None,
    covariance: bool | str = False,
    *,
    has_aux: bool = False,
    mode: str | None = None,
    gtol: ArrayLike | None = None,
    max_steps: int = 1000,
    max_evals: int | None = None,
    history: bool = False,
    progress: bool = False,
    diagnostics: bool = False,
    batching: str = "auto",
) -> FitResult:
    """Finds a local minimum of ½·Σ f_scale²·ρ(r²/f_scale²), by Levenberg-Marquardt.

    It works under `jit`, `vmap` and `grad`, and keeps the promises of `minimize`. The
    arguments that are not listed here mean what they mean there.

    Args:
        residuals: `residuals(params, *args)` returns r: any pytree of real or complex
            arrays. A complex residual counts as two.
        x0: The start: any pytree of float or complex arrays.
        loss: ρ(z), as in SciPy: `"linear"` for z, or one that lets outliers count for
            less: `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`.
        f_scale: The size of residual from which a robust loss sees an outlier.
        mask: Booleans like the residuals. One whose entry is false counts for nothing,
            not even in the degrees of freedom, and may be NaN. It may be traced.
        covariance: Whether to give error bars. `True` takes the noise from the
            residuals, as `curve_fit` does. `"absolute"` is for residuals that are
            already divided by their errors.
        mode: How Jacobians are taken: `"forward"` or `"reverse"`. By default, as the
            function allows and the shapes favour.

    Returns:
        The last point, its cost and `residuals`, and how the run ended. `num_evals`
            counts the points tried.

    Examples:
        >>> t = jnp.arange(6.0)
        >>> y = jnp.array([4.02, 2.39, 1.50, 0.87, 0.56, 0.31])
        >>> decay = lambda p: p["height"] * jnp.exp(-t / p["lifetime"]) - y
        >>> start = {"height": 1.0, "lifetime": 1.0}
        >>> fit = jaxls.least_squares(decay, start, covariance=True)
        >>> print(f"{fit.params['lifetime']:.2f} ± {fit.std_errors['lifetime']:.2f}")
        1.99 ± 0.03
    """
    if not (isinstance(loss, str) and loss in LOSSES):
        raise ValueError(f"`loss` must be one of {tuple(LOSSES)}, but is {loss!r}.")
    settings.require_positive("f_scale", f_scale)
    if covariance not in (False, True, "absolute"):
        raise ValueError(
            f'`covariance` must be False, True or "absolute", but is {covariance!r}.'
        )
    if mode is not None:
        check_mode(mode)
    arguments = _Arguments(
        fun=residuals,
        method=Dense(num_residuals=0, bits=0),  # Until the residuals are traced.
        search=None,
        initial_step=None,
        bounds=bounds,
        has_aux=has_aux,
        mode="reverse",
        gtol=gtol,
        max_steps=max_steps,
        max_evals=max_evals,
        history=history,
        progress=progress,
        batching=batching,
    )
    x0 = checks.as_params(x0, "x0")
    if covariance:
        error_bars.check_size(x0)
    result = arguments.compiled(
        _fit,
        x0,
        args,
        is_scalar=False,
        squares=(mask, checks.as_scalar(f_scale, "f_scale"), loss, mode),
        wanted=(arguments.history_rows, bool(diagnostics), covariance),
    )
    leaves = jax.tree.leaves(result.residuals)
    if vectors.size(leaves) == 1 < vectors.size(x0) and jnp.isrealobj(leaves[0]):
        warnings.warn(
            "`residuals` returned one scalar for several parameters. If that is a "
            "loss, return the residuals before they are squared and summed, or use "
            "`minimize`.",
            stacklevel=2,
        )
    return summary.padded(result)


class _Arguments(Arguments):
    def function(self, args: Any) -> ResidualFunction:
        return ResidualFunction(
            self.fun, "residuals", checks.as_args(args), has_aux=self.has_aux
        )


def _fit(
    traced: Objective, *, params: PyTree, squares: Any, wanted: Any, posing: Any
) -> FitResult:
    rows, diagnostics, covariance = wanted
    residuals, count = _residuals(traced, params, *squares)
    problem, options = pose(residuals.cost(), params, posing)
    problem, x0 = problem.packed(params)
    residuals = dataclasses.replace(residuals, fun=traced.packed().fun)
    kind = Dense if residuals.is_dense else MatrixFree
    problem = problem._replace(
        objective=residuals.cost(),
        residuals=residuals,
        method=kind(num_residuals=count, bits=round(-math.log2(residuals.eps))),
        # The method knows a small gradient in any units.
        gtol=0 * problem.gtol if options.is_default else problem.gtol,
    )
    start = state.init(problem, x0, rows, is_resumable=False)
    view = functools.partial(_result, diagnostics, covariance)
    return packing.unpacked(implicit.solve(problem, options, start, None, view))


def _residuals(
    traced: Objective, params: PyTree, mask: PyTree, f_scale: Any, loss: str, mode: Any
) -> tuple[Residuals, int]:
    """The residuals with the choices that their shapes make, and their number."""
    tree, _ = traced.zeros(params)
    r, x = (jax.eval_shape(vectors.from_params, part) for part in (tree, params))
    count, size = vectors.size(r), vectors.size(x)
    modes = allowed_modes(traced.fun, params, mode)
    is_small = size <= vectors.FEW or (
        size <= MAX_DENSE and size * count <= MAX_ENTRIES
    )
    if not is_small and "reverse" not in modes and size * count > MAX_ENTRIES:
        raise ValueError(
            f"In forward mode the Jacobian must be formed, and {count:,} by {size:,} "
            "is too large. Leave `mode` out, and write loops with `jax.lax.scan`."
        )
    residuals = Residuals(
        fun=traced.fun,
        mask=checked_mask(mask, tree),
        f_scale=jnp.asarray(f_scale, vectors.dtype(r)),
        loss=loss,
        # A backward pass costs about two forward ones, and a masked NaN spoils it.
        modes=modes[::-1] if 2 * count < size and mask is None else modes,
        is_dense=is_small or "reverse" not in modes,
        eps=max(float(jnp.finfo(a.dtype).eps) for a in jax.tree.leaves((tree, params))),
    )
    return residuals, count


def _result(
    diagnostics: bool, covariance: Any, problem: Problem, end: state.MinimizerState
) -> FitResult:
    result = summary.summarize(
        end, problem.method, problem.box, diagnostics=diagnostics, is_fit=True
    )
    is_sound = end.status < MinimizeStatus.UNBOUNDED
    residuals, params = gate(is_sound, (problem.residuals, end.params))
    found, _ = residuals.differentiably(Residuals.__call__, params)
    result = result._replace(residuals=found)
    if not covariance:
        return result
    invert = functools.partial(
        covariances.inverses, is_absolute=covariance == "absolute"
    )
    inverses, units = residuals.differentiably(invert, params, problem.box)
    return error_bars.with_errors(result, problem.box, inverses, units)
