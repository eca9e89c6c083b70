"""What the driver asks of a search."""

from typing import Any, Protocol, runtime_checkable

from jax import Array
from jax.typing import ArrayLike


class SearchState(Protocol):
    """An immutable pytree of scalars, with at least these."""

    @property
    def step_size(self) -> Array:
        """The next trial while the search runs, and its answer afterwards."""

    @property
    def status(self) -> Array:
        """A `Status` code."""

    @property
    def num_evals(self) -> Array:
        """The number of trials so far."""


@runtime_checkable
class Search(Protocol):
    """A line search: a state machine that never sees parameters or the objective.

    Derive from `BaseSearch` to have the promises of all searches kept for you. A
    search with `needs_slope = False` is given NaN for the slope of every trial.
    `line_search` and the optax adapter then run a backward pass only at the trial that
    it accepts, whereas `minimize` runs one at every trial.

    Examples:
        >>> search = jaxls.MoreThuente(c2=0.1)
        >>> state = search.init(9.0, -6.0, initial_step=1.0)  # φ(t) = (t − 3)²
        >>> while state.status == jaxls.Status.RUNNING:
        ...     t = state.step_size
        ...     state = search.step(state, (t - 3) ** 2, 2 * (t - 3))
        >>> print(f"{state.step_size:.3f}")
        3.000
    """

    @property
    def max_evals(self) -> int:
        """The most trials that the search makes. It is static."""

    def init(
        self, value0: ArrayLike, slope0: ArrayLike, initial_step: ArrayLike = 1.0
    ) -> SearchState:
        """The state before the first trial, from φ(0) and φ′(0)."""

    def step(self, state: Any, value: ArrayLike, slope: ArrayLike) -> SearchState:
        """The next state, from φ and φ′ at `state.step_size`.

        A finished state is returned unchanged.
        """


def needs_slope(search: Search) -> bool:
    """Whether the search reads the slopes of its trials."""
    return getattr(search, "needs_slope", True)


def check_search(search: Any) -> None:
    """Raises unless `search` is one."""
    if isinstance(search, type) or not isinstance(search, Search):
        raise TypeError(
            "`search` must be an instance with `init`, `step` and `max_evals`, such as "
            f"`jaxls.MoreThuente()`, but is {search!r}."
        )
