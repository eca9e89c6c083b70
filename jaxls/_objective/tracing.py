"""Traces the user's function as it is now, and makes all that it reads explicit."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr_consts
from jax.tree_util import Partial

from jaxls._core import checks, debugging, nodes, sharding
from jaxls._core.scalars import scalar_dtype
from jaxls._core.vectors import PyTree
from jaxls._objective import arguments, refs
from jaxls._objective.forward import in_forward_mode
from jaxls._objective.objective import Objective

MODES = ("reverse", "forward")


def check_mode(mode: Any) -> None:
    """Raises unless `mode` names a way to take gradients."""
    if mode not in MODES:
        raise ValueError(f'`mode` must be "reverse" or "forward", but is {mode!r}.')


@dataclasses.dataclass(frozen=True)
class Function:
    """The user's function with its further arguments. `name` is what errors call it."""

    fun: Callable[..., Any]
    name: str
    args: tuple[Any, ...] = ()
    kwargs: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    has_aux: bool = False
    keeps_aux: bool = True
    mode: str = "reverse"

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"`{self.name}` must be a function, but is {self.fun!r}.")
        check_mode(self.mode)

    def __call__(self, params: PyTree) -> tuple[Array, PyTree]:
        """The checked value, in at least float32, and the auxiliary data."""
        params = nodes.restored(params)
        output = arguments.call(self.fun, params, self.args, self.kwargs)
        value, aux = checks.split_output(output, self.has_aux, self.name)
        aux = nodes.hidden(aux, params) if self.keeps_aux else None
        return value.astype(scalar_dtype(value)), aux


@dataclasses.dataclass(frozen=True)
class Traced:
    """A traced function of (constants, parameters). `code` takes their leaves."""

    code: Callable[..., list[Any]]
    structure: Any  # Of the output.
    mode: str = "reverse"

    def __call__(self, constants: list[Any], *inputs: PyTree) -> Any:
        def run(tree: Any) -> Any:
            outputs = self.code(tree[0], *jax.tree.leaves(tree[1]))
            return jax.tree.unflatten(self.structure, outputs)

        if self.mode == "forward":
            return in_forward_mode(run, (constants, inputs))
        return run((constants, inputs))


@dataclasses.dataclass(frozen=True, eq=False)
class JaxprCode:
    """A jaxpr as a function. Its constants come first, and may be inputs of it."""

    jaxpr: Any

    def __call__(self, constants: list[Any], *leaves: Any) -> list[Any]:
        split = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(
            self.jaxpr, constants[:split], *constants[split:], *leaves
        )


def trace(function: Function, params: PyTree) -> Objective:
    """The objective at parameters of these types."""
    if debugging.jit_is_disabled() and is_concrete(function(params)):
        return _untraced(function)
    traced, constants = close_over(function, params)
    traced = dataclasses.replace(traced, mode=function.mode)
    return Objective(Partial(traced, constants))


def close_over(fun: Callable[..., Any], *inputs: PyTree) -> tuple[Traced, list[Any]]:
    """`fun` traced at these inputs, and the arrays that it reads besides.

    `jax.closure_convert` would leave integer and key tracers in the closure, where
    they escape a `custom_jvp` under `vmap`.
    """
    # JAX remembers the trace of a function that it has seen, so give it a new one.
    closed, shapes = jax.make_jaxpr(lambda *x: fun(*x), return_shape=True)(*inputs)
    code: Callable[..., list[Any]] = JaxprCode(closed.jaxpr)
    constants, structure = list(closed.consts), jax.tree.structure(shapes)
    if any(map(refs.is_ref, constants)):
        code = functools.partial(refs.with_values, closed.jaxpr)
        constants = [x[...] if refs.is_ref(x) else x for x in constants]
    elif is_concrete(constants):
        return Traced(code, structure), constants
    # Newer jaxprs hold on to their constants, so these become inputs instead.
    lifted = jax.make_jaxpr(lambda *x: code(*x))(constants, *jax.tree.leaves(inputs))
    return Traced(JaxprCode(lifted.jaxpr), structure), [*lifted.consts, *constants]


def is_concrete(tree: Any) -> bool:
    """Whether no transformation is tracing any leaf."""
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(tree))


def _untraced(function: Function) -> Objective:
    """The objective for `jax.disable_jit()`: each evaluation calls the function."""
    checks_nans = debugging.checks_nans()

    def call(params: PyTree) -> tuple[Array, PyTree]:
        with jax.debug_nans(checks_nans):
            return function(params)

    if function.mode == "forward":
        return Objective(Partial(in_forward_mode, Partial(call)))
    return Objective(Partial(call))


def lane_axes(function: Function, params: PyTree) -> frozenset[Any]:
    """The axes of a `shard_map` along which devices have objectives of their own.

    Parameters must be typed as varying along them, or `jax.grad` would sum the
    gradients of all lanes.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return sharding.varying_axes(jax.eval_shape(lambda x: function(x)[0], params))


def without_aux(objective: Objective, params: PyTree) -> Objective:
    """The objective less its auxiliary data, and the inputs that only they need."""
    traced, constants = close_over(lambda params: (objective(params)[0], None), params)
    assert isinstance(traced.code, JaxprCode)
    must_stay = [False] * len(constants) + [True] * len(jax.tree.leaves(params))
    jaxpr, used_constants, used_inputs = dce_jaxpr_consts(
        traced.code.jaxpr, [True], must_stay
    )
    kept = list(itertools.compress(constants, [*used_constants, *used_inputs]))
    return Objective(Partial(Traced(JaxprCode(jaxpr), traced.structure), kept))
