"""The objective's forward and backward pass apart, so that a loop can end between."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxls._core.vectors import PyTree


class Forward(NamedTuple):
    value: Array
    aux: PyTree
    saved: list[Array]  # What the backward pass reads, besides the parameters.


class Passes(NamedTuple):
    forward: Callable[[PyTree], Forward]
    backward: Callable[[PyTree, Forward], PyTree]
    blank: Forward  # Zeros, for a loop to start from.


def repeating(objective: Any, like: PyTree) -> Passes:
    """Passes that save nothing. The backward one evaluates the objective again."""

    def unsaved(value: Array, aux: PyTree) -> Forward:
        return Forward(value, aux, [])

    return Passes(
        lambda params: unsaved(*objective(params)),
        lambda params, _: objective.evaluate(params).grad,
        unsaved(*objective.zeros(like)),
    )


def saving(fun: Callable[[PyTree], tuple[Array, PyTree]], like: PyTree) -> Passes:
    """Passes that save the results of matrix products.

    Storing the rest costs more than repeating it, but an effect must not be repeated.
    """

    def plain(params: PyTree) -> tuple[Array, PyTree]:
        return fun(params)

    policy = jax.checkpoint_policies.dots_saveable
    sparing = jax.checkpoint(plain, policy=policy, prevent_cse=False)
    chosen = plain if jax.make_jaxpr(plain)(like).effects else sparing

    def linearize(params: PyTree) -> Any:
        value, pull_back, aux = jax.vjp(chosen, params, has_aux=True)
        return pull_back, value, aux

    closed, (pull_back, *results) = jax.make_jaxpr(linearize, return_shape=True)(like)
    jaxpr, (types, structure) = closed.jaxpr, jax.tree.flatten(pull_back)
    residuals = jaxpr.outvars[: len(types)]
    computed = {variable for eqn in jaxpr.eqns for variable in eqn.outvars}
    is_saved = [not isinstance(x, Literal) and x in computed for x in residuals]

    def only_saved(leaves: list[Any]) -> list[Any]:
        return [x for x, flag in zip(leaves, is_saved, strict=False) if flag]

    def forward(params: PyTree) -> Forward:
        leaves = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(params))
        value, aux = jax.tree.unflatten(
            jax.tree.structure(results), leaves[len(types) :]
        )
        return Forward(value, aux, only_saved(leaves))

    def backward(params: PyTree, done: Forward) -> PyTree:
        variables = [*jaxpr.constvars, *jaxpr.invars, *only_saved(residuals)]
        values = [*closed.consts, *jax.tree.leaves(params), *done.saved]
        known = dict(zip(variables, values, strict=True))
        leaves = [x.val if isinstance(x, Literal) else known[x] for x in residuals]
        return pulled_back(
            jax.tree.unflatten(structure, leaves), jnp.ones_like(done.value)
        )

    blank = jax.tree.map(
        jnp.zeros_like, Forward(results[0], results[1], only_saved(types))
    )
    return Passes(forward, backward, blank)


def pulled_back(pull_back: Callable[[Array], tuple[PyTree]], seed: Array) -> PyTree:
    """The gradient, or an error that says what to do if there is none."""
    try:
        return pull_back(seed)[0]
    except ValueError as error:
        if not is_about_a_loop(error):
            raise
        raise ValueError(
            "The objective holds a loop whose length is not static, so JAX cannot "
            'differentiate it in reverse mode. Pass `mode="forward"`.'
        ) from error


def is_about_a_loop(error: ValueError) -> bool:
    """Whether this is JAX's refusal to run a `while_loop` in reverse."""
    return "Reverse-mode differentiation does not work" in str(error)
