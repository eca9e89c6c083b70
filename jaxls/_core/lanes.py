"""Chooses how the lanes of a `vmap` run: one after another, or side by side.

Side by side, branches become selects, lanes wait for the slowest, and XLA dispatches
hundreds of small operations. One after another, in one kernel, none of that happens.
But a kernel uses one core, and has no wide operations.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxls._core import autodiff, debugging, kernel
from jaxls._core.vectors import PyTree

T = TypeVar("T")
Flat = Callable[..., list[Any]]

CHOICES = ("auto", "sequential", "parallel")
FEW_CORES = 4  # With more, wide operations make up for their waste,
FEW_LANES = 1000  # unless they are too narrow for XLA to share among cores.


def check(batching: Any) -> None:
    """Raises unless `batching` names a way to run lanes."""
    if not (isinstance(batching, str) and batching in CHOICES):
        raise ValueError(f"`batching` must be one of {CHOICES}, but is {batching!r}.")


def call(fun: Callable[[PyTree], T], tree: PyTree, batching: str) -> T:
    """`fun(tree)`, with a rule for `vmap`. No derivative may pass through it."""
    if batching == "parallel" or debugging.jit_is_disabled():
        return fun(tree)
    tracers, rebuild = autodiff.partition_tracers(tree)
    closed, shapes = jax.make_jaxpr(lambda x: fun(rebuild(x)), return_shape=True)(
        tracers
    )
    jaxpr, inputs = closed.jaxpr, [*closed.consts, *tracers]
    split, is_kernel = len(closed.consts), kernel.fits(jaxpr)

    def flat(*inputs: Any) -> list[Any]:
        return jax.core.eval_jaxpr(jaxpr, inputs[:split], *inputs[split:])

    is_forced = batching == "sequential" and not _needs_all_lanes(jaxpr)
    if is_kernel or is_forced:
        flat = _with_rule(flat, kernel.MAX_LANES if is_kernel else 0, is_forced)
    return jax.tree.unflatten(jax.tree.structure(shapes), flat(*inputs))


def _with_rule(fun: Flat, room: int, is_forced: bool) -> Flat:
    """The function, whose every level of `vmap` may become a loop inside its kernel.

    That has `room` for so many lanes. With none, the function is no kernel.
    """

    def rule(size: Any, batched: list[bool], *inputs: Any) -> Any:
        def in_turn(*inputs: Any) -> list[Any]:
            rows, rebuild = autodiff.partition(list(inputs), batched)
            return jax.lax.map(lambda row: fun(*rebuild(row)), rows)

        def by_windows(*inputs: Any) -> list[Any]:
            return _by_windows(kernel.fused(in_turn), list(inputs), batched, room)

        is_whole = all(jax.typeof(x).sharding.mesh.empty for x in inputs)
        can_loop = is_whole and isinstance(size, int) and size > 0
        if can_loop and (is_forced or _is_quicker_in_turn(size)):
            loop = by_windows if 0 < room < size else in_turn
            outputs = _with_rule(loop, room // size, is_forced)(*inputs)
        else:
            outputs = jax.vmap(fun, [0 if flag else None for flag in batched])(*inputs)
        return outputs, [True] * len(outputs)

    wrapped = jax.custom_batching.custom_vmap(kernel.fused(fun) if room else fun)
    wrapped.def_vmap(rule)
    return wrapped


def _by_windows(
    fun: Flat, inputs: list[Any], batched: list[bool], room: int
) -> list[Any]:
    """`fun(*inputs)`, a few rows at a time. The last window may repeat some."""
    rows, rebuild = autodiff.partition(inputs, batched)
    size = len(rows[0])
    count = math.ceil(size / room)
    width = math.ceil(size / count)

    @jax.jit
    def window(start: Any) -> list[Any]:
        parts = [jax.lax.dynamic_slice_in_dim(x, start, width) for x in rows]
        return fun(*rebuild(parts))

    def turn(results: list[Any], start: Any) -> tuple[list[Any], None]:
        write = functools.partial(jax.lax.dynamic_update_slice_in_dim, axis=0)
        return [
            write(*pair, start) for pair in zip(results, window(start), strict=True)
        ], None

    starts = width * jnp.arange(count, dtype=jnp.int32)
    blank = [
        jnp.zeros((size, *x.shape[1:]), x.dtype) for x in window.eval_shape(starts[0])
    ]
    return jax.lax.scan(turn, blank, starts)[0]


def _is_quicker_in_turn(size: int) -> bool:
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return cores <= FEW_CORES or size <= FEW_LANES


def _needs_all_lanes(jaxpr: Any) -> bool:
    """Whether the program names an axis, which may be the batch's."""

    def names_axis(params: dict[str, Any]) -> bool:
        axes = params.get("axes") or ()
        return "axis_name" in params or not all(isinstance(x, int) for x in axes)

    return any(names_axis(equation.params) for equation in kernel.equations(jaxpr))
