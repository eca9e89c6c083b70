"""Finds a way to differentiate a gradient that comes from a `custom_vjp`.

Forward mode fails if the gradient calls a `custom_vjp` itself, as that of `odeint`
does. Reverse mode fails if it holds a `while_loop`. That of diffrax does both.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import jaxprs_in_params

from jaxls._objective import control
from jaxls._objective.control import holds
from jaxls._objective.passes import is_about_a_loop

T = TypeVar("T")

RULE = "custom_vjp_call"


def calls_custom_vjp(fun: Callable[[Any], Any], x: Any) -> bool:
    """Whether the function does so at any depth."""
    return holds(jax.make_jaxpr(lambda x: fun(x))(x).jaxpr, RULE)


def has_reverse_mode(fun: Callable[[Any], Any], x: Any) -> bool:
    """Whether reverse mode can differentiate the function."""
    try:
        jax.eval_shape(lambda x: jax.vjp(fun, x)[1](fun(x)), x)
    except ValueError as error:
        if not is_about_a_loop(error):
            raise
        return False
    return True


def without_rules(fun: Callable[[Any], T], x: Any) -> T:
    """`fun(x)`, with each `custom_vjp` in it replaced by its plain function."""
    closed, shapes = jax.make_jaxpr(lambda x: fun(x), return_shape=True)(x)
    outputs = control.evaluate(_equation, closed, *jax.tree.leaves(x))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _equation(eqn: Any, arguments: list[Any]) -> list[Any]:
    if eqn.primitive.name in (RULE, "remat2"):  # Forward mode needs no checkpoint.
        body = eqn.params.get("call_jaxpr") or eqn.params["jaxpr"]
        return control.evaluate(_equation, body, *arguments)
    has_rule = any(holds(inner, RULE) for inner in jaxprs_in_params(eqn.params))
    results = control.descend(_equation, eqn, arguments) if has_rule else None
    return results or control.bind(eqn.primitive, arguments, eqn.params)
