"""Counts what there is to trace and compile in a function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params


class Size(NamedTuple):
    """The primitive equations of the jaxpr, and the fusions of the compiled program."""

    equations: int
    loop_equations: int  # Those of them that are inside a `while_loop`.
    fusions: int


def measure(fun: Callable[..., Any], *arguments: Any) -> Size:
    traced = jax.jit(fun).trace(*arguments)
    jaxpr, text = traced.jaxpr.jaxpr, traced.lower().compile().as_text()
    return Size(_count(jaxpr, True), _count(jaxpr, False), text.count(" fusion("))


def _count(jaxpr: Jaxpr, is_counted: bool) -> int:
    """Counts equations that hold no others: all, or only those below a loop."""
    total = 0
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        counts_inner = is_counted or equation.primitive.name == "while"
        total += sum(_count(j, counts_inner) for j in inner) if inner else is_counted
    return total
