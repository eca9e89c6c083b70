"""What a search returns, and how results print."""

from typing import NamedTuple

from jax import Array

from jaxls._core.printing import describe
from jaxls._core.vectors import PyTree
from jaxls._searches.status import Status


class Trace(NamedTuple):
    """The trials of a search, in order: arrays of length `max_evals`, NaN past the end.

    Attributes:
        step_size: The steps tried.
        value: φ at each.
        slope: φ′ at each; NaN for a search that needs no slopes.
    """

    step_size: Array
    value: Array
    slope: Array


class LineSearchResult(NamedTuple):
    """The outcome of a search. Printing it explains a failure.

    Attributes:
        step_size: The accepted step. On failure the lowest finite trial, or 0 if none
            was lower than the start.
        params: `params + step_size * direction`.
        value: The objective at these `params`, in at least float32.
        grad: Its gradient there, as `jax.grad` gives it.
        aux: Its auxiliary data there, or `None` without `has_aux`.
        status: A `Status` code.
        success: Whether the status is `CONVERGED`.
        num_evals: The number of trials. The evaluation at the start is not one.
        trace: The trials, or `None` without `trace=True`.
    """

    step_size: Array
    params: PyTree
    value: Array
    grad: PyTree
    aux: PyTree
    status: Array
    success: Array
    num_evals: Array
    trace: Trace | None

    def __repr__(self) -> str:
        return describe(self, Status, ("step_size", "value", "num_evals"))
