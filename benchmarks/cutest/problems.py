"""The CUTEst problems, traced from sif2jax once and then read from a cache."""

import functools
import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from tqdm import tqdm

from benchmarks import cache

CACHE = cache.ROOT / "cutest"
PRECISIONS = ("float64", "float32")
MAX_DENSE = 200  # Up to this many variables, a problem has its Hessian too.

Bounds = tuple[np.ndarray, np.ndarray]


class Problem(NamedTuple):
    """A start, and the compiled objective as a function of NumPy arrays."""

    x0: np.ndarray
    value_and_grad: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    hessian: Callable[[np.ndarray], np.ndarray]
    bounds: Bounds | None

    def max_grad(self, x: np.ndarray, grad: np.ndarray) -> float:
        """The largest entry of the projected gradient. Outside the box it is inf."""
        if self.bounds is not None:
            low, high = self.bounds
            if np.any((x < low) | (x > high)):
                return np.inf
            grad = np.clip(grad, x - high, x - low)
        return float(np.max(np.abs(grad)))


def load(name: str, precision: str) -> Problem:
    """Compile a problem that `export_missing` has cached."""
    path = _path(name, precision)
    x0, box = np.load(path.with_suffix(".npy")), path.with_suffix(".bounds.npy")
    bounds = tuple(np.load(box)) if box.exists() else None

    @functools.cache
    def compiled(suffix: str) -> Callable[[np.ndarray], Any]:
        exported = jax.export.deserialize(
            bytearray(path.with_suffix(suffix).read_bytes())
        )
        return jax.jit(exported.call).lower(x0).compile()

    def on_host(suffix: str) -> Callable[[np.ndarray], Any]:
        return lambda x: jax.tree.map(np.asarray, compiled(suffix)(x))

    start = x0 if bounds is None else np.clip(x0, *bounds)
    compiled(".export")  # Here, and not within a solver's callback.
    return Problem(start, on_host(".export"), on_host(".hessian"), bounds)


def size(name: str, precision: str) -> int:
    """The number of variables of a cached problem."""
    return np.load(_path(name, precision).with_suffix(".npy")).size


def export_missing(names: list[str], precision: str) -> None:
    """Trace and cache the problems that are not cached yet."""
    if missing := [name for name in names if not _is_cached(name, precision)]:
        print(
            f"Importing sif2jax in {precision}, which takes a minute or two.",
            flush=True,
        )
        # Some problems build their data on import, so each precision needs a process.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(_export_all, missing, precision).result()


def _is_cached(name: str, precision: str) -> bool:
    path = _path(name, precision)
    return path.exists() and (
        path.with_suffix(".hessian").exists()
        or not _has_hessian(size(name, precision), precision)
    )


def _has_hessian(num_variables: int, precision: str) -> bool:
    return precision == "float64" and num_variables <= MAX_DENSE


def _export_all(names: list[str], precision: str) -> None:
    warnings.filterwarnings("ignore", "Explicitly requested dtype.*float64")
    # The context overrides the global setting, which sif2jax switches on.
    with jax.enable_x64(precision == "float64"):
        import sif2jax

        for name in tqdm(names, desc=f"Tracing, {precision}"):
            if (problem := sif2jax.cutest.get_problem(name)) is None:
                raise ValueError(f"sif2jax has no problem named {name}.")
            _export(problem, _path(name, precision), precision)


def _export(problem, path: Path, precision: str) -> None:
    y0, unravel = ravel_pytree(problem.y0)
    x0 = np.asarray(y0, precision)

    def objective(x):
        return problem.objective(unravel(x), problem.args)

    exported = jax.export.export(jax.jit(jax.value_and_grad(objective)))(x0)
    other_type = "f32" if precision == "float64" else "f64"
    if f"{other_type}>" in exported.mlir_module():
        raise TypeError(f"{problem.name} does not compute in {precision} alone.")

    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path.with_suffix(".npy"), x0)
    sides = [ravel_pytree(side)[0] for side in getattr(problem, "bounds", None) or ()]
    if np.isfinite(sides).any():
        np.save(path.with_suffix(".bounds.npy"), np.asarray(sides, precision))
    if _has_hessian(x0.size, precision):
        hessian = jax.export.export(jax.jit(jax.hessian(objective)))(x0)
        _write(hessian, path.with_suffix(".hessian"))
    _write(exported, path)


def _write(exported: jax.export.Exported, path: Path) -> None:
    # Renaming is atomic, so an interruption leaves no half-written problem.
    partial = path.with_suffix(".partial")
    partial.write_bytes(exported.serialize())
    partial.replace(path)


def _path(name: str, precision: str) -> Path:
    return CACHE / "problems" / precision / f"{name}.export"
