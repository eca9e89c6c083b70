"""Each public function that takes an objective, behind one signature.

An entry minimizes `fun(x, *args)` over a scalar x, from 0. On a parabola with its
vertex between 1 and 4, it returns that vertex and the gradient that it saw there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxls
import jaxls.plot

# It refuses 10, and then finds the vertex. No search compiles faster.
EXACT = jaxls.Backtracking(interpolate=True)
FIRST = 10.0


def minimize(fun, *args, **options):
    result = jaxls.minimize(
        fun, 0.0, "steepest", search=EXACT, initial_step=1.5, args=args, **options
    )
    return result.params, result.grad


def line_search(fun, *args, **options):
    result = jaxls.line_search(
        fun, 0.0, 1.0, EXACT, initial_step=FIRST, args=args, **options
    )
    return result.params, result.grad


def scalar_search(fun, *args, **options):
    result = jaxls.scalar_search(fun, EXACT, initial_step=FIRST, args=args, **options)
    return result.params, result.grad


def _update(opt, fun, args, x, state, direction=None):
    def value_fn(x, data):
        return fun(x, *data)

    value, grad = jax.jvp(lambda x: fun(x, *args), (x,), (jnp.ones(()),))
    known = {"value": value, "grad": grad, "value_fn": value_fn, "data": args}
    step, state = opt.update(direction or grad, state, x, **known)
    return x + step, state


def scale_by_line_search(fun, *args, **options):
    opt = jaxls.scale_by_line_search(EXACT, initial_step=FIRST, **options)
    x = jnp.zeros(())
    x, state = _update(opt, fun, args, x, opt.init(x), direction=1.0)
    return x, state.grad


def lbfgs(fun, *args, **options):
    opt, x = jaxls.lbfgs(1, EXACT, **options), jnp.zeros(())
    state = opt.init(x)
    for _ in range(2):  # The first update finds the curvature.
        x, state = _update(opt, fun, args, x, state)
    return x, state.search.grad


def plot(fun, *args, **options):
    """The last trial that is drawn, and the slope of the curve through it."""
    ax = Figure().subplots()
    jaxls.plot.scalar_search(
        fun, EXACT, ax=ax, num_points=9, initial_step=FIRST, args=args, **options
    )
    (curve,) = (line for line in ax.lines if line.get_label() == "φ(t)")
    answer = min(curve.get_xydata(), key=lambda point: point[1])[0]
    parabola = np.polyfit(*curve.get_xydata().T, 2)
    return answer, np.polyval(np.polyder(parabola), answer)


SOLVERS = [minimize, line_search, scalar_search, scale_by_line_search, lbfgs]
