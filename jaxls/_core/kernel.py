"""Has XLA compile a small loop as one kernel, with no dispatch between operations.

XLA is told to by an undocumented attribute, and may then fail on a loop that needs a
library call. So this goes by what is known to work, on versions that have been tried.
From JAX 0.12 it also makes kernels by itself, but by a measure that is hard to foresee,
and lanes in turn with no kernel take five times as long as side by side.
"""

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params, subjaxprs
from jax.lax import Precision

from jaxls._core import rewriting

MAX_SIZE = 1024  # Of any array. From four times as many, a library does the sums.
IS_TOLD = jax.__version_info__ <= (0, 12, 2)
IS_OLD = jax.__version_info__ < (0, 12)
MAX_LANES = sys.maxsize if IS_OLD else 64  # Later kernels write no large array.
MAX_BYTES = 2**16  # Untold, XLA makes a kernel of a loop that writes about so many.

_KNOWN = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh
    broadcast_in_dim cbrt ceil clamp closed_call complex concatenate cond conj
    convert_element_type copy copy_p cos cosh custom_jvp_call custom_vjp_call
    custom_vmap_call digamma div dot_general dynamic_slice dynamic_update_slice eq erf
    erf_inv erfc exp exp2 expm1 floor gather ge gt imag integer_pow iota is_finite jit
    le lgamma log log1p logistic lt max min mul ne neg nextafter not one_minus_square
    optimization_barrier or pad platform_index pow real reduce reduce_and reduce_max
    reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan
    select_n shift_right_logical sign sin sinh slice split sqrt square squeeze stack
    stop_gradient sub tan tanh transpose unstack while xor
    """.split()  # noqa: SIM905
)


def fits(jaxpr: Jaxpr) -> bool:
    """Whether the program can be one kernel, and is small enough to gain by it."""
    is_alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    if jaxpr.effects or not is_alone or jax.default_backend() != "cpu":
        return False
    inputs = (x.aval for x in (*jaxpr.constvars, *jaxpr.invars))
    parts = list(equations(jaxpr))
    if not (all(map(_is_small, inputs)) and all(map(_is_known, parts))):
        return False
    # Side by side, the `scan` of a factorization costs more than any dispatch.
    has_scan = any(equation.primitive.name == "scan" for equation in parts)
    if any(map(_multiplies_matrices, parts)):
        return IS_TOLD and has_scan  # A library does that, unless it becomes sums.
    return IS_TOLD or has_scan or sum(map(_bytes, parts)) <= MAX_BYTES


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """The equations at any depth."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def fused(fun: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    """A function of arrays whose program `fits`, as one kernel."""
    if not IS_TOLD:
        return functools.partial(rewriting.rewritten, fun, [rewriting.padded])

    @jax.jit
    def kernel(*arrays: Any) -> tuple[list[Any], list[Any]]:
        # The attribute goes to whatever made an array, so none may just pass through.
        # And XLA aborts on an input that it finds unused, so each has a result, and a
        # barrier outside keeps a constant from taking its place.
        samples = [x.ravel()[:1] for x in arrays]
        results = rewriting.rewritten(fun, [rewriting.padded, _summed], *arrays)
        return jax.tree.map(jax.lax.optimization_barrier, (results, samples))

    return lambda *arrays: [
        set_xla_metadata(x, xla_cpu_small_call="true", inlineable="false")
        for x in kernel(*map(jax.lax.optimization_barrier, arrays))[0]
    ]


def _summed(equation: Any) -> Callable[..., Any] | None:
    """From JAX 0.12, a kernel has quick code for a plain product with a vector."""
    if IS_OLD or equation.primitive.name != "dot_general":
        return rewriting.summed(equation)
    is_plain = equation.params["precision"] in (None, (Precision.DEFAULT,) * 2)
    is_quick = is_plain and not _multiplies_matrices(equation)
    return None if is_quick else rewriting.summed(equation)


def _is_known(equation: Any) -> bool:
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if equation.primitive.name not in _KNOWN or not all(map(_is_small, types)):
        return False
    if equation.primitive.name != "dot_general":
        return True
    _, (batch, _) = equation.params["dimension_numbers"]
    return not batch and all(x.dtype in (jnp.float32, jnp.float64) for x in types)


def _multiplies_matrices(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    (summed, _), _ = equation.params["dimension_numbers"]
    return all(atom.aval.ndim > len(summed) for atom in equation.invars)


def _bytes(equation: Any) -> int:
    """What it writes, unless it only holds other equations."""
    results = () if list(jaxprs_in_params(equation.params)) else equation.outvars
    return sum(x.aval.size * x.aval.dtype.itemsize for x in results)


def _is_small(array: Any) -> bool:
    size: Any = getattr(array, "size", None)  # It is no int if symbolic.
    is_whole = isinstance(size, int) and array.sharding.mesh.empty
    return is_whole and 0 < size <= MAX_SIZE and isinstance(array.dtype, jnp.dtype)
