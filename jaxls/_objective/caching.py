"""One compilation for each objective, also when called from a plain Python loop."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxls._objective import closures

T = TypeVar("T")


@dataclasses.dataclass
class _Entry:
    """A function of one objective, jitted while that closed over `snapshot`."""

    jitted: Callable[..., Any]
    snapshot: list[Any]


# Passing the objective to one `jit` as a static argument would keep it alive, along
# with the data and the tracers that it closes over. These entries die with it.
_CACHE: dict[tuple[Any, ...], _Entry] = {}


def jit_call(run: Callable[..., T], fun: Callable[..., Any], **arguments: Any) -> T:
    """`run(fun, **arguments)`, compiled once for each `fun` and what it closes over.

    Arrays and floats in the arguments are traced. All other leaves are static.
    """
    if not callable(fun):
        raise TypeError(f"The objective must be a function, but is {fun!r}.")
    leaves, structure = jax.tree.flatten(arguments)
    traced = [leaf if _is_traced(leaf) else None for leaf in leaves]
    static = tuple(None if _is_traced(leaf) else leaf for leaf in leaves)
    try:
        entry = _entry(run, fun)
        result = entry.jitted((structure, static, tuple(map(type, static))), traced)
    except (TypeError, IndexError, ValueError):
        pass
    else:
        # What the objective changes itself, such as a count of calls, is no new data.
        entry.snapshot = closures.snapshot(fun)
        return result
    # The objective takes no weak reference, an argument is unhashable, or its value is
    # needed for a branch or a shape. A mistake of any other kind is raised again here.
    return run(fun, **arguments)


def _is_traced(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | float | complex)


def _entry(run: Callable[..., Any], fun: Callable[..., Any]) -> _Entry:
    # A bound method is a new object each time it is looked up; its owner is not.
    method = getattr(fun, "__func__", None)
    owner = getattr(fun, "__self__", fun) if method else fun
    name, snapshot = (run, id(owner), method), closures.snapshot(fun)
    if name in _CACHE and closures.is_same(_CACHE[name].snapshot, snapshot):
        return _CACHE[name]

    forget = _CACHE.pop  # At exit, the module's names may be gone before the owner.
    alive = weakref.ref(owner, lambda _: forget(name, None))

    def jaxls(key: tuple[Any, ...], traced: list[Any]) -> Any:
        structure, static, _ = key
        leaves = [b if a is None else a for a, b in zip(traced, static, strict=True)]
        fun: Any = method.__get__(alive()) if method else alive()
        return run(fun, **jax.tree.unflatten(structure, leaves))

    _CACHE[name] = _Entry(jax.jit(jaxls, static_argnums=0), snapshot)
    return _CACHE[name]
