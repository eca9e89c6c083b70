"""How hard XLA should work on a program that is called outside `jit`."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxls._core import vectors

MAX_PARAMETERS = 4
MAX_WORK = 1_000  # The numbers that the derivatives of one step read and write.

QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # Later versions abort on this flag.
    QUICK["xla_cpu_use_fusion_emitters"] = False


def is_small(jaxprs: list[Jaxpr], like: Any, inputs: Any, uses_hessian: bool) -> bool:
    """Whether to compile a run of these functions with the options `QUICK`.

    On a CPU such a fit runs for about a millisecond and compiles for seconds. Without
    the optimizer it compiles sooner, and a call takes at most about twice as long.
    Past these limits, the loop can take five times as long.
    """
    size = vectors.size(like)
    work = sum(sum(_work(jaxpr)) for jaxpr in jaxprs) * (size if uses_hessian else 1)
    work += sum(np.size(x) for x in inputs)
    return (
        size <= MAX_PARAMETERS and work <= MAX_WORK and jax.default_backend() == "cpu"
    )


def _work(jaxpr: Jaxpr) -> Iterator[float]:
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("while", "scan"):
            yield math.inf
        for inner in jaxprs_in_params(equation.params):
            yield from _work(inner)
        atoms = (*equation.invars, *equation.outvars)
        yield max((getattr(atom.aval, "size", 1) for atom in atoms), default=0)
