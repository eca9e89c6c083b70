"""Runs a loop on an objective, with compiled code that is found by traced program."""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxls._core import debugging, sharding, vectors
from jaxls._core.vectors import PyTree, Vector
from jaxls._objective import effort
from jaxls._objective.objective import Evaluation, Objective
from jaxls._objective.program import OpaqueError, Program, describe
from jaxls._objective.tracing import JaxprCode, Traced, close_over, is_concrete

T = TypeVar("T")
Options: TypeAlias = dict[str, Any] | None

CAPACITY = 64  # The least recently used program makes room for a new one.


def call(
    run: Callable[..., T],
    objective: Objective,
    like: PyTree,
    /,
    *,
    uses_hessian: bool = False,
    **arguments: Any,
) -> T:
    """`run(objective, **arguments)`, for an objective of parameters `like` these.

    Arrays and floats in the arguments are traced. All other leaves are static.
    """
    if debugging.jit_is_disabled():
        # The loops compute NaN in branches that they discard. And outside `jit`, JAX
        # takes a status code for a 64-bit integer.
        with jax.debug_nans(False), jax.numpy_dtype_promotion("standard"):
            return run(objective, **arguments)
    if sharding.is_staged():
        with sharding.mesh_of((objective, arguments)):
            return run(objective, **arguments)

    leaves, structure = jax.tree.flatten(arguments)
    arrays = [leaf if _is_traced(leaf) else None for leaf in leaves]
    static = tuple(None if _is_traced(leaf) else leaf for leaf in leaves)
    task = _Task(run, structure, static, tuple(map(type, static)))
    try:
        functions = _functions(objective, like, uses_hessian, is_concrete(arrays))
    except OpaqueError:
        compiled = jax.jit(lambda *inputs: task(*inputs), keep_unused=True)
        return _finished(compiled(objective, arrays), (objective, arrays))
    return _stored(task, functions, arrays, lambda: _options(objective, like))


def _options(objective: Objective, like: PyTree) -> Options:
    fun: Any = objective.fun
    return effort.compiler_options(fun.func.code.jaxpr, vectors.size(like))


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | float | complex)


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


class _Function(NamedTuple):
    """A traced function: its part of the key, and what each call passes to it."""

    key: tuple[Program, Any, str]
    values: list[Any]
    callbacks: list[Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Differentiated(Objective):
    """An objective whose derivatives were traced apart, with the user's own rules."""

    value_and_grad: Callable[[PyTree], Evaluation]
    linearize: Any = None
    product: Any = None

    def evaluate(self, params: PyTree) -> Evaluation:
        return self.value_and_grad(params)

    def forward_pass(
        self, params: PyTree
    ) -> tuple[Array, PyTree, Callable[[], PyTree]]:
        value, grad, aux = self.evaluate(params)
        return value, aux, lambda: grad

    def hessian(self, params: PyTree) -> Callable[[Vector], Vector]:
        return Partial(self.product, self.linearize(params))


def _functions(
    objective: Objective, like: PyTree, uses_hessian: bool, is_plain_call: bool
) -> list[_Function]:
    """The objective alone if JAX knows its derivatives; or else all that a run uses."""
    assert isinstance(objective.fun, Partial)
    traced, constants = objective.fun.func, objective.fun.args[0]
    try:
        return [_described(traced, constants, is_final=False)]
    except OpaqueError:
        if not (is_plain_call and is_concrete(constants)):
            raise
    parts = [(traced, constants), close_over(objective.evaluate, like)]
    if uses_hessian:
        parts += _hessian_parts(objective, like)
    return [_described(*part, is_final=True) for part in parts]


def _hessian_parts(
    objective: Objective, like: PyTree
) -> list[tuple[Traced, list[Any]]]:
    """The pass that all Hessian products share, and one product."""
    seen = {}

    def linearize(params: PyTree) -> list[Any]:
        residuals, seen["structure"] = jax.tree.flatten(objective.hessian(params))
        seen["types"] = [jax.typeof(x) for x in residuals]
        return residuals

    def product(residuals: list[Any], v: Vector) -> Vector:
        return jax.tree.unflatten(seen["structure"], residuals)(v)

    first = close_over(linearize, like)
    return [
        first,
        close_over(product, seen["types"], jax.eval_shape(vectors.from_params, like)),
    ]


def _described(traced: Any, constants: list[Any], is_final: bool) -> _Function:
    assert isinstance(traced.code, JaxprCode)
    program, values, callbacks = describe(
        traced.code.jaxpr, constants, is_final=is_final
    )
    return _Function((program, traced.structure, traced.mode), values, callbacks)


class _Entry:
    """The compiled code of one task. It has the user's callbacks only during a call."""

    def __init__(self, task: _Task, keys: list[tuple[Program, Any, str]]) -> None:
        self.in_use = threading.Lock()
        self.callbacks: list[list[Any]] = []
        callbacks = self.callbacks

        def stand_in(part: int, index: int) -> Callable[..., Any]:
            return lambda *args, **kwargs: callbacks[part][index](*args, **kwargs)

        def jaxls(values: list[list[Any]], arrays: list[Any]) -> Any:
            parts: list[Any] = []
            for part, (program, structure, mode) in enumerate(keys):
                code = functools.partial(program.run, functools.partial(stand_in, part))
                parts.append(Partial(Traced(code, structure, mode), values[part]))
            return task(
                _Differentiated(*parts) if parts[1:] else Objective(*parts), arrays
            )

        # An input that the task does not read may be all that names the devices.
        self._jit = functools.partial(jax.jit, jaxls, keep_unused=True)
        self._transformed = self._jit()
        self._plain: Callable[..., Any] | None = None

    def run(self, inputs: tuple[Any, Any], options: Callable[[], Options]) -> Any:
        """Under a transformation such as `vmap`, the size of the work is not known."""
        if not is_concrete(inputs):
            return self._transformed(*inputs)
        if self._plain is None:
            self._plain = self._jit(compiler_options=options())
        return self._plain(*inputs)


_ENTRIES: collections.OrderedDict[Any, _Entry] = collections.OrderedDict()
_LOCK = threading.Lock()


def _entry(task: _Task, keys: list[Any]) -> _Entry:
    try:
        hash(key := (task, *keys))
    except TypeError:  # A search of the user's own need not be hashable.
        return _Entry(task, keys)
    with _LOCK:
        entry = _ENTRIES[key] = _ENTRIES.get(key) or _Entry(task, keys)
        _ENTRIES.move_to_end(key)
        if len(_ENTRIES) > CAPACITY:
            _ENTRIES.popitem(last=False)
    return entry


def _stored(
    task: _Task,
    functions: list[_Function],
    arrays: list[Any],
    options: Callable[[], Options],
) -> Any:
    keys, values, callbacks = map(list, zip(*functions, strict=True))
    entry = _entry(task, keys)
    if not any(callbacks):
        return _finished(entry.run((values, arrays), options), (values, arrays))
    if not entry.in_use.acquire(blocking=False):  # By another thread, or a callback.
        entry = _Entry(task, keys)
        entry.in_use.acquire()
    try:
        entry.callbacks[:] = callbacks
        result = jax.block_until_ready(entry.run((values, arrays), options))
        jax.effects_barrier()
        return result
    finally:
        entry.callbacks.clear()
        entry.in_use.release()


def _finished(result: T, inputs: Any) -> T:
    """Waits for a run that reads NumPy's memory, which the caller may overwrite."""
    reads_numpy = any(
        not isinstance(x, jax.Array) and np.ndim(x) for x in jax.tree.leaves(inputs)
    )
    return (
        jax.block_until_ready(result) if reads_numpy and is_concrete(result) else result
    )
