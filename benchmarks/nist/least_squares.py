"""SciPy's `least_squares`, which is given the residuals and JAX's exact Jacobian.

Each of its three methods runs at its defaults, and with tight tolerances: 1e-15 for
`ftol`, `xtol` and `gtol`, within 10,000 evaluations. Jacobians are not counted.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize

from benchmarks.nist import problems
from benchmarks.nist.peers import Ending

TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 10_000}
SETTINGS: dict[str, dict[str, Any]] = {
    f"scipy-{method}{suffix}": {"method": method, **options}
    for suffix, options in (("", {}), ("-tight", TIGHT))
    for method in ("trf", "dogbox", "lm")
}


@functools.cache
def _compiled(problem: str) -> tuple[Callable[..., Any], Callable[..., Any]]:
    residuals = problems.load()[problem].residuals
    return jax.jit(residuals), jax.jit(jax.jacfwd(residuals))


def solve(name: str, problem: str, x0: np.ndarray) -> tuple[Ending, float]:
    """Where the solver of this name ends, and the sum of squares there."""
    residuals, jacobian = _compiled(problem)
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.least_squares(
            lambda x: np.array(residuals(x)),
            x0,
            lambda x: np.array(jacobian(x)),
            **SETTINGS[name],
        )
    return Ending(found.x, found.success, found.message, found.nfev), 2 * found.cost
