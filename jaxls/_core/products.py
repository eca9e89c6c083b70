"""Writes the products of a small program as sums.

In a kernel that it was told to make, XLA vectorizes a sum but does a product one number
at a time. A batch of regressions takes up to 1.75 times as long that way.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr


def by_sums(fun: Callable[..., list[Any]], *arrays: Any) -> list[Any]:
    """`fun(*arrays)`, whose products must have no batch axes."""
    closed = _rewritten(jax.make_jaxpr(fun)(*arrays))
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays)


def _rewritten(part: Any) -> Any:
    """What holds no product is returned itself, so that JAX lowers it only once."""
    if isinstance(part, Jaxpr):
        equations = list(map(_equation, part.eqns))
        return part if _same(equations, part.eqns) else part.replace(eqns=equations)
    if isinstance(part, ClosedJaxpr):
        inner = _rewritten(part.jaxpr)
        return part if inner is part.jaxpr else ClosedJaxpr(inner, part.consts)
    if type(part) is tuple:  # Such as the branches of a `cond`.
        return part if _same(new := tuple(map(_rewritten, part)), part) else new
    return part


def _equation(old: Any) -> Any:
    if old.primitive.name != "dot_general":
        params = {name: _rewritten(value) for name, value in old.params.items()}
        is_same = _same(params.values(), old.params.values())
        return old if is_same else old.replace(params=params)
    axes, dtype = old.params["dimension_numbers"][0], old.outvars[0].aval.dtype
    product = jax.make_jaxpr(lambda a, b: _product(a, b, axes, dtype))
    (call,) = product(*(atom.aval for atom in old.invars)).eqns
    return call.replace(invars=old.invars, outvars=old.outvars)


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
    summed, order = [i for i, _ in pairs], [j for _, j in pairs]
    spread = jax.lax.broadcast_in_dim(jnp.transpose(b, order), a.shape, summed)
    return jnp.sum(a.astype(dtype) * spread.astype(dtype), summed)


def _same(new: Iterable[Any], old: Iterable[Any]) -> bool:
    return all(map(operator.is_, new, old))
