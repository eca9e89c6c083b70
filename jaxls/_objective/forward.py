"""Derivatives of any order and mode for a function that has only forward ones."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxls._core import vectors
from jaxls._core.autodiff import Leaves, Rebuild, partition_floats, with_rule
from jaxls._core.products import contracted

T = TypeVar("T")


def in_forward_mode(fun: Callable[[Any], T], tree: Any) -> T:
    """`fun(tree)`, differentiated by its whole Jacobian, which forward mode builds.

    A product with that matrix is all that reverse mode then has to transpose.
    """

    def jacobian(both: tuple[Rebuild, Leaves]) -> tuple[T, Leaves]:
        at, x = both
        flat, unflatten = ravel_pytree(vectors.from_params(x))

        def floats(flat: Array) -> tuple[Leaves, T]:
            output = fun(at(vectors.to_params(unflatten(flat), x)))
            return partition_floats(output)[0], output

        def column(unit: Array) -> tuple[T, Leaves]:
            _, slopes, output = jax.jvp(floats, (flat,), (unit,), has_aux=True)
            return output, slopes

        return jax.vmap(column, out_axes=(None, 0))(
            jnp.eye(flat.size, dtype=flat.dtype)
        )

    def rule(at: Rebuild, x: Leaves, dx: Leaves) -> tuple[T, T]:
        output, columns = in_forward_mode(jacobian, (at, x))
        weights, remaining = ravel_pytree(vectors.from_params(dx))[0], iter(columns)

        def tangent(leaf: Array) -> Any:
            if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
                return np.zeros(jnp.shape(leaf), jax.dtypes.float0)
            rows = next(remaining)
            return contracted(weights.astype(rows.dtype), rows)

        return output, jax.tree.map(tangent, output)

    return with_rule(fun, rule, tree)
