"""The first trial of a search, judged with no state. Most searches end there."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxls._core.scalars import select
from jaxls._searches import conditions
from jaxls._searches.hager_zhang import HagerZhang
from jaxls._searches.more_thuente import MoreThuente
from jaxls._searches.point import Point
from jaxls._searches.zoom import Zoom

_WOLFE = (MoreThuente, Zoom, HagerZhang)  # Each accepts a strong Wolfe step.


def step_size(search: Any, start: Point, initial_step: Array) -> Array:
    """The step that `search.init` asks for: 0 if the search cannot begin."""
    if type(search) not in _WOLFE:
        return search.init(start.value, start.slope, initial_step).step_size
    step, can_begin = search._astype(start.value.dtype)._first_step(initial_step)
    is_downhill = (start.slope < 0) & jnp.isfinite(start.slope)
    return select(can_begin & is_downhill, step, 0)


def is_accepted(search: Any, start: Point, trial: Point) -> Array:
    """Whether the search is sure to end at this first trial, with success."""
    if type(search) not in _WOLFE:
        return jnp.zeros_like(trial.step, bool)
    search = search._astype(start.value.dtype)
    is_wolfe = conditions.strong_wolfe(
        start, trial, search.c1, search.c2, noise=search.noise
    )
    return is_wolfe & (trial.step > 0) & jnp.isfinite(trial.value)
