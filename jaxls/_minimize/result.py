"""What `minimize` returns."""

from typing import NamedTuple

import jax
from jax import Array

from jaxls._core.codes import ExplainedCode
from jaxls._core.printing import describe
from jaxls._core.vectors import PyTree


class MinimizeStatus(ExplainedCode):
    """How a run of `minimize` ended.

    Results hold the code as an integer array, which compares equal to a member.

    Attributes:
        message: The likely cause, and what to try.
    """

    RUNNING = 0, "The run has not ended."
    CONVERGED = 1, "No entry of the gradient exceeds `gtol`."
    MAX_STEPS = (
        2,
        "The run took `max_steps` steps. Raise it, go on from `params`, or rescale "
        "the problem.",
    )
    MAX_EVALS = (
        3,
        "The run made `max_evals` evaluations. Raise it, go on from `params`, or "
        "rescale the problem.",
    )
    PRECISION_LIMIT = (
        4,
        "No step makes progress that this precision can show, so `params` is likely "
        "as good as it gets. Raise `gtol`, rescale the problem, or use float64. A kink "
        "in the objective ends a run this way too.",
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
        "domain's edge, change variables so that there is none.",
    )
    WRONG_GRADIENT = (
        7,
        "The objective rises where its gradient says that it falls. Check the "
        "gradient with `jax.test_util.check_grads`, and look for a `stop_gradient`, a "
        "custom rule or a jump.",
    )


class History(NamedTuple):
    """The start and each step: float arrays of length `max_steps + 1`, then NaN.

    Attributes:
        value: The objective.
        grad_norm: max|grad|.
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
        success: Whether max|grad| ≤ `gtol`.
        num_steps: The number of searches that moved the parameters.
        num_evals: The number of evaluations of value and gradient, the first included.
        history: The course of the run, or `None` without `history=True`.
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

    def __repr__(self) -> str:
        return describe(self, MinimizeStatus, ("value", "num_steps", "num_evals"))


for _type in (History, MinimizeResult):
    jax.export.register_namedtuple_serialization(
        _type, serialized_name=f"jaxls.{_type.__name__}"
    )
