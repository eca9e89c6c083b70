"""Times 10,000 curve fits, and one, in float32."""

import importlib.util

import jax
import numpy as np
import scipy.optimize

import jaxls
from benchmarks import fit_times, fits, timing
from benchmarks.minimize_peers import SECOND_ORDER_PEERS, Counted, OnResiduals

GTOL = 1e-4


def _jaxls(is_default):
    def solve(fun, x0, gtol, max_steps, **box):
        gtol = None if is_default else gtol
        found = jaxls.least_squares(fun, x0, gtol=gtol, max_steps=max_steps, **box)
        return Counted(found.params, found.num_steps, found.num_evals)

    return OnResiduals(solve)


def _nlls_gram(fun, x0, gtol, max_steps):
    import nlls_gram  # It needs a newer JAX than jaxls does.

    solver = nlls_gram.LevenbergMarquardt(lambda x: fun(x))
    return solver.solve(x0, max_steps=2 * max_steps, gtol=gtol).x


def print_batches(seconds):
    ours = {"jaxls": _jaxls(False), "jaxls, with no gtol": _jaxls(True)}
    peers = {n: s for n, s in SECOND_ORDER_PEERS.items() if isinstance(s, OnResiduals)}
    if importlib.util.find_spec("nlls_gram"):
        peers["nlls-gram"] = OnResiduals(_nlls_gram)
    fit_times.print_table("10,000 fits", fits.curves(), ours | peers, GTOL, seconds)
    fit_times.print_table("With bounds", fits.bounded_curves(), ours, GTOL, seconds)


def print_one_fit(seconds):
    work = fits.curves(1)
    x0, y = work.x0[0], work.data[0][0]
    values, jacobian = jax.jit(work.residuals), jax.jit(jax.jacfwd(work.residuals))

    def by_scipy(method):
        return timing.Program(
            lambda: (
                scipy.optimize.least_squares(
                    lambda x: np.array(values(x, y), float),
                    np.array(x0, float),
                    lambda x: np.array(jacobian(x, y), float),
                    method=method,
                ).x
            )
        )

    programs = {f"SciPy's {method}": by_scipy(method) for method in ("trf", "lm")}
    programs["jaxls"] = timing.compiled(
        lambda x0, y: jaxls.least_squares(work.residuals, x0, (y,)), x0, y
    )
    times, _ = timing.race(programs, seconds)
    timing.print_header("One fit, with the defaults", "µs", "Against jaxls")
    for name, time in times.items():
        timing.print_row(
            name, f"{1e6 * time:,.0f}", fit_times.ratio(time, times["jaxls"])
        )
