"""The course of a run of `minimize`."""

from typing import Any

import numpy as np

from jaxls._plot import figure

PANELS = {
    "value": "value",
    "grad_norm": "max |grad|",
    "step_size": "step size",
    "num_evals": "evaluations",
}
WIDE = 100  # Positive numbers further apart than this factor get a logarithmic axis.


def history(result: Any, *, axes: Any = None, label: str | None = None) -> Any:
    """Draws the value, gradient norm, step size and evaluations at each step of a run.

    Args:
        result: What `jaxls.minimize(..., history=True)` returned.
        axes: Four matplotlib axes to draw on, such as those that an earlier call
            returned. By default, those of a new figure.
        label: The run's name in the legend.

    Returns:
        An array of the four axes.
    """
    if getattr(result, "history", None) is None:
        raise ValueError("`result` has no history. Call `minimize(..., history=True)`.")
    if np.ndim(result.num_steps):
        raise ValueError(
            "`result` is a batch. Draw one lane of it, such as "
            "`jax.tree.map(lambda x: x[0], result)`."
        )
    if axes is None:
        axes = figure.subplots(2, 2, sharex=True, figsize=(8, 5))
    axes = np.ravel(axes)
    if len(axes) != len(PANELS):
        raise ValueError(f"`axes` must hold {len(PANELS)} axes, but holds {len(axes)}.")

    steps = np.arange(int(result.num_steps) + 1)
    for ax, (field, name) in zip(axes, PANELS.items(), strict=True):
        column = np.array(getattr(result.history, field), float)[steps]
        if field == "step_size":
            column[0] = np.nan  # No step leads to the start.
        ax.plot(steps, column, marker=".", markersize=4, label=label)
        ax.set(ylabel=name, yscale="linear" if field == "num_evals" else _scale(ax))
        if ax.get_xscale() == "linear":
            ax.locator_params(axis="x", integer=True)
    for ax in axes[2:]:
        ax.set_xlabel("step")
    if label is not None:
        axes[0].legend()
    return axes


def _scale(ax: Any) -> str:
    """The scale that suits all curves on the axes."""
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    drawn = drawn[np.isfinite(drawn) & (drawn != 0)]
    return "log" if drawn.size and 0 < WIDE * drawn.min() < drawn.max() else "linear"
