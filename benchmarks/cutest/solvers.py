"""The solvers, each as a function that reports its accepted iterates.

A solver is called as `solver(x0, gtol, accept)`. It passes each accepted iterate to
`accept`, which returns whether the run is over.
"""

import contextlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize

import jaxls

from .objective import CountedObjective
from .problems import Bounds

MEMORY_SIZE = 10
MAX_EVALS = 1000

Accept = Callable[[Any], bool]
Solve = Callable[[np.ndarray, float, Accept], None]


class Solver(NamedTuple):
    """A solver's name in reports, and how to build it around an objective."""

    label: str
    build: Callable[[CountedObjective], Solve]


def _box(objective: CountedObjective) -> dict[str, Bounds]:
    """The keyword for the problem's bounds, if it has any."""
    bounds = objective.problem.bounds
    return {} if bounds is None else {"bounds": bounds}


def _stepping_solver(
    init: Callable[..., Any], step: Callable[..., Any], objective: CountedObjective
) -> Solve:
    init, step = jax.jit(init), jax.jit(step)

    def solve(x0: np.ndarray, gtol: float, accept: Accept) -> None:
        box = _box(objective)
        # Shed the weak types of the first state, or `step` would compile twice.
        params, state = x0, jax.device_get(init(x0, **box))
        for _ in range(MAX_EVALS):
            params, state = jax.block_until_ready(step(params, state, **box))
            if accept(params):
                return

    return solve


def _optax_solver(optimizer: Callable[..., Any], objective: CountedObjective) -> Solve:
    value_and_grad = optax.value_and_grad_from_state(objective.fun)

    def init(params: Any, **box: Bounds) -> Any:
        return optimizer(memory_size=MEMORY_SIZE, **box).init(params)

    def step(params: Any, state: Any, **box: Bounds) -> tuple[Any, Any]:
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer(memory_size=MEMORY_SIZE, **box).update(
            grad, state, params, value=value, grad=grad, value_fn=objective.fun
        )
        return optax.apply_updates(params, updates), state

    return _stepping_solver(init, step, objective)


def _jaxopt_solver(objective: CountedObjective) -> Solve:
    import jaxopt  # Only the bounded suite needs it.

    solver = jaxopt.LBFGSB(
        jax.value_and_grad(objective.fun), value_and_grad=True, history_size=MEMORY_SIZE
    )
    return _stepping_solver(solver.init_state, solver.update, objective)


def _minimize_solver(method: str, objective: CountedObjective) -> Solve:
    @jax.jit(static_argnames="gtol")
    def minimize(x0: Any, gtol: float, **box: Bounds) -> Any:
        budgets = {"max_steps": MAX_EVALS, "max_evals": MAX_EVALS}
        return jaxls.minimize(objective.fun, x0, method, gtol=gtol, **budgets, **box)

    def solve(x0: np.ndarray, gtol: float, accept: Accept) -> None:
        accept(jax.block_until_ready(minimize(x0, gtol, **_box(objective))).params)

    return solve


def _scipy_solver(method: str, objective: CountedObjective, **options: Any) -> Solve:
    """SciPy with its own tests switched off, so that only `accept` ends a good run."""

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        # SciPy's own arithmetic is always float64; only the problem's can be float32.
        value, grad = objective.value_and_grad(x)
        return float(value), grad.astype(float)

    def solve(x0: np.ndarray, gtol: float, accept: Accept) -> None:
        def callback(x: np.ndarray) -> None:
            if accept(x):
                raise StopIteration

        bounds, is_trust = objective.problem.bounds, method.startswith("trust")
        # TNC lets StopIteration through, and trust-exact raises on a Hessian with NaN.
        endings = (ValueError,) if is_trust else (StopIteration,)
        with contextlib.suppress(*endings), warnings.catch_warnings(action="ignore"):
            found = scipy.optimize.minimize(
                value_and_grad,
                x0.astype(float),
                method=method,
                jac=True,
                hess=objective.hessian if is_trust else None,
                bounds=bounds and scipy.optimize.Bounds(*bounds),
                callback=callback,
                options={"gtol": 0, **options},
            )
            if method == "TNC":  # It may end without reporting its last iterate.
                accept(found.x)

    return solve


_UPGRADE = partial(optax.lbfgs, linesearch=jaxls.scale_by_line_search())
SOLVERS = {
    "jaxls-lbfgs": Solver("jaxls.lbfgs()", partial(_optax_solver, jaxls.lbfgs)),
    "jaxls-search": Solver(
        "optax.lbfgs with the jaxls search", partial(_optax_solver, _UPGRADE)
    ),
    "jaxls-minimize": Solver("jaxls.minimize", partial(_minimize_solver, "lbfgs")),
    **{
        f"jaxls-{method}": Solver(
            f"jaxls.minimize, {method}", partial(_minimize_solver, method)
        )
        for method in ("trust-region", "newton-cg", "newton", "ssbroyden", "bfgs")
    },
    "optax": Solver("optax.lbfgs()", partial(_optax_solver, optax.lbfgs)),
    "jaxopt": Solver("jaxopt LBFGSB", _jaxopt_solver),
    "scipy": Solver(
        "SciPy L-BFGS-B",
        partial(
            _scipy_solver, "L-BFGS-B", maxcor=MEMORY_SIZE, ftol=0, maxfun=MAX_EVALS
        ),
    ),
    "scipy-tnc": Solver(
        "SciPy TNC", partial(_scipy_solver, "TNC", ftol=0, xtol=0, maxfun=MAX_EVALS)
    ),
    **{
        f"scipy-{method}": Solver(
            f"SciPy {method}",
            partial(_scipy_solver, method, maxiter=MAX_EVALS, max_trust_radius=np.inf),
        )
        for method in ("trust-exact", "trust-krylov")
    },
}
