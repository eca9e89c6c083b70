"""The solvers, each as a function that reports its accepted iterates.

A solver is called as `solver(x0, gtol, accept)`. It passes each accepted iterate to
`accept`, which returns whether the run is over.
"""

import jax
import optax
import scipy.optimize

import jaxls

from .objective import CountedObjective

MEMORY_SIZE = 10
MAX_EVALS = 1000


def _optax_solver(optimizer, objective: CountedObjective):
    value_and_grad = optax.value_and_grad_from_state(objective.fun)
    init = jax.jit(optimizer.init)

    @jax.jit
    def step(params, state):
        value, grad = value_and_grad(params, state=state)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=objective.fun
        )
        return optax.apply_updates(params, updates), state

    def solve(x0, gtol, accept):
        # Shed the weak types of optax's first state, or `step` would compile twice.
        params, state = x0, jax.device_get(init(x0))
        for _ in range(MAX_EVALS):
            params, state = jax.block_until_ready(step(params, state))
            if accept(params):
                return

    return solve


def _minimize_solver(objective: CountedObjective):
    @jax.jit(static_argnames="gtol")
    def minimize(x0, gtol):
        return jaxls.minimize(
            objective.fun, x0, gtol=gtol, max_steps=MAX_EVALS, max_evals=MAX_EVALS
        )

    def solve(x0, gtol, accept):
        accept(jax.block_until_ready(minimize(x0, gtol)).params)

    return solve


def _scipy_solver(objective: CountedObjective):
    def value_and_grad(x):
        # SciPy's own arithmetic is always float64; only the problem's can be float32.
        value, grad = objective.value_and_grad(x)
        return float(value), grad.astype(float)

    def solve(x0, gtol, accept):
        def callback(x):
            if accept(x):
                raise StopIteration

        scipy.optimize.minimize(
            value_and_grad,
            x0.astype(float),
            method="L-BFGS-B",
            jac=True,
            callback=callback,
            options={
                "maxcor": MEMORY_SIZE,
                "ftol": 0,
                "gtol": gtol,
                "maxfun": MAX_EVALS,
            },
        )

    return solve


# Each entry builds its solver from a `CountedObjective`.
SOLVERS = {
    "jaxls-lbfgs": lambda objective: _optax_solver(jaxls.lbfgs(MEMORY_SIZE), objective),
    "jaxls-search": lambda objective: _optax_solver(
        optax.lbfgs(memory_size=MEMORY_SIZE, linesearch=jaxls.scale_by_line_search()),
        objective,
    ),
    "jaxls-minimize": _minimize_solver,
    "optax": lambda objective: _optax_solver(
        optax.lbfgs(memory_size=MEMORY_SIZE), objective
    ),
    "scipy": _scipy_solver,
}
LABELS = {
    "jaxls-lbfgs": "jaxls.lbfgs()",
    "jaxls-search": "optax.lbfgs with the jaxls search",
    "jaxls-minimize": "jaxls.minimize",
    "optax": "optax.lbfgs()",
    "scipy": "SciPy L-BFGS-B",
}
PEERS = ("optax", "scipy")
BASELINE = "optax"
