"""The test of success: a small gradient and, by default, little left to gain.

The size of a gradient depends on the units of the parameters and of the objective. So
with the default `gtol`, a run whose gradient is small goes on until two tests hold that
do not. The next step must promise next to nothing. And each entry of the gradient must
have fallen far below its own peak, or else a restart that favours the entries that have
not must gain nothing either.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, eps, select
from jaxls._core.vectors import Vector
from jaxls._methods.base import Step
from jaxls._searches.status import Status

VALUE_TOLERANCE = 1e-12  # A relative change in the value that is not worth a step.
ROUNDING = 8.0  # It is no less than this many eps, which holds for the parameters too.
VANISHED = 1e-5  # So many eps of the reference count as a value of zero.
DECAY = 1e-3  # How far below its peak each entry of the gradient should fall.
FULL_DECAY = 1e-8  # The same in double precision, which can show a plateau's way out.
MAX_DOUBTS = 3  # The searches that must gain nothing, if one has not.


class Measures(NamedTuple):
    """The size of the projected gradient g at a point x."""

    norm: Array  # max|g|.
    decay: Array  # max|g / peak|.
    sensitivity: Array  # Σ|g·x|.


class Convergence(NamedTuple):
    """Part of a stored format."""

    measures: Measures
    reference: Array  # |f| where the gradient last was not small; at first −1.
    doubts: Array  # The searches that gained nothing, though `decay` was large.
    is_settled: Array  # Whether the relative tests hold.


def init(zero: Array) -> Convergence:
    counts = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    return Convergence(Measures(zero + jnp.inf, zero + 1, zero), zero - 1, *counts)


def measure(x: Vector, grad: Vector, peak: Vector, like: Array) -> Measures:
    """The measures of a gradient, typed as `like`."""
    decay = jax.tree.map(
        lambda g, peak: divide(g, jnp.maximum(jnp.abs(g), peak)), grad, peak
    )
    (norm, decay), (sensitivity,) = vectors.reductions(
        [grad, decay], [vectors.multiply(grad, x)]
    )
    return Measures(*(m.astype(like.dtype) for m in (norm, decay, sensitivity)))


def negligible(state: Convergence, value: Array) -> Array:
    """The largest gain that is not worth a step. The value may tend to zero."""
    rounding = ROUNDING * eps(value)
    return (
        max(VALUE_TOLERANCE, rounding) * jnp.abs(value)
        + rounding * state.measures.sensitivity
        + VANISHED * eps(value) * state.reference
    )


def update(
    old: Convergence,
    measures: Measures,
    step: Step,
    status: Array,
    age: Array,
    gtol: Array,
) -> Convergence:
    """The state where a search has ended with `status`, or where the run starts.

    `age` counts the method's steps since its last restart, before this one.
    """
    value, is_small = step.end.value, measures.norm <= gtol
    reference = select(is_small & (old.reference >= 0), old.reference, jnp.abs(value))
    new = old._replace(measures=measures, reference=reference)

    ratio = jnp.minimum(divide(measures.decay, old.measures.decay), 1)
    has_ended = status != Status.RUNNING
    is_spent = (
        has_ended
        & is_small
        & (_gain(step, status, age, ratio) <= negligible(new, value))
    )
    doubts = select(
        has_ended & ~is_spent,
        0,
        old.doubts + (is_spent & (ratio > 0.5)).astype(jnp.int32),
    )
    decay = FULL_DECAY if eps(value) < FULL_DECAY else DECAY
    is_settled = is_spent & ((measures.decay <= decay) | (doubts >= MAX_DOUBTS))
    is_settled = select(has_ended, is_settled, old.is_settled) | (measures.norm == 0)
    return new._replace(doubts=doubts, is_settled=is_settled)


def wants_restart(old: Convergence, new: Convergence) -> Array:
    """Whether the first doubt has just come up."""
    return (old.doubts == 0) & (new.doubts == 1) & ~new.is_settled


def _gain(step: Step, status: Array, age: Array, ratio: Array) -> Array:
    """What the next step may gain, if this one has shrunk the gradient by `ratio`."""
    start, end = step.start, step.end
    # Twice the depth of the parabola along the line.
    flattening = 1 - divide(end.slope, start.slope)
    depth = select(
        flattening > 0, divide(-end.step * start.slope, flattening) * ratio, jnp.inf
    )
    # A failure proves little unless the direction was steepest descent.
    failure = jnp.maximum(
        start.value - end.value, select(age > 0, jnp.abs(start.slope), 0)
    )
    failure = select(status == Status.AT_MAX_STEP, jnp.inf, failure)
    return select(
        (status == Status.CONVERGED) | (status == Status.CROSSED_KINK), depth, failure
    )
