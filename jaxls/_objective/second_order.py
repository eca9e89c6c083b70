"""Finds a way to differentiate a gradient that comes from a `custom_vjp`.

Forward mode fails if the gradient calls a `custom_vjp` itself, as that of `odeint`
does. Reverse mode fails if it holds a `while_loop`. That of diffrax does both.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxls._objective import control
from jaxls._objective.passes import is_about_a_loop
from jaxls._objective.program import holds

T = TypeVar("T")

RULE = "custom_vjp_call"


def calls_custom_vjp(fun: Callable[[Any], Any], x: Any) -> bool:
    """Whether the function does so at any depth."""
    return holds(jax.make_jaxpr(lambda x: fun(x))(x).jaxpr, RULE)


def has_reverse_mode(gradient: Callable[[T], T], x: T) -> bool:
    """Whether reverse mode can differentiate the gradient."""
    try:
        jax.eval_shape(lambda x: jax.vjp(gradient, x)[1](x), x)
    except ValueError as error:
        if not is_about_a_loop(error):
            raise
        return False
    return True


def without_rules(fun: Callable[[Any], T], x: Any) -> T:
    """`fun(x)`, with each `custom_vjp` in it replaced by its plain function."""
    closed, shapes = jax.make_jaxpr(lambda x: fun(x), return_shape=True)(x)
    outputs = _evaluate(closed, *jax.tree.leaves(x))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _evaluate(closed: Any, *inputs: Any) -> list[Any]:
    jaxpr, constants = control.opened(closed), getattr(closed, "consts", ())
    return control.evaluate(jaxpr, [*constants, *inputs], _equation)


def _equation(eqn: Any, arguments: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    if name == RULE:
        return _evaluate(eqn.params["call_jaxpr"], *arguments)
    if name in ("checkpoint", "remat2"):  # It saves nothing in forward mode.
        return _evaluate(eqn.params["jaxpr"], *arguments)
    settings, jaxprs = control.parts(eqn) or ({}, ())
    if not any(holds(control.opened(jaxpr), RULE) for jaxpr in jaxprs):
        return control.bind(eqn.primitive, arguments, eqn.params)
    bodies: list[control.Body] = [functools.partial(_evaluate, j) for j in jaxprs]
    return control.rebuild(name, bodies, arguments, settings)
