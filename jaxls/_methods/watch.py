"""Watches a run for the reasons to end it, other than success and its budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._methods.result import MinimizeStatus
from jaxls._searches.point import Point, eps
from jaxls._searches.status import ExplainedCode

ABYSS = 1e20  # A value below −ABYSS·max(1, |f(x0)|) shows that there is no minimum.
MAX_STALLS = 3  # The method's own direction, and each kind of restart.
MAX_IDLE_STEPS = 50  # Steps that bring neither a lowest value nor a flattest gradient.
CLEAR = 1e3  # A relative change of this many eps is not rounding.


class Watch(NamedTuple):
    floor: Array
    lowest: Array
    flattest: Array
    idle_steps: Array
    is_refuted: Array  # Whether a value has belied the slopes, since the last step.
    is_walled: Array  # Whether a trial of the present search was not finite.

    @classmethod
    def begin(cls, like: Array) -> "Watch":
        inf, no = jnp.full_like(like, jnp.inf), jnp.zeros((), bool)
        return cls(-inf, inf, inf, jnp.zeros((), jnp.int32), no, no)

    def see_start(self, is_start: Array, value: Array) -> "Watch":
        deepest = jnp.finfo(value.dtype).max / 16
        floor = -jnp.minimum(ABYSS * jnp.maximum(1, jnp.abs(value)), deepest)
        return self._replace(floor=jnp.where(is_start, floor, self.floor))

    def see_trial(self, start: Point, trial: Point, telling_step: Array) -> "Watch":
        """Notes a trial. Those shorter than `telling_step` say nothing of the slopes."""
        promised = -trial.step * start.slope
        refutes = (
            (trial.step > telling_step)
            & (trial.slope < start.slope / 2)
            & (promised > CLEAR * eps(promised) * jnp.abs(start.value))
            & (trial.value - start.value > promised / 10)
        )
        is_finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
        return self._replace(
            is_refuted=self.is_refuted | refutes & is_finite,
            is_walled=self.is_walled | ~is_finite,
        )

    def see_step(self, ended: Array, value: Array, grad_norm: Array) -> "Watch":
        """Notes where a search ended."""
        is_lower = value < self.lowest
        is_record = is_lower | (grad_norm < self.flattest)
        return self._replace(
            lowest=jnp.minimum(value, self.lowest),
            flattest=jnp.minimum(grad_norm, self.flattest),
            idle_steps=jnp.where(
                is_record, 0, self.idle_steps + ended.astype(jnp.int32)
            ),
        )

    def endings(self, stalls: Array) -> dict[ExplainedCode, Array]:
        is_stuck = (stalls >= MAX_STALLS) | (self.idle_steps >= MAX_IDLE_STEPS)
        return {
            MinimizeStatus.UNBOUNDED: self.lowest < self.floor,
            MinimizeStatus.WRONG_GRADIENT: is_stuck & self.is_refuted,
            MinimizeStatus.NON_FINITE: is_stuck & self.is_walled,
            MinimizeStatus.PRECISION_LIMIT: is_stuck,
        }

    def next_search(self, stalls: Array) -> "Watch":
        is_refuted = self.is_refuted & (stalls > 0)
        return self._replace(
            is_refuted=is_refuted, is_walled=jnp.zeros_like(is_refuted)
        )
