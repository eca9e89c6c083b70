"""Watches a run for the reasons to end it, other than success and its budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, sharding, vectors
from jaxls._core.codes import ExplainedCode
from jaxls._core.scalars import divide, eps
from jaxls._core.vectors import PyTree
from jaxls._methods import restart
from jaxls._minimize.result import MinimizeStatus
from jaxls._searches.point import Point
from jaxls._searches.status import Status

ABYSS = 1e20  # A value below −ABYSS·max(1, |f(x0)|) shows that there is no minimum.
NEAR_ABYSS = 1e-8  # This share of that depth shows it too, if the fall ends in NaN.
MAX_WALLS = 4  # Searches in a row that fail at the edge of the objective's domain.
CLEAR = 1e3  # A relative change of this many eps is not rounding.


class Watch(NamedTuple):
    floor: Array
    lowest: Array
    flattest: Array
    idle_steps: Array  # Those since the last new `lowest` value or `flattest` gradient.
    walls: Array
    telling_step: Array  # A longer trial can show that the gradient is wrong.
    is_refuted: Array  # Whether one has, since the run began to stall.
    is_walled: Array  # Whether a trial of the present search was not finite.

    @classmethod
    def begin(cls, like: Array) -> "Watch":
        inf, no = jnp.full_like(like, jnp.inf), jnp.zeros((), bool)
        count = jnp.zeros((), jnp.int32)
        return cls(-inf, inf, inf, count, count, inf, no, no)

    def see_aim(self, stalls: Array, params: PyTree, direction: PyTree) -> "Watch":
        """Notes a new search. After a stall, steps that rounding leaves whole tell."""
        x, d = vectors.from_params(params), vectors.from_params(direction)
        coarsest = max(float(jnp.finfo(p.dtype).eps) for p in jax.tree.leaves(params))

        def whole_step() -> Array:
            step = divide(vectors.largest(x), vectors.largest(d))
            return jnp.where(stalls > 0, CLEAR * coarsest * step, jnp.inf)

        never = sharding.vary(vectors.zero(x) + jnp.inf, sharding.varying_axes(stalls))
        step = jax.lax.cond(batching.any_lane(stalls > 0), whole_step, lambda: never)
        return self._replace(
            telling_step=step.astype(self.floor.dtype),
            is_refuted=self.is_refuted & (stalls > 0),
            is_walled=jnp.zeros_like(self.is_walled),
        )

    def see_trial(self, start: Point, trial: Point) -> "Watch":
        """Notes if the value rose where the slopes at both ends say that it falls."""
        promised = -trial.step * start.slope
        refutes = (
            (trial.step > self.telling_step)
            & (trial.slope < start.slope / 2)
            & (promised > CLEAR * eps(promised) * jnp.abs(start.value))
            & (trial.value - start.value > promised / 10)
        )
        is_finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.slope)
        return self._replace(
            is_refuted=self.is_refuted | refutes & is_finite,
            is_walled=self.is_walled | ~is_finite,
        )

    def see_step(
        self, is_start: Array, verdict: Array, value: Array, grad_norm: Array
    ) -> "Watch":
        """Notes where the run stands, at its start or with a search's verdict."""
        deepest = jnp.finfo(value.dtype).max / 16
        floor = -jnp.minimum(ABYSS * jnp.maximum(1, jnp.abs(value)), deepest)
        is_record = (value < self.lowest) | (grad_norm < self.flattest)
        ends = verdict != Status.RUNNING
        walls = jnp.where(
            self.is_walled & (verdict != Status.CONVERGED), self.walls + 1, 0
        )
        idle_steps = self.idle_steps + ends.astype(jnp.int32)
        return self._replace(
            floor=jnp.where(is_start, floor, self.floor),
            lowest=jnp.minimum(value, self.lowest),
            flattest=jnp.minimum(grad_norm, self.flattest),
            idle_steps=jnp.where(is_record, 0, idle_steps),
            walls=jnp.where(ends, walls, self.walls),
        )

    def endings(self, stalls: Array, patience: int) -> dict[ExplainedCode, Array]:
        is_stuck = (stalls > restart.KINDS) | (self.idle_steps >= patience)
        hits_wall = is_stuck & self.is_walled | (self.walls >= MAX_WALLS)
        # In float32, the squares in an objective may overflow on the way down.
        overflows = hits_wall & (self.lowest < NEAR_ABYSS * self.floor)
        return {
            MinimizeStatus.UNBOUNDED: (self.lowest < self.floor) | overflows,
            MinimizeStatus.WRONG_GRADIENT: is_stuck & self.is_refuted,
            MinimizeStatus.NON_FINITE: hits_wall,
            MinimizeStatus.PRECISION_LIMIT: is_stuck,
        }
