"""How hard XLA should work on a program that is called outside `jit`."""

import math
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

MAX_PARAMETERS = 100
MAX_WORK = 30_000  # The numbers that one evaluation of the objective reads and writes.


def compiler_options(objective: Jaxpr, num_parameters: int) -> dict[str, Any] | None:
    """Options that compile a small fit sooner, or `None` for one that is not small.

    On a CPU such a fit runs for about a millisecond and compiles for seconds. Without
    the optimizer it compiles in 40% to 75% of the time, by JAX's version, and runs for
    at most about twice as long, which is still less than it takes to trace.
    """
    is_small = num_parameters <= MAX_PARAMETERS and sum(_work(objective)) <= MAX_WORK
    if not (is_small and jax.default_backend() == "cpu"):
        return None
    options: dict[str, Any] = {"xla_backend_optimization_level": 0}
    if jax.__version_info__ < (0, 11):  # Later versions have only the slow emitters.
        options["xla_cpu_use_fusion_emitters"] = False
    return options


def _work(jaxpr: Jaxpr) -> Iterator[float]:
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("while", "scan"):
            yield math.inf
        for inner in jaxprs_in_params(equation.params):
            yield from _work(inner)
        atoms = (*equation.invars, *equation.outvars)
        yield max((getattr(atom.aval, "size", 1) for atom in atoms), default=0)
