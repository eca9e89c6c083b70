"""Rewrites the program of a kernel, so that more of it runs in vector registers."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr

Rule = Callable[[Any], Callable[..., Array] | None]  # Gives an equation's stand-in.

WIDTH = 64  # LLVM vectorizes a loop this long.
UNROLLED = range(10, 50)  # The sizes that it would unroll, and that are worth padding.


def rewritten(
    fun: Callable[..., list[Any]], rules: Sequence[Rule], *arrays: Any
) -> list[Any]:
    """`fun(*arrays)`, with the rules applied at any depth."""
    closed = _part(jax.make_jaxpr(fun)(*arrays), rules)
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays)


def padded(equation: Any) -> Callable[..., Array] | None:
    """Takes the exponential or the logarithm of a short array as that of a longer one.

    LLVM unrolls a short loop, and XLA then does one number at a time. A batch of decays
    takes up to 1.3 times as long that way. Other functions, and float64, gain nothing.
    """
    if equation.primitive.name not in ("exp", "log", "logistic"):
        return None

    def wide(x: Array) -> Array:
        long = jnp.pad(x.ravel(), (0, WIDTH - x.size), constant_values=1)
        result = equation.primitive.bind(long, **equation.params)
        return jax.lax.optimization_barrier(result)[: x.size].reshape(x.shape)

    array = equation.invars[0].aval
    return wide if array.dtype == jnp.float32 and array.size in UNROLLED else None


def summed(equation: Any) -> Callable[..., Array] | None:
    """Writes a product, which must have no batch axes, as a sum.

    In a kernel that it was told to make, XLA vectorizes a sum but does a product one
    number at a time. A batch of regressions takes up to 1.75 times as long that way.
    """
    if equation.primitive.name != "dot_general":
        return None
    axes, result = equation.params["dimension_numbers"][0], equation.outvars[0].aval
    return lambda a, b: _product(a, b, axes, result.dtype)


def _part(part: Any, rules: Sequence[Rule]) -> Any:
    """What no rule changes is returned itself, so that JAX lowers it only once."""
    if isinstance(part, Jaxpr):
        equations = [_equation(old, rules) for old in part.eqns]
        return part if _same(equations, part.eqns) else part.replace(eqns=equations)
    if isinstance(part, ClosedJaxpr):
        inner = _part(part.jaxpr, rules)
        return part if inner is part.jaxpr else ClosedJaxpr(inner, part.consts)
    if type(part) is tuple:  # Such as the branches of a `cond`.
        new = tuple(_part(old, rules) for old in part)
        return part if _same(new, part) else new
    return part


def _equation(old: Any, rules: Sequence[Rule]) -> Any:
    for rule in rules:
        if (stand_in := rule(old)) is not None:
            (call,) = jax.make_jaxpr(jax.jit(stand_in))(
                *(x.aval for x in old.invars)
            ).eqns
            return call.replace(invars=old.invars, outvars=old.outvars)
    params = {name: _part(value, rules) for name, value in old.params.items()}
    is_same = _same(params.values(), old.params.values())
    return old if is_same else old.replace(params=params)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _product(a: Array, b: Array, axes: Any, dtype: Any) -> Array:
    if len(axes[0]) < a.ndim and len(axes[1]) < b.ndim:  # One row of `a` at a time.
        free = min(set(range(a.ndim)) - set(axes[0]))
        axes = tuple(i - (i > free) for i in axes[0]), axes[1]
        rows = jnp.moveaxis(a, free, 0)
        return jax.lax.map(lambda row: _product(row, b, axes, dtype), rows)
    if len(axes[1]) < b.ndim:
        a, b, axes = b, a, axes[::-1]
    pairs = sorted(zip(*axes, strict=True))
    shared, order = [i for i, _ in pairs], [j for _, j in pairs]
    spread = jax.lax.broadcast_in_dim(jnp.transpose(b, order), a.shape, shared)
    return jnp.sum(a.astype(dtype) * spread.astype(dtype), shared)


def _same(new: Iterable[Any], old: Iterable[Any]) -> bool:
    return all(map(operator.is_, new, old))
