"""How hard XLA should work on a program that is called outside `jit`."""

import itertools
import math
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr

from jaxls._core import kernel, vectors

_OLD = jax.__version_info__ < (0, 11)  # Later versions abort on the first flag below.
_SKIPPED = {
    "xla_cpu_use_fusion_emitters": False,
    # With a carry of a hundred arrays, these two take a sixth of the time to compile.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}
_LESS = _SKIPPED if _OLD else {}
QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, **_LESS}
BRISK: dict[str, Any] = {"xla_backend_optimization_level": 1, **_LESS}


def options(
    jaxprs: list[Jaxpr], like: Any, inputs: Any, by_columns: bool
) -> dict[str, Any] | None:
    """The compiler's options for a run of these functions, if not its defaults.

    On a CPU a small fit runs for milliseconds and compiles for seconds. With less of
    the optimizer it compiles sooner. A call then takes under twice as long, or six
    times with a thousand steps. One kernel loses most, as no dispatch hides its sums.
    """
    size, equations = vectors.size(like), map(kernel.equations, jaxprs)
    work = sum(map(_work, itertools.chain(*equations))) * (size if by_columns else 1)
    data, is_kernel = sum(map(np.size, inputs)), all(map(kernel.fits, jaxprs))
    most, most_work = (4, 1_000) if is_kernel else (24, 5_000)
    if jax.default_backend() != "cpu" or size > vectors.FEW or work + data > 100_000:
        return None
    return QUICK if size <= most and work + data / 10 <= most_work else BRISK


def _work(equation: Any) -> float:
    """The numbers that an equation writes. A library does the work of a product."""
    is_loop = equation.primitive.name in ("while", "scan")
    sizes = (getattr(atom.aval, "size", 1) for atom in equation.outvars)
    return math.inf if is_loop else sum(sizes)
