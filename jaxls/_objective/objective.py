"""The user's function, traced once, with all that it closes over made explicit."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
from jax import Array
from jax.interpreters.partial_eval import dce_jaxpr_consts

from jaxls._core import checks, sharding
from jaxls._core.scalars import scalar_dtype
from jaxls._core.vectors import PyTree

# params -> (value, aux). It is a pytree of all that the function closed over.
Objective: TypeAlias = Callable[[PyTree], tuple[Array, PyTree]]


class Evaluation(NamedTuple):
    value: Array
    grad: PyTree
    aux: PyTree


def evaluate(objective: Objective, params: PyTree) -> Evaluation:
    """The value, the gradient and the auxiliary data at `params`."""
    (value, aux), grad = jax.value_and_grad(objective, has_aux=True)(params)
    return Evaluation(value, grad, aux)


def checked(call: Callable[[PyTree], Any], has_aux: bool, name: str) -> Objective:
    """`call` with its output checked, and its value in at least float32."""

    def objective(params: PyTree) -> tuple[Array, PyTree]:
        value, aux = checks.split_output(call(params), has_aux, name)
        return value.astype(scalar_dtype(value)), aux

    return objective


def lane_axes(objective: Objective, params: PyTree) -> frozenset[Any]:
    """The axes of a `shard_map` along which devices have objectives of their own.

    Parameters must be typed as varying along them, or `jax.grad` would sum the
    gradients of all lanes.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return sharding.varying_axes(jax.eval_shape(objective, params)[0])


def close_over(
    objective: Objective, params: PyTree
) -> tuple[Objective, tuple[jax.ShapeDtypeStruct, PyTree]]:
    """The objective as a pytree, and the shapes of its value and auxiliary data.

    `jax.closure_convert` would leave integer and key tracers in the closure, where
    they escape a `custom_jvp` under `vmap`.
    """
    traced, shapes = jax.make_jaxpr(objective, return_shape=True)(params)
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)

    def call(constants: list[Any], params: PyTree) -> tuple[Array, PyTree]:
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(params))
        return jax.tree.unflatten(structure, outputs)

    return jax.tree_util.Partial(call, list(traced.consts)), shapes


def without_aux(objective: Objective, params: PyTree) -> Objective:
    """The objective less its auxiliary data, and the inputs that only they need."""
    traced = jax.make_jaxpr(lambda params: objective(params)[0])(params)
    must_stay = [False] * len(traced.consts) + [True] * len(traced.in_avals)
    jaxpr, is_used, _ = dce_jaxpr_consts(traced.jaxpr, [True], must_stay)

    def call(constants: list[Any], params: PyTree) -> tuple[Array, None]:
        (value,) = jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(params))
        return value, None

    return jax.tree_util.Partial(call, list(itertools.compress(traced.consts, is_used)))
