"""What a run is given."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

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


class Options(NamedTuple):
    max_steps: int
    max_evals: int | None
    is_relative: bool  # Whether `gtol` is the default, which the relative tests join.
    report: Callable[..., None] | None = None  # Called each turn, to show progress.


class Request(NamedTuple):
    """What one call of a `Minimizer` asks for. All calls share one compiled loop."""

    afresh: Array  # Whether to evaluate first, and renew the budgets.
    num_steps: Array  # The most steps to take before it pauses.
