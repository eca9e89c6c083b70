"""How results print."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxls._core.codes import ExplainedCode


def describe(
    result: Any, codes: type[ExplainedCode], fields: tuple[str, ...], name: str = ""
) -> str:
    """A result's status by name, with counts if it is batched, then its main fields."""
    name = name or type(result).__name__
    try:
        found, counts = np.unique(np.asarray(result.status), return_counts=True)
        statuses = [codes(code) for code in found]
        lines = [_line(result, field) for field in fields]
        params = jax.tree.map(lambda leaf: _Text(_preview(leaf)), result.params)
    except (TypeError, ValueError, RuntimeError):  # Tracers, shapes or remote shards.
        items = (f"{field}={leaf!r}" for field, leaf in result._asdict().items())
        return f"{name}({', '.join(items)})"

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


def _line(result: Any, field: str) -> str:
    """A scalar field, or a tree in brief."""
    lanes = np.shape(result.status)
    leaves = [
        np.abs(x).astype(float).reshape(*lanes, -1)
        for x in jax.tree.leaves(getattr(result, field))
    ]
    entries = np.concatenate(leaves, axis=-1)
    if field == "projected_grad":
        return f"max|projected grad|: {_summary(entries.max(axis=-1, initial=0))}"
    if field == "active":
        return f"active bounds: {_summary(entries.sum(axis=-1))} of {entries.shape[-1]}"
    if field == "used_fallback":
        return f"{field}: {int(entries.sum()) if lanes else bool(entries.any())}"
    return f"{field}: {_summary(getattr(result, field))}"


def _summary(scalars: Array) -> str:
    """A scalar, or the range of a batch of them."""
    values = np.asarray(scalars, float)
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    return f"{low:.7g} to {high:.7g}" if low < high else f"{low:.7g}"


def _preview(leaf: Array, most: int = 6) -> str:
    if np.ndim(leaf) > 1 or np.size(leaf) > most:
        return f"{leaf.dtype}{list(leaf.shape)}"
    return np.array2string(np.asarray(leaf), precision=6, separator=", ")
