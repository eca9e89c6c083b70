"""Runs searches on lines written in NumPy, many at once, without the driver."""

from typing import NamedTuple

import jax
import numpy as np

from tests.lines import random_lines, smooth, smooth_slope

LANES = 2000  # Every batch is padded to this, so that a search compiles only once.

_init = jax.jit(jax.vmap(lambda search, *start: search.init(*start)))
_step = jax.jit(jax.vmap(lambda search, *trial: search.step(*trial)))


class Run(NamedTuple):
    """An entry for each lane. The trials have a row a turn, NaN once a lane is done."""

    step_size: np.ndarray
    status: np.ndarray
    num_evals: np.ndarray
    steps: np.ndarray
    values: np.ndarray
    slopes: np.ndarray


def drive(search, phi, first, dtype=np.float64):
    """Searches from each first step. A setting may hold an entry for each lane.

    `phi` maps float64 steps to values and slopes, which are then rounded to `dtype`.
    """
    count = np.size(first)

    def pad(x):
        return np.resize(np.asarray(x, dtype), LANES)

    def crop(x):
        return np.asarray(x)[:count]

    def evaluate(steps):
        with np.errstate(all="ignore"):
            return [pad(x) for x in phi(steps.astype(float))]

    search = jax.tree.map(pad, search)
    state = _init(search, *evaluate(np.zeros(count)), pad(first))
    turns = []
    while (running := crop(state.status) == 0).any():
        assert len(turns) < search.max_evals
        trial = evaluate(crop(state.step_size))
        turns.append([np.where(running, crop(x), np.nan) for x in (state[0], *trial)])
        state = _step(search, state, *trial)
    trials = np.reshape(turns, (-1, 3, count)).swapaxes(0, 1)
    return Run(*map(crop, (state.step_size, state.status, state.num_evals)), *trials)


def smooth_lines(count=LANES, seed=0):
    """φ for seeded random lines that are bounded below, and their first steps."""
    coefficients, first = random_lines(count, seed=seed)
    p = coefficients.T
    return (lambda t: (smooth(t, p, np), smooth_slope(t, p))), first


def parabola(t):
    """(t − 1)² and its slope."""
    return (t - 1) ** 2, 2 * (t - 1)


def with_slopes(phi):
    """A JAX function of one step, as `drive` takes it."""
    compiled = jax.jit(jax.vmap(jax.value_and_grad(phi)))
    return lambda t: tuple(map(np.asarray, compiled(t)))
