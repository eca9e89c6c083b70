"""Every library's searches behind one signature.

A contender maps (fun, params, direction, value, grad) to the step, the value and the
gradient there, and its number of evaluations. All start from step 1, with the same
constants and the same budget. jaxopt's backtracking counts its final gradient as an
evaluation, and its Hager-Zhang search spends the budget on rounds of several.
"""

import warnings

import jax
import jax.numpy as jnp
import optax
from jax._src.scipy.optimize.line_search import line_search as jax_line_search

import jaxls

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)
    import jaxopt

C1, C2, HZ_C1, SHRINK = 1e-4, 0.9, 0.1, 0.5
BUDGET = 20  # The default of `optax.lbfgs`.


def run_ours(search):
    def run(fun, params, direction, value, grad):
        result = jaxls.line_search(
            fun, params, direction, search, value=value, grad=grad
        )
        return result.step_size, result.value, result.grad, result.num_evals

    return run


def from_optax(transform):
    def run(fun, params, direction, value, grad):
        known = {"value": value, "grad": grad, "value_fn": fun}
        _, state = transform.update(direction, transform.init(params), params, **known)
        trials = state.info.num_linesearch_steps
        return state.learning_rate, state.value, state.grad, trials

    return run


def from_jaxopt(cls, **settings):
    def run(fun, params, direction, value, grad):
        search = cls(fun, maxiter=BUDGET, **settings)
        step, state = search.run(1.0, params, value, grad, direction)
        return step, state.value, state.grad, state.num_fun_eval

    return run


def jax_scipy(fun, params, direction, value, grad):
    """It takes flat vectors only, which is what the rows give everyone."""
    result = jax_line_search(
        fun, params, direction, value, None, grad, c1=C1, c2=C2, maxiter=BUDGET
    )
    return result.a_k, result.f_k, result.g_k, result.nfev


def bare(fun, params, direction, value, grad):
    return jnp.zeros(()), *jax.value_and_grad(fun)(params), jnp.ones((), int)


def evaluations_only(turns, needs_slope):
    """The floor for a search of so many turns: its evaluations, with no logic."""

    def run(fun, params, direction, value, grad):
        def ahead(step):  # Carried as the driver carries it.
            return params + step * direction if needs_slope else None

        def turn(carry):
            count, step, trial, _, grad = carry
            if needs_slope:
                value, grad = jax.value_and_grad(fun)(trial)
            else:
                value = fun(params + step * direction)
            # The next step depends on this value, so that XLA drops no trial.
            step /= jnp.where(value > 0, 2, 3)
            return count + 1, step, ahead(step), value, grad

        # The barrier hides the count from XLA, which would unroll a loop of one turn.
        limit = jax.lax.optimization_barrier(turns)
        start = (0, 1 / value, ahead(1 / value), value, grad)
        count, step, _, value, grad = jax.lax.while_loop(
            lambda c: c[0] < limit, turn, start
        )
        if not needs_slope:
            grad = jax.grad(fun)(params + step * direction)
        return step, value, grad, count

    return run


def is_strong_wolfe(start, end):
    return jaxls.conditions.strong_wolfe(start, end, C1, C2)


def is_armijo(start, end):
    return jaxls.conditions.armijo(start, end, C1)


def is_hager_zhang(start, end):
    approximate = jaxls.conditions.approximate_wolfe(start, end, HZ_C1, C2)
    return approximate | jaxls.conditions.wolfe(start, end, HZ_C1, C2)


# Each family: the condition that its steps must meet, our searches, and the peers.
FAMILIES = {
    "wolfe": (
        is_strong_wolfe,
        {
            "MoreThuente": jaxls.MoreThuente(c1=C1, c2=C2, max_evals=BUDGET),
            "Zoom": jaxls.Zoom(c1=C1, c2=C2, max_evals=BUDGET),
        },
        {
            "optax": from_optax(
                optax.scale_by_zoom_linesearch(
                    BUDGET, slope_rtol=C1, curv_rtol=C2, initial_guess_strategy="one"
                )
            ),
            "jaxopt": from_jaxopt(jaxopt.ZoomLineSearch, c1=C1, c2=C2),
            "jax.scipy": jax_scipy,
        },
    ),
    "armijo": (
        is_armijo,
        {"Backtracking": jaxls.Backtracking(c1=C1, shrink=SHRINK, max_evals=BUDGET)},
        {
            "optax": from_optax(
                optax.scale_by_backtracking_linesearch(
                    BUDGET, slope_rtol=C1, decrease_factor=SHRINK, store_grad=True
                )
            ),
            "jaxopt": from_jaxopt(
                jaxopt.BacktrackingLineSearch,
                condition="armijo",
                c1=C1,
                decrease_factor=SHRINK,
            ),
        },
    ),
    "hager-zhang": (
        is_hager_zhang,
        {"HagerZhang": jaxls.HagerZhang(c1=HZ_C1, c2=C2, max_evals=BUDGET)},
        {"jaxopt": from_jaxopt(jaxopt.HagerZhangLineSearch, c1=HZ_C1, c2=C2)},
    ),
}
