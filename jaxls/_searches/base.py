"""What every search promises: budget, bounds, best point and non-finite trials."""

import abc
import functools
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxls._core import counting, settings
from jaxls._core.codes import first_that_holds
from jaxls._core.fusion import not_before, together
from jaxls._core.scalars import eps, scalar_dtype, select
from jaxls._searches.interpolation import between
from jaxls._searches.point import Point
from jaxls._searches.status import Status

EXPANSION = 4.0  # How a search without a model lengthens a step that is too short.
RETREAT = 0.1  # How a step shrinks while no trial has been finite.
RESOLUTION = 2  # Steps closer than this many eps, relatively, cannot be told apart.


class Domain(NamedTuple):
    """How far the objective is known to be finite."""

    reach: Array  # The longest finite trial short of the wall; 0 if none was finite.
    wall: Array  # The shortest trial that was not finite.

    def learn(self, step: Array, finite: Array) -> tuple["Domain", Array]:
        """The domain after a trial, and whether that fell short of a finite one."""
        wall = jnp.where(finite, self.wall, step)
        reach = jnp.where(finite, jnp.maximum(self.reach, step), self.reach)
        in_hole = reach >= wall
        return Domain(
            jnp.where(in_hole, jnp.finfo(step.dtype).tiny, reach), wall
        ), in_hole

    def retreat(self) -> Array:
        """A step short of the wall."""
        return jnp.where(self.reach > 0, between(*self), RETREAT * self.wall)


class Progress(NamedTuple):
    """Where a search stands."""

    step_size: Array
    status: Array
    num_evals: Array
    best_step: Array  # The answer, were the search to end now.
    best_value: Array


class State(NamedTuple):
    """A `BaseSearch`'s `Progress`, and more. Only the first three fields are public."""

    step_size: Array
    status: Array
    num_evals: Array
    best_step: Array
    best_value: Array
    start: Point
    domain: Domain
    memory: Any

    @property
    def progress(self) -> Progress:
        return Progress(*self[:5])


class BaseSearch(settings.Settings, abc.ABC):
    """A search that keeps the promises of all searches, given `begin` and `advance`.

    A subclass is a frozen, keyword-only dataclass and a pytree. Its fields annotated
    `int`, `bool` or `str` are static; the others may be traced.

    Attributes:
        min_step: No trial is shorter.
        max_step: No trial is longer.
        max_evals: The most trials to make. It is static.
        noise: Values within `noise`·eps·|φ(0)| of each other say nothing, and slopes
            decide instead. 0 gives the textbook tests.
        needs_slope: A class attribute: whether `advance` reads the trials' slopes.
    """

    min_step: ArrayLike = 1e-16
    max_step: ArrayLike = 65536.0
    max_evals: int = 100
    noise: ArrayLike = 8.0

    needs_slope: ClassVar[bool] = True

    def __post_init__(self) -> None:
        settings.require_count("max_evals", self.max_evals)
        settings.require_non_negative("noise", self.noise)
        settings.require_non_negative("min_step", self.min_step)
        settings.require(lambda x: x > 0, "max_step > 0", max_step=self.max_step)
        settings.require(
            lambda low, high: low <= high,
            "min_step <= max_step",
            min_step=self.min_step,
            max_step=self.max_step,
        )

    @abc.abstractmethod
    def begin(self, start: Point) -> Any:
        """What the search remembers before its first trial: a pytree of scalars."""

    @abc.abstractmethod
    def advance(
        self, memory: Any, start: Point, trial: Point
    ) -> tuple[ArrayLike, Array, Any]:
        """Judges a finite trial.

        Returns:
            A `Status` code (`CONVERGED` accepts this trial, `RUNNING` goes on), the
                step to try next, and the new memory.
        """

    def init(
        self, value0: ArrayLike, slope0: ArrayLike, initial_step: ArrayLike = 1.0
    ) -> State:
        """The state before the first trial, from φ(0) and φ′(0)."""
        settings.require_positive("initial_step", initial_step)
        dtype = scalar_dtype(value0, slope0)
        search = self._astype(dtype)
        zero, value0, slope0, step = (
            jnp.asarray(x, dtype) for x in (0, value0, slope0, initial_step)
        )
        start = Point(zero, value0, slope0)
        step, can_begin = search._first_step(step)
        status = first_that_holds(
            {
                Status.NON_FINITE: ~(jnp.isfinite(value0) & jnp.isfinite(slope0)),
                Status.NOT_DESCENT: slope0 >= 0,
                Status.AT_MAX_STEP: ~can_begin,
            }
        )
        step = jnp.where(status == Status.RUNNING, step, 0)
        progress = Progress(step, status, jnp.zeros((), jnp.int32), zero, value0)
        domain = Domain(zero, jnp.asarray(jnp.finfo(dtype).max, dtype))
        memory = jax.tree.map(_strongly_typed, search.begin(start))
        progress, domain, memory = together((progress, domain, memory))
        return State(*progress, start, domain, memory)

    @functools.partial(jax.jit, inline=True)  # For those who step it from Python.
    def step(self, state: State, value: ArrayLike, slope: ArrayLike) -> State:
        """The next state, from φ and φ′ at `state.step_size`."""
        search = self._astype(state.step_size.dtype)
        start = Point(state.start.step, *not_before(state.start[1:], state.step_size))
        slope = slope if self.needs_slope else 0
        trial, counts, in_hole, domain = _screen(state, value, slope)

        own, proposal, memory = search.advance(state.memory, start, trial)
        wanted = jnp.where(
            counts & (proposal < domain.wall), proposal, domain.retreat()
        )
        # With all that the updates below read, so that they can work in place.
        wanted, progress, counts, in_hole = together(
            (wanted, state.progress, counts, in_hole)
        )

        own = jnp.where(counts, jnp.asarray(own, jnp.int32), 0)
        ending = search._ending(own, progress, domain, wanted)
        progress = _move_on(progress, ending, trial.value, search._clip(wanted))
        # A hole among the finite trials voids what they taught.
        otherwise = select(in_hole, search.begin(start), state.memory)
        memory = together(select(counts, memory, otherwise))
        # That kernel reads the old memory, so it cannot overwrite it. A second one can,
        # where XLA would copy each scalar apart.
        return State(*together(progress), state.start, domain, together(memory))

    def _ending(
        self, own: Array, old: Progress, domain: Domain, wanted: Array
    ) -> Array:
        """Joins the search's own ending with the shared ones. The lowest code wins."""
        last = old.step_size
        at_floor = (last <= self.min_step) | (wanted <= 0) & (self.min_step == 0)
        shared = first_that_holds(
            {
                Status.INTERVAL_TOO_SMALL: is_narrow(domain.reach, domain.wall),
                Status.MAX_EVALS: old.num_evals >= counting.capped(self.max_evals) - 1,
                Status.AT_MIN_STEP: at_floor & (wanted < last),
                Status.AT_MAX_STEP: (last >= self.max_step) & (wanted > last),
            }
        )
        status = jnp.where((own == 0) | (shared != 0) & (shared < own), shared, own)
        never_finite = (status != 0) & (domain.reach == 0)
        return jnp.where(never_finite, int(Status.NON_FINITE), status)

    def _first_step(self, step: Array) -> tuple[Array, Array]:
        """The first trial, and whether there is one. Traced settings may be unsound."""
        step = self._clip(jnp.where((step > 0) & jnp.isfinite(step), step, 1))
        return step, (step > 0) & (step >= self.min_step)

    def _clip(self, step: Array) -> Array:
        return jnp.clip(step, self.min_step, self.max_step)

    def _astype(self, dtype: DTypeLike) -> Self:
        return jax.tree.map(lambda setting: jnp.asarray(setting, dtype), self)


def is_narrow(a: Array, b: Array, tolerance: ArrayLike = 0.0) -> Array:
    """Whether two steps agree to a relative tolerance, or as far as floats can."""
    tolerance = jnp.maximum(tolerance, RESOLUTION * eps(a))
    return jnp.abs(b - a) <= tolerance * jnp.maximum(a, b)


def _screen(
    state: State, value: ArrayLike, slope: ArrayLike
) -> tuple[Point, Array, Array, Domain]:
    """The trial, whether it counts, whether it fell in a hole, and the new domain.

    A trial counts if it is finite and the search runs. Otherwise the start's value and
    slope stand in, so that what is computed from it and discarded stays finite.
    """
    step, is_running = state.step_size, state.status == Status.RUNNING
    value, slope = (jnp.asarray(x, step.dtype) for x in (value, slope))
    finite = jnp.isfinite(value) & jnp.isfinite(slope)
    counts = is_running & finite
    value, slope = select(counts, (value, slope), state.start[1:])
    domain, in_hole = state.domain.learn(step, finite)
    domain = select(is_running, domain, state.domain)
    value, slope, counts, in_hole, domain = together(
        (value, slope, counts, is_running & in_hole, domain)
    )
    return Point(step, value, slope), counts, in_hole, domain


def _move_on(old: Progress, ending: Array, value: Array, next_step: Array) -> Progress:
    """The progress after a trial with this ending and value."""
    was_running = old.status == Status.RUNNING
    status = jnp.where(was_running, ending, old.status)
    is_taken = (status == Status.CONVERGED) | (status == Status.CROSSED_KINK)
    is_best = was_running & (is_taken | (value < old.best_value))
    best_step = jnp.where(is_best, old.step_size, old.best_step)
    return Progress(
        step_size=jnp.where(status == Status.RUNNING, next_step, best_step),
        status=status,
        num_evals=old.num_evals + was_running.astype(jnp.int32),
        best_step=best_step,
        best_value=jnp.where(is_best, value, old.best_value),
    )


def _strongly_typed(x: ArrayLike) -> Array:
    return jnp.asarray(x, jnp.result_type(x))
