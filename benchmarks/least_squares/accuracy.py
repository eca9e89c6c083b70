"""`least_squares` on NIST's regressions and on the classic problems, in float64."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxls
from benchmarks import timing
from benchmarks.least_squares import classics
from benchmarks.nist import problems


def fit_all(functions, starts, **options):
    """Each function's fits from its starts. Those of one size compile once."""
    results = {}
    for size in {len(x0[0]) for x0 in starts.values()}:
        names = [name for name in functions if len(starts[name][0]) == size]
        solve = _solver([functions[name] for name in names], size, options)
        for index, name in enumerate(names):
            results[name] = [jax.device_get(solve(x0, index)) for x0 in starts[name]]
    return {name: results[name] for name in functions}


def _solver(group, size, options):
    counts = np.array([jax.eval_shape(fun, np.ones(size)).size for fun in group])
    branches = [
        lambda x, fun=fun, rest=counts.max() - count: jnp.pad(fun(x), (0, rest))
        for fun, count in zip(group, counts, strict=True)
    ]
    masks = jnp.asarray(np.arange(counts.max()) < counts[:, None])
    return jax.jit(
        lambda x0, index: jaxls.least_squares(
            lambda x: jax.lax.switch(index, branches, x),
            x0,
            mask=masks[index],
            **options,
        )
    )


def nist_fits():
    """Each problem, with its two fits."""
    loaded = problems.load()
    functions = {name: problem.residuals for name, problem in loaded.items()}
    starts = {name: problem.starts for name, problem in loaded.items()}
    fits = fit_all(functions, starts, covariance=True)
    return [(loaded[name], fits[name]) for name in loaded]


def classic_fits(factors):
    """Each problem's fits, from these multiples of its start."""
    functions = {name: classics.residuals(name) for name in classics.PROBLEMS}
    starts = {name: np.outer(factors, classics.start(name)) for name in functions}
    return fit_all(functions, starts)


def scipy_fits(name, factors):
    """The same by SciPy's default method, with JAX's Jacobian."""
    fun = classics.residuals(name)
    values, jacobian = jax.jit(fun), jax.jit(jax.jacfwd(fun))
    with warnings.catch_warnings(action="ignore"):
        return [
            scipy.optimize.least_squares(
                lambda x: np.array(values(x)), x0, lambda x: np.array(jacobian(x))
            )
            for x0 in np.outer(factors, classics.start(name))
        ]


def _status(fit):
    return jaxls.MinimizeStatus(int(fit.status)).name


def print_nist():
    timing.print_header("NIST", "Digits", "Of the errors", "Evaluations", "Status")
    rows = []
    for problem, fits in nist_fits():
        for number, fit in enumerate(fits, 1):
            digits = problem.right_digits(fit.params)
            bars = problem._replace(certified=problem.deviations)
            rows.append((digits, bars.right_digits(fit.std_errors), fit.num_evals))
            timing.print_row(f"{problem.name}/{number}", *rows[-1], _status(fit))
    digits, bars, evals = np.array(rows).T
    counts = f"{np.sum(digits >= 4)} with four", f"{np.sum(bars >= 3)} with three"
    timing.print_row("All", *counts, f"median {np.median(evals):.0f}", "")


def print_classics(factors=(1, 10)):
    sides = "Cost", "Evaluations", "Status", "SciPy's cost", "Its evaluations"
    timing.print_header("Moré, Garbow and Hillstrom", *sides)
    for name, fits in classic_fits(factors).items():
        for factor, fit, peer in zip(
            factors, fits, scipy_fits(name, factors), strict=True
        ):
            own = f"{fit.value:.7g}", fit.num_evals, _status(fit)
            timing.print_row(f"{name} × {factor}", *own, f"{peer.cost:.7g}", peer.nfev)
