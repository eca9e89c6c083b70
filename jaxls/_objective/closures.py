"""Notices when data that a function reads from outside itself has been replaced."""

import functools
import gc
import itertools
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

REACH = 500  # The most objects to look at, nearest first.

_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib"))
_ARRAYS = jax.Array | np.ndarray
_SCALARS = int | float | complex | str | np.generic


def snapshot(fun: Any) -> list[Any]:
    """The arrays and scalars in `fun`'s closure and globals, and in what those hold.

    Of an object's attributes only those count that some code in reach names, and of
    a pytree also its leaves.
    """
    names = {"__call__", "__wrapped__"}
    while True:
        things = _in_reach(fun, names)
        codes = (f.__code__ for f in things if isinstance(f, types.FunctionType))
        named = {name for code in codes for name in _names(code)}
        if named <= names:
            return [thing for thing in things if isinstance(thing, _ARRAYS | _SCALARS)]
        names |= named


def is_same(old: list[Any], new: list[Any]) -> bool:
    """Whether two snapshots hold the very same arrays, and equal scalars."""
    return len(old) == len(new) and all(
        a is b or (type(a) is type(b) and isinstance(a, _SCALARS) and a == b)
        for a, b in zip(old, new, strict=True)
    )


def _in_reach(fun: Any, attributes: set[str]) -> list[Any]:
    queue, seen = [fun], set()
    for thing in queue:
        if id(thing) not in seen and not isinstance(thing, _ARRAYS | _SCALARS):
            seen.add(id(thing))
            parts = (part for part in _parts(thing, attributes) if part is not None)
            queue.extend(itertools.islice(parts, REACH - len(queue)))
    return queue


def _parts(thing: Any, attributes: set[str]) -> Iterable[Any]:
    match thing:
        case types.FunctionType():
            used = map(thing.__globals__.get, _names(thing.__code__))
            return itertools.chain(thing.__closure__ or (), used)
        case types.CellType():
            return gc.get_referents(thing)  # Its content, if it has one yet.
        case types.MethodType():
            return thing.__self__, thing.__func__
        case functools.partial():
            return thing.func, thing.args, thing.keywords
        case tuple() | list():
            return thing
        case dict():
            return thing.values()
        case type() | types.ModuleType():
            return ()
    # Unlike `getattr`, this runs no property.
    spaces = getattr(thing, "__dict__", {}), *map(vars, type(thing).__mro__[:-1])
    named = (space[name] for space in spaces for name in sorted(attributes & {*space}))
    return itertools.chain(named, (x for x in jax.tree.leaves(thing) if x is not thing))


def _names(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that the code reads, unless it is a library's."""
    if code.co_filename.startswith(_INSTALLED):
        return
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
