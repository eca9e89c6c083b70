"""How results print."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxls._core.codes import ExplainedCode

MAX_LINES = 30  # Of parameters.


def describe(
    result: Any,
    codes: type[ExplainedCode],
    fields: tuple[str, ...],
    name: str = "",
    by_name: bool = False,
) -> str:
    """A result's status by name, with counts if it is batched, then its main fields."""
    name = name or type(result).__name__
    try:
        found, counts = np.unique(np.asarray(result.status), return_counts=True)
        statuses = [codes(code) for code in found]
        lines = [_line(result, field) for field in fields]
        params = jax.tree.map(lambda leaf: _Text(_preview(leaf)), result.params)
        lines += _parameters(result) if by_name else [f"params: {params}"]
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
    return "\n  ".join([title, *verdicts, *lines])


def _parameters(result: Any) -> list[str]:
    """A line for each parameter, with its error. In a batch these are ranges."""
    lanes, named = np.shape(result.status), jax.tree.leaves_with_path(result.params)
    errors = jax.tree.leaves(result.std_errors) or [None] * len(named)
    lines = []
    for (path, leaf), error in zip(named, errors, strict=True):
        name, shape = jax.tree_util.keystr(path), np.shape(leaf)[len(lanes) :]
        if path and not isinstance(path[0], jax.tree_util.SequenceKey):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
        else:
            name = f"params{name}"
        if math.prod(shape) > MAX_LINES or (lanes and np.iscomplexobj(leaf)):
            lines.append(f"{name}: {leaf.dtype}{list(leaf.shape)}")
            continue
        for index in np.ndindex(shape):
            value = _entry(np.asarray(leaf)[..., *index], 7)
            bar = "" if error is None else _entry(np.asarray(error)[..., *index], 2)
            lines.append(f"{name}{list(index) or ''}: {value}{bar and ' ± '}{bar}")
    rest = len(lines) - MAX_LINES
    return lines if rest <= 0 else [*lines[:MAX_LINES], f"and {rest} more"]


def _entry(values: np.ndarray, digits: int) -> str:
    if np.iscomplexobj(values):
        return f"{complex(values):.{digits}g}"
    return _summary(values, digits)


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


def _summary(scalars: Any, digits: int = 7) -> str:
    """A scalar, or the range of a batch of them."""
    values = np.asarray(scalars, float)
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    return f"{low:.{digits}g}" + (f" to {high:.{digits}g}" if low < high else "")


def _preview(leaf: Array, most: int = 6) -> str:
    if np.ndim(leaf) > 1 or np.size(leaf) > most:
        return f"{leaf.dtype}{list(leaf.shape)}"
    return np.array2string(np.asarray(leaf), precision=6, separator=", ")
