"""Reads the `bounds` argument."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxls._core.vectors import PyTree
from jaxls._methods.box import Box

_ADVICE = (
    "Write `bounds=(low, high)`, each side a number, an array or a pytree like the "
    "parameters, or pass SciPy's list of tuples, `[(min, max), ...]`."
)


def as_box(bounds: Any, params: PyTree) -> Box | None:
    """The bounds as a box around these parameters. Concrete ones are checked."""
    if bounds is None:
        return None
    low, high = _sides(bounds, params)
    structure = jax.tree.structure(params)
    named = jax.tree.leaves_with_path(params)
    pairs = zip(named, _spread(low, params, ""), _spread(high, params, ""), strict=True)
    leaves = [
        _for_leaf(jax.tree_util.keystr(path), x, a, b) for (path, x), a, b in pairs
    ]
    return Box(
        *(jax.tree.unflatten(structure, side) for side in zip(*leaves, strict=True))
    )


def _sides(bounds: Any, params: PyTree) -> tuple[Any, Any]:
    """The lower and the upper bounds, from any of the spellings."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy gives a scalar bound the shape (1,).
        low, high = (
            x[0] if getattr(x, "shape", 0) == (1,) else x
            for x in (bounds.lb, bounds.ub)
        )
        return low, high
    is_table = getattr(bounds, "ndim", 0) == 2 and bounds.shape[1] == 2
    is_sequence = isinstance(bounds, tuple | list)
    are_pairs = is_table or (is_sequence and all(map(_is_pair, bounds)))
    if are_pairs and len(bounds) == _length(params):
        return _from_pairs(bounds, params)
    if are_pairs and _is_scipy(bounds):
        raise ValueError(
            f"`bounds` is a list of {len(bounds)} (min, max) tuples, but not one for "
            f"each parameter of a vector. {_ADVICE}"
        )
    if not (is_sequence and len(bounds) == 2):
        raise ValueError(
            f"`bounds` is not a pair, nor one for each parameter. {_ADVICE}"
        )
    return bounds[0], bounds[1]


def _length(params: PyTree) -> int | None:
    """The length of parameters that SciPy would take for a vector."""
    if isinstance(params, Array):
        return params.size if params.ndim <= 1 else None
    is_flat = type(params) in (tuple, list) and all(
        getattr(x, "ndim", 1) == 0 for x in params
    )
    return len(params) if is_flat else None


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def _is_scipy(pairs: Any) -> bool:
    return isinstance(pairs, list) and all(isinstance(x, tuple) for x in pairs)


def _from_pairs(pairs: Any, params: PyTree) -> tuple[Any, Any]:
    if len(pairs) == 2 and not _is_scipy(pairs):
        (a, b), (c, d) = pairs
        is_typed = all(isinstance(x, Array | np.ndarray) for x in (a, b, c, d))
        if is_typed and isinstance(pairs, tuple) and not isinstance(params, Array):
            return pairs[0], pairs[1]
        raise ValueError(
            "With two parameters, `bounds` could be (low, high) or a (min, max) for "
            f"each. For the first write `(jnp.array([{a}, {b}]), jnp.array([{c}, "
            f"{d}]))`, and for the second `[({a}, {b}), ({c}, {d})]`."
        )
    low = [-np.inf if pair[0] is None else pair[0] for pair in pairs]
    high = [np.inf if pair[1] is None else pair[1] for pair in pairs]
    return low, high


def _spread(side: Any, params: PyTree, where: str) -> list[Any]:
    """One side's entry for each leaf, from a prefix of the parameters' tree."""
    count = len(jax.tree.leaves(params))
    if isinstance(params, Array):
        return [side]
    is_listed = isinstance(side, list) or getattr(side, "ndim", 0) == 1
    if is_listed and len(side) == _length(params):
        return list(side)
    if (
        side is None
        or not count
        or isinstance(side, numbers.Number)
        or hasattr(side, "shape")
    ):
        return [side] * count
    sides, subtrees = (
        {
            jax.tree_util.keystr(p): x
            for p, x in jax.tree.leaves_with_path(
                tree, lambda x, tree=tree: x is not tree
            )
        }
        for tree in (side, params)
    )
    if sides.keys() != subtrees.keys():
        raise ValueError(
            f"`bounds` for `params{where}` have the entries {', '.join(sides)}, but "
            f"the parameters have {', '.join(subtrees)}. Give each an entry, `None` if "
            "open."
        )
    return [
        x for key in subtrees for x in _spread(sides[key], subtrees[key], where + key)
    ]


def _for_leaf(path: str, leaf: Array, low: Any, high: Any) -> tuple[Any, Any]:
    """The two sides for one leaf, in its dtype."""
    where, dtype = f"`bounds` for `params{path}`", jnp.finfo(leaf.dtype).dtype
    if jnp.iscomplexobj(leaf) and (low is not None or high is not None):
        raise ValueError(f"{where} must be `None`: complex numbers have no order.")
    low = _as_array(low, -np.inf, leaf, where)
    high = _as_array(high, np.inf, leaf, where)
    if not any(isinstance(x, jax.core.Tracer) for x in (low, high)):
        with (
            jax.ensure_compile_time_eval(),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            is_sound = ((low <= high) & (low < np.inf) & (high > -np.inf)).all()
        if not is_sound:
            raise ValueError(
                f"{where} are crossed or NaN: low={low} and high={high}. Pass low <= "
                "high, with `None` or an infinity for an open side."
            )
    low, high = (
        x.reshape((1,) * (leaf.ndim - x.ndim) + x.shape) if x.ndim else x
        for x in (low, high)
    )
    inner = _rounded(low, dtype, np.inf), _rounded(high, dtype, -np.inf)
    if inner[0] is low and inner[1] is high:
        return inner
    # A fixed value may lie between two floats.
    nearest, is_empty = low.astype(dtype), inner[0] > inner[1]
    is_narrow = is_empty & (nearest <= high.astype(dtype))
    return jnp.where(is_narrow, nearest, inner[0]), jnp.where(
        is_narrow, nearest, inner[1]
    )


def _as_array(side: Any, default: float, leaf: Array, where: str) -> Any:
    """NumPy's array for what comes from Python, and JAX's for the rest."""
    dtype = jnp.finfo(leaf.dtype).dtype
    try:
        if isinstance(side, tuple | list):
            side = [default if x is None else x for x in side]
            is_traced = any(isinstance(x, Array) for x in jax.tree.leaves(side))
            side = jnp.asarray(side, dtype) if is_traced else np.asarray(side, dtype)
        elif not isinstance(side, Array | np.ndarray):
            side = np.asarray(default if side is None else float(side), dtype)
        side = side.reshape(()) if not leaf.ndim and side.shape == (1,) else side
        fits = jnp.broadcast_shapes(side.shape, leaf.shape) == leaf.shape
    except (TypeError, ValueError):
        fits = False
    if not fits or jnp.iscomplexobj(side):
        raise ValueError(
            f"{where} must be real, and broadcast to its shape {leaf.shape}, but one "
            f"side is {getattr(side, 'shape', side)}. {_ADVICE}"
        )
    return side


def _rounded(side: Any, dtype: np.dtype, inwards: float) -> Any:
    """The side in this dtype. One with more digits is rounded into the box."""
    if side.dtype == dtype:
        return side
    is_weak = isinstance(side, Array) and jax.typeof(side).weak_type
    side = jnp.asarray(
        side if jnp.issubdtype(side.dtype, jnp.floating) else side.astype(dtype)
    )
    near = side.astype(dtype)
    if is_weak or jnp.finfo(side.dtype).bits <= jnp.finfo(dtype).bits:
        return near
    fixed = jax.lax.stop_gradient(near)
    is_outside = (
        near.astype(side.dtype) < side
        if inwards > 0
        else near.astype(side.dtype) > side
    )
    return near + jnp.where(
        is_outside, jnp.nextafter(fixed, jnp.full_like(fixed, inwards)) - fixed, 0
    )
