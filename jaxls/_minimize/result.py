"""What `minimize` returns."""

import collections
import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxls._core.codes import ExplainedCode
from jaxls._core.printing import describe
from jaxls._core.vectors import PyTree


class MinimizeStatus(ExplainedCode):
    """How a run of `minimize` or `least_squares` ended.

    Results hold the code as an integer array, which compares equal to a member.

    Attributes:
        message: The likely cause, and what to try.
    """

    RUNNING = 0, "The run has not ended."
    CONVERGED = (
        1,
        "The run has found a minimum, to the precision at hand. With a given `gtol`, "
        "no entry of the gradient exceeds that.",
    )
    MAX_STEPS = (
        2,
        "The run took `max_steps` steps, and was still descending. Raise `max_steps`, "
        "go on from `params`, start nearer, or try another `method`.",
    )
    MAX_EVALS = (
        3,
        "The run made `max_evals` evaluations, and was still descending. Raise "
        "`max_evals`, go on from `params`, start nearer, or try another `method`.",
    )
    PRECISION_LIMIT = (
        4,
        "No step makes progress that this precision can show, and yet `params` is not "
        "shown to be a smooth minimum. It may be one on a kink or a jump, or the run "
        "may have stalled short of it: centre the features, start nearer, or use "
        "float64. A given `gtol` may be out of reach: raise it, or leave it out.",
    )
    UNBOUNDED = (
        5,
        "The objective fell by many orders of magnitude, and seems unbounded below. "
        "Check its sign, or add a penalty.",
    )
    NON_FINITE = (
        6,
        "The value or the gradient is NaN or infinite at the start, or just downhill "
        "of `params`. Start inside the objective's domain. If it falls towards the "
        "domain's edge, pass that edge as `bounds`. If the value is finite and only "
        "the gradient is not, the chain rule has met 0·∞, as in a power or a root of "
        "0: replace that input by 1 with `jnp.where`, and select the result after. "
        "If the data hold NaN, leave those out with the `mask` of `least_squares`.",
    )
    WRONG_GRADIENT = (
        7,
        "The objective rises where its gradient says that it falls. Check the "
        "gradient with `jax.test_util.check_grads`, and look for a `stop_gradient` or "
        "a custom rule.",
    )
    INVALID_BOUNDS = (
        8,
        "The bounds are crossed or NaN, so no point lies within them. Pass low <= "
        "high.",
    )


class History(NamedTuple):
    """The start and each step: float arrays of length `max_steps + 1`, then NaN.

    Attributes:
        value: The objective.
        grad_norm: max|grad|; with bounds, of the projected gradient.
        step_size: The step along the direction that led here; 0 at the start.
        num_evals: The evaluations so far.
    """

    value: Array
    grad_norm: Array
    step_size: Array
    num_evals: Array


class MinimizeResult(NamedTuple):
    """The outcome of `minimize`. Printing it says why the run ended and what to try.

    Attributes:
        params: The minimizer, or on failure the best finite point.
        value: The objective at these `params`, in at least float32.
        grad: Its gradient there, as `jax.grad` gives it.
        aux: Its auxiliary data there, or `None` without `has_aux`.
        status: A `MinimizeStatus` code.
        success: Whether the run has found a minimum, to the precision at hand. With a
            given `gtol`, whether max|grad| ≤ `gtol`.
        num_steps: The number of searches that moved the parameters.
        num_evals: The number of evaluations of value and gradient, the first included.
        history: The record of each step, or `None` without `history=True`.
        active: With bounds, a tree like `params` of −1 for a parameter on its lower
            bound, 1 for one on its upper bound, and else 0. Without, `None`.
        projected_grad: With bounds, `grad` with zeros where a bound holds the
            parameter. Without, `None`.
        num_hessian_products: Their number for `NewtonCG` and `TrustRegion`, where a
            dense Hessian counts as one for each parameter. For other methods, `None`.
    """

    params: PyTree
    value: Array
    grad: PyTree
    aux: PyTree
    status: Array
    success: Array
    num_steps: Array
    num_evals: Array
    history: History | None

    @property
    def active(self) -> PyTree:
        return None

    @property
    def projected_grad(self) -> PyTree:
        return None

    @property
    def num_hessian_products(self) -> Array | None:
        return None

    def __repr__(self) -> str:
        return describe(self, MinimizeStatus, _PRINTED)


_PRINTED = ("value", "num_steps", "num_evals")
_DETAILS = ("active", "projected_grad", "num_hessian_products")
_Details = collections.namedtuple("_Details", MinimizeResult._fields + _DETAILS)  # type: ignore[misc]


class DetailedResult(_Details, MinimizeResult):  # type: ignore[misc]
    """A result that holds the last three attributes as fields.

    Programs unpack and store `MinimizeResult`, so that cannot gain any.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        printed = _present(self, _DETAILS[::-1])
        return describe(self, MinimizeStatus, printed, "MinimizeResult")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class FitResult:
    """A result with more than a `MinimizeResult` has room for.

    It has every attribute of that class, with the same meaning, and those below. What
    was not asked for is `None`. It is a pytree and no tuple, so read it by name: later
    releases may add attributes.

    Attributes:
        num_restarts: With `diagnostics=True`, how often the method dropped what it had
            learnt and started again.
        used_fallback: With `diagnostics=True`, whether a quasi-Newton method took over
            from the one that was asked for.
        residuals: From `least_squares`, the residuals at `params`, with 0 for those
            that are masked.
        covariance: With `covariance`, a matrix over the parameters in the order of
            `jax.flatten_util.ravel_pytree`. A complex one has two rows.
        std_errors: The roots of its diagonal, as a tree like `params`. They are
            infinite for a parameter that the data do not fix, NaN for one on a bound,
            and 0 for one that two equal bounds hold.
    """

    params: PyTree
    value: Array
    grad: PyTree
    aux: PyTree
    status: Array
    success: Array
    num_steps: Array
    num_evals: Array
    history: History | None = None
    active: PyTree = None
    projected_grad: PyTree = None
    num_hessian_products: Array | None = None
    num_restarts: Array | None = None
    used_fallback: Array | None = None
    residuals: PyTree = None
    covariance: Array | None = None
    std_errors: PyTree = None

    def _asdict(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self)}

    def _replace(self, **changes: Any) -> "FitResult":
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        more = (*_DETAILS[::-1], "num_restarts", "used_fallback")
        is_fit = self.residuals is not None or self.std_errors is not None
        return describe(self, MinimizeStatus, _present(self, more), by_name=is_fit)


def _present(result: Any, names: tuple[str, ...]) -> tuple[str, ...]:
    """The attributes to print."""
    return _PRINTED + tuple(n for n in names if getattr(result, n) is not None)
