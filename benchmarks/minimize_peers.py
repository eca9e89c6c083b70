"""Solvers as functions `(fun, x0, gtol, max_steps) -> x`, all stopping on max|grad|.

Those that take bounds have the keyword `bounds`, and stop on the projected gradient.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.optimize
import jaxopt
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import Array

import jaxls

Solver = Callable[..., Any]


class Counted(NamedTuple):
    """What the solvers of `jaxls.minimize` return in place of `x`."""

    params: Array
    num_steps: Array
    num_evals: Array


class OnResiduals(NamedTuple):
    """A solver whose `fun` gives the residuals, and not the loss."""

    solve: Solver

    def __call__(self, *arguments: Any, **box: Any) -> Array:
        return self.solve(*arguments, **box)


def max_grad(x: Array, grad: Array, bounds: Any = None) -> Array:
    """The largest entry of the projected gradient. Outside the box it is inf."""
    if bounds is not None:
        low, high = bounds
        is_inside = (low <= x) & (x <= high)
        grad = jnp.where(is_inside, jnp.clip(grad, x - high, x - low), jnp.inf)
    return jnp.max(jnp.abs(grad), axis=-1)


def jaxls_solver(method: str) -> Solver:
    def solve(fun: Any, x0: Array, gtol: float, max_steps: int, **box: Any) -> Counted:
        found = jaxls.minimize(fun, x0, method, gtol=gtol, max_steps=max_steps, **box)
        return Counted(found.params, found.num_steps, found.num_evals)

    return solve


def _iterate(
    step: Any, steepness: Any, x0: Array, state: Any, gtol: float, max_steps: int
) -> Array:
    def goes_on(carry: tuple) -> Array:
        count, x, state = carry
        return (count == 0) | (steepness(x, state) > gtol) & (count < max_steps)

    def turn(carry: tuple) -> tuple:
        return carry[0] + 1, *step(*carry[1:])

    return jax.lax.while_loop(goes_on, turn, (0, x0, state))[1]


def optax_loop(optimizer: Any) -> Solver:
    def solve(fun: Any, x0: Array, gtol: float, max_steps: int) -> Array:
        def step(x: Array, state: Any) -> tuple[Array, Any]:
            value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
            updates, state = optimizer.update(
                grad, state, x, value=value, grad=grad, value_fn=fun
            )
            return x + updates, state

        def steepness(x: Array, state: Any) -> Array:
            return max_grad(x, optax.tree.get(state, "grad"))

        return _iterate(step, steepness, x0, optimizer.init(x0), gtol, max_steps)

    return solve


def _jaxopt(cls: type) -> Solver:
    def solve(fun: Any, x0: Array, gtol: float, max_steps: int, **box: Any) -> Array:
        solver = cls(fun, implicit_diff=False, unroll=False)

        def inside(x: Array) -> Array:
            """Its last step can leave the box by a rounding error."""
            return jnp.clip(x, *box["bounds"]) if box else x

        def step(x: Array, state: Any) -> tuple[Array, Any]:
            return solver.update(x, state, **box)

        def steepness(x: Array, state: Any) -> Array:
            return max_grad(inside(x), state.grad, **box)

        state = solver.init_state(x0, **box)
        return inside(_iterate(step, steepness, x0, state, gtol, max_steps))

    return solve


def _optimistix(cls: type, run: Any, grad_of: Any) -> Solver:
    class ToGtol(cls):
        """Ends on the gradient at the last accepted point."""

        def terminate(
            self, fn: Any, y: Array, args: Any, options: dict, state: Any, tags: Any
        ) -> tuple[Array, Any]:
            is_flat = max_grad(y, grad_of(state)) <= options["gtol"]
            return is_flat & ~getattr(state, "first_step", np.False_), state.result

    def solve(fun: Any, x0: Array, gtol: float, max_steps: int) -> Array:
        # Its steps are evaluations, so it gets more of them.
        return run(
            eqx.Partial(lambda x, _: fun(x)),
            ToGtol(rtol=0.0, atol=0.0),
            x0,
            options={"gtol": gtol},
            max_steps=2 * max_steps,
            throw=False,
        ).value

    return solve


def _optimistix_minimiser(cls: type) -> Solver:
    return _optimistix(cls, optimistix.minimise, lambda state: state.f_info.grad)


def _optimistix_least_squares(cls: type) -> Solver:
    def grad_of(state: Any) -> Array:
        return state.f_info.compute_grad()

    return OnResiduals(_optimistix(cls, optimistix.least_squares, grad_of))


def _optimistix_newton(fun: Any, x0: Array, gtol: float, max_steps: int) -> Array:
    """Its Newton's method finds roots, so it gets the gradient."""
    solve = _optimistix(optimistix.Newton, optimistix.root_find, lambda state: state.f)
    return solve(jax.grad(fun), x0, gtol, max_steps)


def _jax_scipy(fun: Any, x0: Array, gtol: float, max_steps: int) -> Array:
    options = {"gtol": gtol, "maxiter": max_steps}
    return jax.scipy.optimize.minimize(fun, x0, method="BFGS", options=options).x


def scipy_lbfgsb(
    value_and_grad: Any, x0: np.ndarray, gtol: float, max_steps: int, bounds: Any = None
) -> np.ndarray:
    """SciPy's loop, around a compiled `value_and_grad`."""

    def call(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = jax.device_get(value_and_grad(x.astype(x0.dtype)))
        return float(value), grad.astype(float)

    found = scipy.optimize.minimize(
        call,
        x0,
        method="L-BFGS-B",
        jac=True,
        bounds=bounds and scipy.optimize.Bounds(*bounds),
        options={"gtol": gtol, "ftol": 0, "maxiter": max_steps},
    )
    return found.x.astype(x0.dtype)


OURS = {
    "jaxls.minimize": jaxls_solver("lbfgs"),
    "jaxls.minimize, BFGS": jaxls_solver("bfgs"),
}
PEERS = {
    "optax.lbfgs": optax_loop(optax.lbfgs()),
    "jaxopt LBFGS": _jaxopt(jaxopt.LBFGS),
    "jaxopt BFGS": _jaxopt(jaxopt.BFGS),
    "optimistix LBFGS": _optimistix_minimiser(optimistix.LBFGS),
    "optimistix BFGS": _optimistix_minimiser(optimistix.BFGS),
    "jax.scipy BFGS": _jax_scipy,
    "SciPy L-BFGS-B": scipy_lbfgsb,
}
BOUNDED_PEERS = {
    "jaxopt LBFGSB": _jaxopt(jaxopt.LBFGSB),
    "SciPy L-BFGS-B": scipy_lbfgsb,
}
SECOND_ORDER_PEERS = {
    "optimistix BFGS": PEERS["optimistix BFGS"],
    "optimistix Newton": _optimistix_newton,
    **{
        f"optimistix {cls.__name__}": _optimistix_least_squares(cls)
        for cls in (
            optimistix.GaussNewton,
            optimistix.LevenbergMarquardt,
            optimistix.Dogleg,
        )
    },
}
