"""Runs a loop on an objective, with compiled code that is found by traced program."""

import collections
import contextlib
import dataclasses
import itertools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxls._core import debugging, nodes, packing, sharding, vectors
from jaxls._core.autodiff import with_rule
from jaxls._core.vectors import PyTree, Vector
from jaxls._objective import control, effort
from jaxls._objective.control import OpaqueError
from jaxls._objective.objective import Evaluation, Objective
from jaxls._objective.program import Reader
from jaxls._objective.tracing import Traced, close_over, is_concrete

T = TypeVar("T")

_TRACED = jax.Array | np.ndarray | np.generic | float | complex
CAPACITY = 64  # The least recently used executable makes room for a new one.


def call(
    run: Callable[..., T],
    objective: Objective,
    like: PyTree,
    /,
    *,
    num_derivatives: int = 1,
    is_scalar: bool = True,
    **arguments: Any,
) -> T:
    """`run(objective, **arguments)`, for an objective of parameters `like` these.

    Arrays and floats in the arguments are traced. All other leaves are static. `run`
    takes `num_derivatives` of the objective: 0, 1 for its gradient, 2 for its Hessian.
    Those of one that is not scalar cannot be traced ahead, so its rules must be copied.
    """
    arguments, like = nodes.hidden((arguments, like), like)
    if debugging.jit_is_disabled():
        # The loops compute NaN in branches that they discard. And outside `jit`, JAX
        # takes a status code for a 64-bit integer.
        with jax.debug_nans(False), jax.numpy_dtype_promotion("standard"):
            return nodes.restored(run(objective, **arguments))
    if sharding.is_staged():
        with sharding.mesh_of((objective, arguments)):
            return nodes.restored(run(objective, **arguments))

    leaves, structure = jax.tree.flatten(arguments)
    arrays = [x if isinstance(x, _TRACED) else None for x in leaves]
    static = tuple(None if isinstance(x, _TRACED) else x for x in leaves)
    task = _Task(run, structure, static, tuple(map(type, static)))
    order, inputs = _unwrapped((objective, arrays))
    if order:  # A backward pass reads its data after the call has returned.
        objective, arrays = jax.tree.map(_copied, (objective, arrays))
    with contextlib.suppress(OpaqueError):
        needs = num_derivatives, is_scalar
        keys, values, jaxprs = _functions(objective, like, needs, order, arrays)
        by_columns = num_derivatives > 1 or not is_scalar
        # Under a transformation such as `vmap`, the size of the work is not known.
        is_plain = is_concrete((values, arrays))

        def new_entry() -> _Entry:
            options = effort.options(jaxprs, like, inputs, by_columns)
            return _Entry(task, keys, options if is_plain else None)

        # One entry is one executable, so its key has the types that `jit` looks at.
        types = map(_type, itertools.chain(inputs, *values))
        key = (task, order, is_plain, *keys, *types)
        return nodes.restored(_stored(key, new_entry, values, arrays))
    compiled = jax.jit(lambda *inputs: task(*inputs), keep_unused=True)
    return nodes.restored(_finished(compiled(objective, arrays)))


def _unwrapped(tree: Any) -> tuple[int, list[Any]]:
    """How often the leaves are being differentiated, and the arrays behind them."""
    found = [(0, jax.tree.leaves(tree))]

    def look(leaves: list[Any], order: int) -> tuple[()]:
        found.append((order, leaves))
        lanes = jax.custom_batching.custom_vmap(lambda _: ())
        lanes.def_vmap(lambda size, batched, leaves: (look(leaves, order), ()))
        if is_concrete(leaves):
            return ()
        return with_rule(lanes, lambda at, x, _: (look(at(x), order + 1), ()), leaves)

    if not is_concrete(tree):
        look(found[0][1], 0)
    return found[-1]


def _finished(result: T) -> T:
    """Waits for the run, which may read NumPy memory that the caller will overwrite."""
    jax.block_until_ready(_unwrapped(result)[1])
    return result


def _copied(x: Any) -> Any:
    return x if isinstance(x, jax.Array) or not np.ndim(x) else jnp.array(x)


def _type(x: Any) -> Any:
    is_placed = isinstance(x, jax.Array) and is_concrete(x) and x.committed
    return None if callable(x) else (jax.typeof(x), is_placed and x.sharding)


class _Task(NamedTuple):
    """A function of the objective, with the static part of its other arguments."""

    run: Callable[..., Any]
    structure: Any
    static: tuple[Any, ...]
    types: tuple[type, ...]  # Or True would equal 1.

    def __call__(self, objective: Objective, arrays: list[Any]) -> Any:
        leaves = [
            b if a is None else a for a, b in zip(arrays, self.static, strict=True)
        ]
        with sharding.mesh_of((objective, arrays)):
            return self.run(objective, **jax.tree.unflatten(self.structure, leaves))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Differentiated(Objective):
    """An objective whose derivatives were traced apart, with the user's own rules."""

    value_and_grad: Callable[[PyTree], Evaluation]
    linearize: Any = None
    product: Any = None

    def evaluate(self, params: PyTree) -> Evaluation:
        value, grad, aux = self.value_and_grad(packing.unpacked(params))
        return Evaluation(value, packing.like(params, grad), aux)

    def hessian(self, params: PyTree) -> Callable[[Vector], Vector]:
        def product(apply: Any, residuals: Any, v: Vector) -> Vector:
            return packing.like(v, apply(residuals, packing.unpacked(v)))

        return Partial(product, self.product, self.linearize(packing.unpacked(params)))

    def packed(self) -> Objective:
        return dataclasses.replace(self, fun=super().packed().fun)


def _functions(
    objective: Any, like: PyTree, needs: tuple[int, bool], order: int, arrays: list[Any]
) -> tuple[Any, ...]:
    """The objective with its rules if they can be copied; or all that a run uses."""
    num_derivatives, is_scalar = needs
    parts = [(objective.fun.func, objective.fun.args[0])]
    with contextlib.suppress(OpaqueError):
        return _described(parts, num_derivatives + order)
    if order or not is_scalar:
        raise OpaqueError
    if num_derivatives > 0:
        parts.append(close_over(objective.evaluate, like))
    if num_derivatives > 1:
        parts += _hessian_parts(objective, like)
    keys, values, jaxprs = _described(parts, None)
    # These have lost their rules, so no transformation may need one.
    if not is_concrete((values, arrays)) and (
        _unwrapped([x for _, x in parts])[0]
        or any(control.holds(jaxpr, "custom_vmap_call") for jaxpr in jaxprs)
    ):
        raise OpaqueError
    return keys, values, jaxprs


def _described(parts: list[Any], order: int | None) -> tuple[Any, ...]:
    """For each function: its key, what each call passes to it, and its jaxpr."""
    found = []
    for traced, constants in parts:
        program, values = Reader(order).read(traced.code.jaxpr, constants)
        found.append(
            ((program, traced.structure, traced.mode), values, traced.code.jaxpr)
        )
    return tuple(zip(*found, strict=True))


def _hessian_parts(objective: Objective, like: PyTree) -> list[Any]:
    """The pass that all Hessian products share, and one product."""
    seen = {}

    def linearize(params: PyTree) -> list[Any]:
        residuals, seen["structure"] = jax.tree.flatten(objective.hessian(params))
        seen["types"] = [jax.typeof(x) for x in residuals]
        return residuals

    def product(residuals: list[Any], v: Vector) -> Vector:
        return jax.tree.unflatten(seen["structure"], residuals)(v)

    first, vector = (
        close_over(linearize, like),
        jax.eval_shape(vectors.from_params, like),
    )
    return [first, close_over(product, seen["types"], vector)]


class _Entry:
    """The compiled code of one task. It has the user's callbacks only during a call."""

    def __init__(self, task: _Task, keys: list[Any], options: Any) -> None:
        self.in_use = threading.Lock()
        self.values: list[list[Any]] = []
        lent = self.values

        def stand_in(part: int, index: int) -> Callable[..., Any]:
            return Partial(lambda *args, **kwargs: lent[part][index](*args, **kwargs))

        def jaxls(values: list[list[Any]], arrays: list[Any]) -> Any:
            parts: list[Any] = []
            for part, (program, structure, mode) in enumerate(keys):
                own = [
                    stand_in(part, i) if x is None else x
                    for i, x in enumerate(values[part])
                ]
                parts.append(Partial(Traced(program.run, structure, mode), own))
            kind = _Differentiated if parts[1:] else Objective
            return task(kind(*parts), arrays)

        # An input that the task does not read may be all that names the devices.
        self.run = jax.jit(jaxls, keep_unused=True, compiler_options=options)


_ENTRIES: collections.OrderedDict[Any, _Entry] = collections.OrderedDict()
_LOCK = threading.Lock()


def _stored(key: Any, new_entry: Callable[[], _Entry], values: Any, arrays: Any) -> Any:
    try:
        with _LOCK:
            entry = _ENTRIES[key] = _ENTRIES.get(key) or new_entry()
            _ENTRIES.move_to_end(key)
            if len(_ENTRIES) > CAPACITY:
                _ENTRIES.popitem(last=False)
    except TypeError:  # A search of the user's own need not be hashable.
        entry = new_entry()
    if not any(map(callable, itertools.chain(*values))):
        return _finished(entry.run(values, arrays))
    while not entry.in_use.acquire(blocking=False):  # By another thread, or a callback.
        entry = new_entry()
    try:
        entry.values[:] = values
        passed = [[None if callable(x) else x for x in part] for part in values]
        result = _finished(entry.run(passed, arrays))
        jax.effects_barrier()
        return result
    finally:
        entry.values.clear()
        entry.in_use.release()
