"""One compilation for each objective, also when called from a plain Python loop."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# Passing the objective to one `jit` as a static argument would keep it alive, along
# with the data and the tracers that it closes over. These entries die with it.
_JITTED: dict[tuple[Any, ...], Callable[..., Any]] = {}


def jit_call(run: Callable[..., T], fun: Callable[..., Any], **arguments: Any) -> T:
    """`run(fun, **arguments)`, compiled once for each `fun`.

    Arrays and floats in the arguments are traced. All other leaves are static.
    """
    if not callable(fun):
        raise TypeError(f"The objective must be a function, but is {fun!r}.")
    leaves, structure = jax.tree.flatten(arguments)
    traced = [leaf if _is_traced(leaf) else None for leaf in leaves]
    static = tuple(None if _is_traced(leaf) else leaf for leaf in leaves)
    key = (structure, static, tuple(map(type, static)))
    try:
        hash(key)
        jitted = _jitted(run, fun)
    except TypeError:  # Something is unhashable, or takes no weak reference.
        return run(fun, **arguments)
    try:
        return jitted(key, traced)
    except (TypeError, IndexError):
        pass
    # The objective may need the value of an argument, for a branch or a shape. Any
    # other mistake is raised again here.
    return run(fun, **arguments)


def _is_traced(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSU"
    return isinstance(leaf, jax.Array | float | complex)


def _jitted(run: Callable[..., T], fun: Callable[..., Any]) -> Callable[..., T]:
    # A bound method is a new object each time it is looked up; its owner is not.
    method = getattr(fun, "__func__", None)
    owner = getattr(fun, "__self__", fun) if method else fun
    entry = (run, id(owner), method)
    if entry not in _JITTED:
        alive = weakref.ref(owner, lambda _, cache=_JITTED: cache.pop(entry))  # type: ignore[misc]

        def jaxls(key: tuple[Any, ...], traced: list[Any]) -> T:
            structure, static, _ = key
            leaves = [
                b if a is None else a for a, b in zip(traced, static, strict=True)
            ]
            fun: Any = method.__get__(alive()) if method else alive()
            return run(fun, **jax.tree.unflatten(structure, leaves))

        _JITTED[entry] = jax.jit(jaxls, static_argnums=0)
    return _JITTED[entry]
