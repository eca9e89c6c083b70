"""Solvers as functions `(fun, x0, gtol, max_steps) -> x`, all stopping on max|grad|."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.optimize
import jaxopt
import optax
import optimistix
import scipy.optimize

import jaxls


def _jaxls(method):
    def solve(fun, x0, gtol, max_steps):
        return jaxls.minimize(fun, x0, method, gtol=gtol, max_steps=max_steps).params

    return solve


def _iterate(step, grad_of, x0, state, gtol, max_steps):
    def goes_on(carry):
        count, _, state = carry
        is_steep = jnp.max(jnp.abs(grad_of(state))) > gtol
        return (count == 0) | is_steep & (count < max_steps)

    def turn(carry):
        return carry[0] + 1, *step(*carry[1:])

    return jax.lax.while_loop(goes_on, turn, (0, x0, state))[1:]


def optax_loop(optimizer):
    def solve(fun, x0, gtol, max_steps):
        def step(x, state):
            value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
            updates, state = optimizer.update(
                grad, state, x, value=value, grad=grad, value_fn=fun
            )
            return x + updates, state

        def grad_of(state):
            return optax.tree.get(state, "grad")

        return _iterate(step, grad_of, x0, optimizer.init(x0), gtol, max_steps)[0]

    return solve


def _jaxopt(cls):
    def solve(fun, x0, gtol, max_steps):
        solver = cls(fun, implicit_diff=False, unroll=False)
        state = solver.init_state(x0)
        return _iterate(solver.update, lambda s: s.grad, x0, state, gtol, max_steps)[0]

    return solve


def _optimistix(cls):
    class ToGtol(cls):
        """Ends on the gradient at the last accepted point."""

        def terminate(self, fn, y, args, options, state, tags):
            is_flat = jnp.max(jnp.abs(state.f_info.grad)) <= options["gtol"]
            return is_flat & ~state.first_step, state.result

    def solve(fun, x0, gtol, max_steps):
        # Its steps are evaluations, so it gets more of them.
        return optimistix.minimise(
            eqx.Partial(lambda x, _: fun(x)),
            ToGtol(rtol=0.0, atol=0.0),
            x0,
            options={"gtol": gtol},
            max_steps=2 * max_steps,
            throw=False,
        ).value

    return solve


def _jax_scipy(fun, x0, gtol, max_steps):
    options = {"gtol": gtol, "maxiter": max_steps}
    return jax.scipy.optimize.minimize(fun, x0, method="BFGS", options=options).x


def scipy_lbfgsb(value_and_grad, x0, gtol, max_steps):
    """SciPy's loop, around a compiled `value_and_grad`."""

    def call(x):
        value, grad = jax.device_get(value_and_grad(x.astype(x0.dtype)))
        return float(value), grad.astype(float)

    options = {"gtol": gtol, "ftol": 0, "maxiter": max_steps}
    found = scipy.optimize.minimize(
        call, x0, method="L-BFGS-B", jac=True, options=options
    )
    return found.x.astype(x0.dtype)


OURS = {
    "jaxls.minimize": _jaxls("lbfgs"),
    "jaxls.minimize, BFGS": _jaxls("bfgs"),
}
PEERS = {
    "optax.lbfgs": optax_loop(optax.lbfgs()),
    "jaxopt LBFGS": _jaxopt(jaxopt.LBFGS),
    "jaxopt BFGS": _jaxopt(jaxopt.BFGS),
    "optimistix LBFGS": _optimistix(optimistix.LBFGS),
    "optimistix BFGS": _optimistix(optimistix.BFGS),
    "jax.scipy BFGS": _jax_scipy,
}
