"""The method of Levenberg and Marquardt, as a trust region (Moré, 1978).

Parameters are measured by their effect on the residuals, so units do not matter. The
model is that of Gauss and Newton, and it tells when the run is done, with no probes.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector
from jaxls._methods.base import Iterate, Outcome, Proposer, Step, Verdict

ACCEPTED, POOR, GOOD = (
    1e-4,
    0.25,
    0.75,
)  # Ratios of the actual to the promised decrease.
SHRINK, GROWTH = 0.5, 3.0  # The next radius, in lengths of a poor step and a good one.
MAX_REFUSALS = 12  # After so many in a row a search takes over, and finds the cause.
MAX_IDLE, RECORD = 3, 0.9  # Trials that bring the value no lower than this share.
ROUNDING = 2.0  # The error of a parameter, in eps.


class Proposal(NamedTuple):
    """A step, and what the model says of the point that it starts from."""

    step: Vector
    length: Array
    promise: Array  # The model's decrease over the step.
    gain: Array  # That to the model's minimum, as a share of the value.
    size: Array  # The parameters' effect on the residuals, as a multiple of those.
    is_tight: Array  # Whether the way to that minimum changes no digit that counts.
    is_sure: Array  # Whether that minimum would be one of the objective.
    is_redundant: Array  # If not, whether it would be so, unless it is a saddle.
    is_plain: Array  # Whether the step goes all the way there.


class Memory(NamedTuple):
    model: Any
    radius: Array  # 0 until the next step sets it.
    last: Proposal  # Without its step.
    records: tuple[Array, Array]  # The least value, and the least gain.
    idle: Array
    refusals: Array
    is_own: Array  # Whether the trial is the method's own, and no search's.


class Marquardt(Proposer):
    """The radius and the verdict. A subclass has the model."""

    num_residuals: int
    bits: int  # Of the mantissa of the narrowest type in the problem.

    _name = "levenberg-marquardt"

    @abc.abstractmethod
    def _init_model(self, x: Vector) -> Any:
        """An empty model."""

    @abc.abstractmethod
    def _propose(self, memory: Memory, iterate: Iterate) -> tuple[Proposal, Memory]:
        """The next step, and the memory with the model and the radius behind it."""

    @property
    def _eps(self) -> float:
        return 2.0**-self.bits

    @property
    def _knows_scale(self) -> bool:
        return True

    def _init(self, x: Vector) -> Memory:
        zero, count, no = vectors.zero(x), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        last = Proposal(None, zero, zero, zero, zero, no, no, no, no)
        records = zero + jnp.inf, zero + jnp.inf
        return Memory(self._init_model(x), zero, last, records, count, count, no)

    def _direction(self, memory: Memory, iterate: Iterate) -> tuple[Vector, Memory]:
        found, memory = self._propose(memory, iterate)
        value = iterate.value.astype(found.gain.dtype)
        (lowest, least), gain = memory.records, found.gain * value
        is_record = (value < RECORD * lowest) | (gain < SHRINK * least)
        return found.step, memory._replace(
            last=found._replace(step=None, is_sure=found.is_sure | (value == 0)),
            records=(jnp.fmin(value, lowest), jnp.fmin(gain, least)),
            idle=select(is_record, 0, memory.idle + 1),
            is_own=jnp.ones_like(memory.is_own),
        )

    def _rounding(self, last: Proposal) -> Array:
        """The gain that rounding can fake, as a share of the value."""
        return (ROUNDING * self._eps) ** 2 * (1 + last.size**2)

    def _verdict(self, memory: Memory) -> Verdict:
        """The way left must be slight beside the error bars, and the parameters.

        A parameter at 0 never moves by a slight share of itself. Then the run goes on
        until it gains only rounding.
        """
        last, floor = memory.last, self._rounding(memory.last)
        is_slight = last.gain <= self._eps**0.75 / self.num_residuals + floor
        is_done = is_slight & last.is_tight | (last.gain <= self._eps**2 * floor)
        is_done |= (last.gain <= floor) & (memory.idle >= MAX_IDLE)
        return Verdict(
            is_minimum=is_done & last.is_sure,
            is_stationary=is_done & last.is_redundant,
            wants_test=~last.is_plain,
        )

    def _judge(
        self, memory: Memory, old: Iterate, new: Iterate
    ) -> tuple[Array, Array, Memory]:
        last, ratio = memory.last, self._ratio(memory, old, new)
        is_accepted = memory.is_own & (ratio > ACCEPTED)
        radius = select(
            ratio > GOOD,
            jnp.maximum(memory.radius, GROWTH * last.length),
            memory.radius,
        )
        # Refusals in a row cut ever deeper.
        cut = SHRINK ** (1 + (memory.refusals // 2).astype(radius.dtype))
        radius = select(ratio >= POOR, radius, cut * last.length)
        retries = memory.is_own & ~is_accepted & (memory.refusals < MAX_REFUSALS)
        retries &= (last.gain > self._rounding(last)) | (memory.idle < MAX_IDLE)
        return (
            is_accepted,
            retries,
            memory._replace(
                radius=radius,
                refusals=select(retries, memory.refusals + 1, 0),
                is_own=is_accepted,
            ),
        )

    def _ratio(self, memory: Memory, old: Iterate, new: Iterate) -> Array:
        """The decrease over the promise. Where values say nothing, slopes do."""
        last, s = memory.last, vectors.subtract(new.x, old.x)
        actual = (old.value - new.value).astype(last.promise.dtype)
        noise = (
            4 * ROUNDING * self._eps * (1 + last.size) * old.value.astype(actual.dtype)
        )
        by_slopes = -vectors.dot(vectors.add(old.grad, new.grad), s) / 2
        ratio = divide(select(abs(actual) <= noise, by_slopes, actual), last.promise)
        is_sound = jnp.isfinite(actual + by_slopes) & (last.promise > 0)
        return select(is_sound, ratio, 0)

    def _restart(self, memory: Memory, metric: Vector, trial: Array) -> Memory:
        last = memory.last._replace(length=jnp.zeros_like(memory.radius))
        return memory._replace(last=last, is_own=jnp.zeros_like(memory.is_own))

    def _update(self, memory: Memory, step: Step, outcome: Outcome) -> Memory:
        """After a search, the radius is as long as its step."""
        length = memory.last.length * step.end.step.astype(memory.radius.dtype)
        has_searched = outcome.has_ended & ~memory.is_own
        return memory._replace(radius=select(has_searched, length, memory.radius))

    def _takes_any_decrease(self, memory: Memory) -> Array:
        return memory.last.length > 0
