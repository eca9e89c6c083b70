"""What a run is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import packing
from jaxls._core.counting import LIMIT
from jaxls._core.vectors import PyTree
from jaxls._methods.base import Method
from jaxls._methods.box import Box
from jaxls._objective.objective import Objective
from jaxls._searches.initial_step import Rule
from jaxls._searches.protocol import Search


class Problem(NamedTuple):
    """All that a run depends on, but for its state and its static `Options`."""

    objective: Objective
    box: Box | None
    method: Method
    search: Search
    initial_step: Rule | Array | None
    gtol: Array
    residuals: Any = None  # For least squares: `linearize` and `gauss_newton`.

    def packed(self, params: PyTree) -> tuple["Problem", PyTree]:
        """The problem and the parameters, with their small arrays joined."""
        if (joined := packing.packed(params)) is params:
            return self, params
        box = self.box and packing.like(Box(joined, joined), self.box)
        return self._replace(objective=self.objective.packed(), box=box), joined

    def precision(self, point: Any) -> float:
        """The eps of the narrowest type among a point's parameters and its value."""
        leaves = jax.tree.leaves((point.params, point.value))
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in leaves)


class Options(NamedTuple):
    max_steps: int
    max_evals: int | None
    is_default: bool  # Whether no `gtol` was given, so that success is tested for.
    batching: str
    report: Callable[..., None] | None = None  # Called each turn, to show progress.
    is_resumed: bool = False  # Whether the state may be that of an earlier run.

    def evals_left(self, spent: Array) -> Array:
        if self.max_evals is None:
            return jnp.full((), LIMIT, jnp.int32)
        return self.max_evals - spent


class Request(NamedTuple):
    """What one call of a `Minimizer` asks for. All calls share one compiled loop."""

    afresh: Array  # Whether to evaluate first, and renew the budgets.
    num_steps: Array  # The most steps to take before it pauses.
