"""What a search returns, and how results print."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxls._driver.trees import PyTree
from jaxls._searches.status import ExplainedCode, Status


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


jax.export.register_namedtuple_serialization(Trace, serialized_name="jaxls.Trace")
jax.export.register_namedtuple_serialization(
    LineSearchResult, serialized_name="jaxls.LineSearchResult"
)


def describe(result: Any, codes: type[ExplainedCode], scalars: tuple[str, ...]) -> str:
    """A result's status by name, with counts if it is batched, then its main fields."""
    name = type(result).__name__
    try:
        found, counts = np.unique(np.asarray(result.status), return_counts=True)
        statuses = [codes(code) for code in found]
        lines = [f"{field}: {_summary(getattr(result, field))}" for field in scalars]
        params = jax.tree.map(lambda leaf: _Text(_preview(leaf)), result.params)
    except (TypeError, ValueError, RuntimeError):  # Tracers, shapes or remote shards.
        fields = (f"{field}={leaf!r}" for field, leaf in result._asdict().items())
        return f"{name}({', '.join(fields)})"

    is_batched = np.ndim(result.status) > 0
    verdicts = [
        (f"{count} " if is_batched else "")
        + status.name
        + ("" if status.name == "CONVERGED" else f": {status.message}")
        for status, count in zip(statuses, counts, strict=True)
    ]
    title = f"{name} of {counts.sum()} lanes" if is_batched else name
    return "\n  ".join([title, *verdicts, *lines, f"params: {params}"])


class _Text(str):
    def __repr__(self) -> str:
        return self


def _summary(scalars: Array) -> str:
    """A scalar, or the range of a batch of them."""
    values = np.asarray(scalars, float)
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    return f"{low:.7g} to {high:.7g}" if low < high else f"{low:.7g}"


def _preview(leaf: Array, most: int = 6) -> str:
    if np.ndim(leaf) > 1 or np.size(leaf) > most:
        return f"{leaf.dtype}{list(leaf.shape)}"
    return np.array2string(np.asarray(leaf), precision=6, separator=", ")
