"""Rules that choose a search's first trial from the search before it."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import checks, settings
from jaxls._core.scalars import divide


class LastSearch(NamedTuple):
    """What the rules know of the search before."""

    step: Array
    slope: Array  # At its start.
    decrease: Array
    success: Array  # False before the first search, too.


class Rule(settings.Settings, abc.ABC):
    """A formula for the first trial, and the step to take where it gives none."""

    fallback: ArrayLike

    def __post_init__(self) -> None:
        settings.require_positive("fallback", self.fallback)

    @abc.abstractmethod
    def formula(self, last: LastSearch, slope: Array) -> Array:
        """The first trial along a line whose slope at the start is `slope`."""


class Previous(Rule):
    grow: ArrayLike

    def formula(self, last: LastSearch, slope: Array) -> Array:
        return jnp.asarray(self.grow, slope.dtype) * last.step


class SlopeRatio(Rule):
    def formula(self, last: LastSearch, slope: Array) -> Array:
        return last.step * divide(last.slope, slope)


class Quadratic(Rule):
    def formula(self, last: LastSearch, slope: Array) -> Array:
        return divide(2 * last.decrease, -slope)


def first_trial(rule: Rule | ArrayLike, last: LastSearch, slope: Array) -> Array:
    """The step that a rule, or a plain number, asks for."""
    if not isinstance(rule, Rule):
        return jnp.asarray(rule, slope.dtype)
    step = rule.formula(last, slope)
    is_usable = last.success & (step > 0) & jnp.isfinite(step)
    return jnp.where(is_usable, step, jnp.asarray(rule.fallback, slope.dtype))


def check(rule: Rule | ArrayLike) -> None:
    """Raises unless `rule` is a rule or a positive number."""
    if callable(rule) or isinstance(rule, str):
        raise TypeError(
            "`initial_step` must be a number or a rule. Call the rule, as in "
            "`initial_step=jaxls.initial_step.previous()`."
        )
    if not isinstance(rule, Rule):
        settings.require_positive("initial_step", rule)
        checks.as_scalar(rule, "initial_step")


def previous(grow: ArrayLike = 2.0, *, fallback: ArrayLike = 1.0) -> Rule:
    """The last step times `grow`.

    With `grow = 1 / shrink` this is the classic warm start of `Backtracking`.
    """
    settings.require_positive("grow", grow)
    return Previous(grow=grow, fallback=fallback)


def slope_ratio(*, fallback: ArrayLike = 1.0) -> Rule:
    """The same first-order change as last time: t = t_last·φ′_last(0) / φ′(0).

    Nocedal and Wright, "Numerical Optimization", 2006, section 3.5.
    """
    return SlopeRatio(fallback=fallback)


def quadratic(*, fallback: ArrayLike = 1.0) -> Rule:
    """The minimum of a parabola that falls as far as the last search did: 2Δ / |φ′(0)|.

    Nocedal and Wright, "Numerical Optimization", 2006, equation 3.60.
    """
    return Quadratic(fallback=fallback)
