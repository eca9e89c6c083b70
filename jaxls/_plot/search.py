"""The picture of one search."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxls._core import settings
from jaxls._core.vectors import PyTree
from jaxls._driver.line_search import scalar_search as run_scalar_search
from jaxls._plot import figure
from jaxls._plot.survey import Survey, survey
from jaxls._searches.more_thuente import MoreThuente
from jaxls._searches.protocol import Search
from jaxls._searches.status import Status

HEADROOM = 3.0  # The view rises at most this many times as far as the line falls.
MARGIN = 0.08  # The share of the view that stays free above and below.
LETTER = (0.08, 0.14)  # The width and height of a digit, in inches.


def line_search(
    fun: Callable[..., Any],
    params: PyTree,
    direction: PyTree,
    search: Search = MoreThuente(),
    *,
    ax: Any = None,
    num_points: int = 500,
    **options: Any,
) -> Any:
    """Runs `jaxls.line_search`, and draws the line with the search's numbered trials.

    The picture also shows the sufficient-decrease line, the steps that the search
    would accept, and the stretches where the objective is not finite. The axis of
    steps is logarithmic if the trials span more than two decades.

    Args:
        fun: The objective.
        params: The start.
        direction: The direction, shaped as `params`.
        search: The search and its settings.
        ax: The matplotlib axes to draw on. By default, those of a new figure.
        num_points: At about how many steps to evaluate the objective for the curve.
        **options: Further arguments of `jaxls.line_search`, such as `initial_step`.

    Returns:
        The axes.
    """
    settings.require_count("num_points", num_points, least=2)
    found = survey(fun, params, direction, search, num_points, options)
    if ax is None:
        ax = figure.subplots(figsize=(8.5, 4))
    _frame(ax, found, type(search).__name__)
    _draw_line(ax, found, search)
    _draw_trials(ax, found, getattr(search, "needs_slope", True))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return ax


def scalar_search(
    phi: Callable[..., Any],
    search: Search = MoreThuente(),
    *,
    ax: Any = None,
    num_points: int = 500,
    **options: Any,
) -> Any:
    """Runs `jaxls.scalar_search` on `phi(t)`, and draws it as `line_search` does."""
    # The driver chooses the precision of t, from the options.
    t = jax.eval_shape(lambda: run_scalar_search(phi, search, **options)).params
    zero, one = jnp.zeros_like(t), jnp.ones_like(t)
    return line_search(phi, zero, one, search, ax=ax, num_points=num_points, **options)


def _frame(ax: Any, found: Survey, name: str) -> None:
    """Sets the scales, the limits and the title."""
    result = found.result
    count = f"{result.num_evals} trial{'' if result.num_evals == 1 else 's'}"
    status = Status(int(result.status)).name
    ax.set_title(f"{name}: {status} at t = {result.step_size:.4g} after {count}")
    if found.knee is not None:
        ax.set_xscale("symlog", linthresh=found.knee, linscale=0.5)
        ax.xaxis.get_major_locator().set_params(numticks=8)
    ax.set(xlabel="step t", ylabel="φ(t)", xlim=(0, found.curve.step[-1]))
    low, high = _values_in_view(found)
    margin = MARGIN * (high - low) or 1e-6 * abs(high) or 1
    ax.set_ylim(low - margin, high + margin)


def _values_in_view(found: Survey) -> tuple[float, float]:
    """The dip below the start, and as much above it as leaves that visible."""
    values = found.curve.value[np.isfinite(found.curve.value)]
    if not values.size:
        return 0, 0
    low, start, high = values.min(), values[0], values.max()
    if low == start:
        return low, high
    rises = (found.trials.value - start) / (start - low)
    rise = np.max(rises[rises <= HEADROOM], initial=0.5)
    return low, min(high, start + rise * (start - low))


def _draw_line(ax: Any, found: Survey, search: Search) -> None:
    """Draws φ, the bounds on it, and the stretches that pass or are not finite."""
    start, (steps, values, _) = found.start, found.curve
    is_finite = np.isfinite(values)
    # Values far out of view would overflow matplotlib's arithmetic.
    low, high = ax.get_ylim()
    limits = low - 1e3 * (high - low), high + 1e3 * (high - low)
    curve = np.where(is_finite, np.clip(values, *limits), np.nan)
    ax.plot(steps, curve, color="C0", label="φ(t)")

    def bound(c: Any, style: str, label: str) -> None:
        if np.isfinite([start.value, start.slope]).all():
            line = start.value + float(c) * steps * start.slope
            ax.plot(steps, line, style, color="0.35", linewidth=1, label=label)

    if hasattr(search, "c1"):
        bound(search.c1, "--", "sufficient decrease")
    elif hasattr(search, "c"):
        bound(search.c, "--", "sufficient decrease")
        bound(1 - search.c, ":", "too short below this")

    for where, color, label in (
        (found.accepted, "C2", "acceptable"),
        (~is_finite, "0.5", "not finite"),
    ):
        if where.any():
            style = {"color": color, "alpha": 0.25, "linewidth": 1.5, "label": label}
            ax.fill_between(steps, low, high, where=where, **style)


def _draw_trials(ax: Any, found: Survey, needs_slope: bool) -> None:
    """Marks the trials and the answer. A trial out of view stands at the top edge."""
    steps, values, slopes = found.trials
    low, high = ax.get_ylim()
    in_view = np.isfinite(values) & (values <= high)
    is_finite = np.isfinite(values) & (np.isfinite(slopes) | (not needs_slope))
    heights = np.where(in_view, values, high - MARGIN / 2 * (high - low))

    for where, marker, label in (
        (is_finite & in_view, "o", "trial"),
        (is_finite & ~in_view, "^", "trial, above the view"),
        (~is_finite, "X", "trial, not finite"),
    ):
        if where.any():
            ax.plot(steps[where], heights[where], marker, color="C1", label=label)
    answer = float(found.result.step_size), float(found.result.value)
    ring = {"markersize": 12, "fillstyle": "none", "color": "k", "clip_on": False}
    ax.plot(*answer, "o", label="result", **ring)
    _number(ax, np.column_stack([steps, heights]))


def _number(ax: Any, points: np.ndarray) -> None:
    """Numbers the points from 1, with one label for those whose own would overlap."""
    places = (ax.transScale + ax.transLimits).transform(points)
    letter = np.array(LETTER) * ax.figure.dpi / ax.bbox.size

    def overlap(a: list[int], b: list[int]) -> bool:
        distance = abs(places[a].mean(axis=0) - places[b].mean(axis=0))
        return all(distance < letter * [len(_label(a) + _label(b)) / 2 + 1, 1])

    groups: list[list[int]] = []
    for index in range(len(points)):
        group = [index]
        while other := next((g for g in groups if overlap(g, group)), None):
            groups.remove(other)
            group = sorted(other + group)
        groups.append(group)

    for group in groups:
        middle = places[group].mean(axis=0)
        point = (ax.transScale + ax.transLimits).inverted().transform(middle)
        offset = (0, -16 if middle[1] > 0.85 else 9)
        ax.annotate(_label(group), point, offset, "data", "offset points", ha="center")


def _label(indices: list[int]) -> str:
    """Such as "2, 4–7", counting from 1."""
    runs = np.split(np.add(indices, 1), np.flatnonzero(np.diff(indices) > 1) + 1)
    return ", ".join(f"{r[0]}–{r[-1]}" if len(r) > 1 else f"{r[0]}" for r in runs)
