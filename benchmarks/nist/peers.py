"""The peers at their defaults, with exact derivatives from JAX.

optax has no stopping rule, and gets max|grad| ≤ 1e-6 and 1,000 steps. optimistix has no
default tolerances, and gets 1e-8. Its steps are evaluations, so it gets 2,000.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optimistix
import scipy.optimize
from jax import Array

from benchmarks import minimize_peers

Objective = Callable[[Array, Any], Array]


class Ending(NamedTuple):
    """Where a run ended, and what the solver says of it."""

    params: Any
    success: Any
    status: Any = None
    num_evals: Any = None


# From an objective `fun(params, arg)`, a solver makes a function of `(x0, arg)`.
Solver = Callable[[Objective], Callable[[Any, Any], Ending]]


def _scipy(method: str, fun: Objective) -> Callable[[Any, Any], Ending]:
    value_and_grad = jax.jit(jax.value_and_grad(fun))
    hessian = jax.jit(jax.hessian(fun))

    def on_host(compiled: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *arguments: jax.device_get(compiled(*arguments))

    def solve(x0: Any, arg: Any) -> Ending:
        iterates = [x0]
        try:
            with warnings.catch_warnings(action="ignore"):
                found = scipy.optimize.minimize(
                    on_host(value_and_grad),
                    x0,
                    (arg,),
                    method,
                    jac=True,
                    hess=on_host(hessian) if method == "trust-exact" else None,
                    callback=iterates.append,
                )
        except ValueError as error:  # trust-exact raises on a Hessian with NaN.
            return Ending(iterates[-1], False, str(error))
        return Ending(found.x, found.success, found.message, found.nfev)

    return solve


def _optax(fun: Objective) -> Callable[[Any, Any], Ending]:
    gtol, solver = 1e-6, minimize_peers.PEERS["optax.lbfgs"]

    def solve(x0: Array, arg: Any) -> Ending:
        params = solver(lambda x: fun(x, arg), x0, gtol, 1000)
        return Ending(params, jnp.max(jnp.abs(jax.grad(fun)(params, arg))) <= gtol)

    return jax.jit(solve)


def _optimistix(fun: Objective) -> Callable[[Any, Any], Ending]:
    def solve(x0: Array, arg: Any) -> Ending:
        solver = optimistix.BFGS(rtol=1e-8, atol=1e-8)
        found = optimistix.minimise(fun, solver, x0, arg, max_steps=2000, throw=False)
        success = found.result == optimistix.RESULTS.successful
        return Ending(found.value, success, num_evals=found.stats["num_steps"])

    return jax.jit(solve)


PEERS: dict[str, Solver] = {
    "scipy-bfgs": functools.partial(_scipy, "BFGS"),
    "scipy-l-bfgs-b": functools.partial(_scipy, "L-BFGS-B"),
    "scipy-trust-exact": functools.partial(_scipy, "trust-exact"),
    "optax-lbfgs": _optax,
    "optimistix-bfgs": _optimistix,
}
