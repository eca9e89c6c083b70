"""How hard XLA should work on a program that is called outside `jit`."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxls._core import vectors

_OLD = jax.__version_info__ < (0, 11)  # Later versions abort on the flag below.
_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if _OLD else {}
QUICK: dict[str, Any] = {"xla_backend_optimization_level": 0, **_EMITTERS}
BRISK: dict[str, Any] = {"xla_backend_optimization_level": 1, **_EMITTERS}

# For each, the most parameters, and the most numbers that a step's derivatives touch.
LIMITS = ((QUICK, 4, 1_000), (BRISK, vectors.FEW, 100_000))


def options(
    jaxprs: list[Jaxpr], like: Any, inputs: Any, uses_hessian: bool
) -> dict[str, Any] | None:
    """The compiler's options for a run of these functions, if not its defaults.

    On a CPU a small fit runs for milliseconds and compiles for seconds. With less of
    the optimizer it compiles sooner, and a call takes at most about twice as long. Past
    the limits of `QUICK`, it could take over ten times as long.
    """
    if jax.default_backend() != "cpu":
        return None
    size = vectors.size(like)
    work = sum(sum(_work(jaxpr)) for jaxpr in jaxprs) * (size if uses_hessian else 1)
    work += sum(np.size(x) for x in inputs)
    suited = (x for x, most, most_work in LIMITS if size <= most and work <= most_work)
    return next(suited, None)


def _work(jaxpr: Jaxpr) -> Iterator[float]:
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("while", "scan"):
            yield math.inf
        for inner in jaxprs_in_params(equation.params):
            yield from _work(inner)
        atoms = (*equation.invars, *equation.outvars)
        yield max((getattr(atom.aval, "size", 1) for atom in atoms), default=0)
