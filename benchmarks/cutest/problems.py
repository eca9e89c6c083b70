"""The CUTEst problems, traced from sif2jax once and then read from a cache."""

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from tqdm import tqdm

NAMES = Path(__file__).with_name("problems.txt").read_text().split()
CACHE = Path(__file__).parents[1] / ".cache" / "cutest"
PRECISIONS = ("float64", "float32")


class Problem(NamedTuple):
    """A start, and the compiled objective as a function of NumPy arrays."""

    x0: np.ndarray
    value_and_grad: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def load(name: str, precision: str) -> Problem:
    """Compile a problem that `export_missing` has cached."""
    path = _path(name, precision)
    x0 = np.load(path.with_suffix(".npy"))
    exported = jax.export.deserialize(bytearray(path.read_bytes()))
    compiled = jax.jit(exported.call).lower(x0).compile()

    def value_and_grad(x):
        value, grad = compiled(x)
        return np.asarray(value), np.asarray(grad)

    return Problem(x0, value_and_grad)


def export_missing(names: list[str], precision: str) -> None:
    """Trace and cache the problems that are not cached yet."""
    if missing := [name for name in names if not _path(name, precision).exists()]:
        print(
            f"Importing sif2jax in {precision}, which takes a minute or two.",
            flush=True,
        )
        # Some problems build their data on import, so each precision needs a process.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(_export_all, missing, precision).result()


def _export_all(names: list[str], precision: str) -> None:
    warnings.filterwarnings("ignore", "Explicitly requested dtype.*float64")
    # The context overrides the global setting, which sif2jax switches on.
    with jax.enable_x64(precision == "float64"):
        import sif2jax

        for name in tqdm(names, desc=f"Tracing, {precision}"):
            _export(sif2jax.cutest.get_problem(name), _path(name, precision), precision)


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
    # Renaming is atomic, so an interruption leaves no half-written problem.
    partial = path.with_suffix(".partial")
    partial.write_bytes(exported.serialize())
    partial.replace(path)


def _path(name: str, precision: str) -> Path:
    return CACHE / "problems" / precision / f"{name}.export"
