"""Fits of laboratory models, by plain sums and with the defaults, in many units.

Each fit is judged against SciPy's `least_squares` in float64, on the data as rounded.
It is right if each parameter is within 1e-3 of that minimum's, or a tenth of its
standard error if that is more. It needs the evaluations until its value first comes
within 1e-5 of the minimum's, or within rounding of it. A success is false if a local
descent in float64 from it moves a parameter by more than that, and gains more.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxls
from benchmarks import arguments, timing

STARTS = ("near", "ones", "answer")


class Model(NamedTuple):
    """`curve(xp, p, t)` for NumPy or JAX. The data's unit scales the `heights`."""

    curve: Callable[..., Any]
    t: np.ndarray
    truth: list[float]
    heights: slice
    spread: Any = 0.1  # Of a near start, as a share of each parameter.
    is_counts: bool = False

    def residuals(self, p: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Their squares sum to the loss. For counts that is the Poisson deviance."""
        mean = self.curve(np, p, self.t)
        if not self.is_counts:
            return mean - y
        u = mean / y - 1
        return u * np.sqrt(
            2 * y * np.where(abs(u) < 1e-5, 0.5 - u / 3, (u - np.log1p(u)) / u**2)
        )

    def errors(self, p: jax.Array, y: jax.Array) -> jax.Array:
        return self.curve(jnp, p, self.t.astype(p.dtype)) - y

    def loss(self, p: jax.Array, y: jax.Array) -> jax.Array:
        mean = self.curve(jnp, p, self.t.astype(p.dtype))
        if self.is_counts:
            return 2 * jnp.sum(mean - y * jnp.log(mean))
        return jnp.sum((mean - y) ** 2)


def _decay(xp: Any, p: Any, t: Any) -> Any:
    return p[0] * xp.exp(-t / p[2]) + p[1]


def _peaks(xp: Any, p: Any, t: Any) -> Any:
    """A sloping baseline, then the heights, the centres and the widths."""
    height, centre, width = p[2:].reshape(3, -1, 1)
    bells = height * xp.exp(-(((t - centre) / width) ** 2) / 2)
    return p[0] + p[1] * t / 100 + bells.sum(0)


def _spectrum(count: int) -> Model:
    k = np.arange(count)
    centres = 100 * (k + 1) / (count + 1)
    truth = [0.3, 0.2, *(2 + np.cos(k)), *centres, *(3 + np.sin(k))]
    spread = np.r_[np.full(2 + count, 0.1), 1 / centres, np.full(count, 0.1)]
    return Model(_peaks, np.linspace(0, 100, 200), truth, slice(2 + count), spread)


TIME, DOSE = np.linspace(0, 10, 60), np.geomspace(0.01, 100, 40)
MODELS = {
    "lifetime": Model(
        lambda xp, p, t: p[0] * xp.exp(-t / p[1]), TIME, [1, 3], slice(1)
    ),
    "decay": Model(_decay, TIME, [5, 0.4, 2], slice(2)),
    "two-decays": Model(
        lambda xp, p, t: p[0] * xp.exp(-t / p[2]) + p[1] * xp.exp(-t / p[3]),
        TIME,
        [3, 2, 0.5, 5],
        slice(2),
    ),
    "saturation": Model(lambda xp, p, t: p[0] * t / (p[1] + t), DOSE, [2, 4], slice(1)),
    "dose-response": Model(
        lambda xp, p, t: p[0] + p[1] / (1 + xp.exp(p[3] * xp.log(p[2] / t))),
        DOSE,
        [0.5, 3, 2, 1.3],
        slice(2),
    ),
    "power-law": Model(lambda xp, p, t: p[0] * t ** p[1], DOSE, [0.2, 0.7], slice(1)),
    "growth": Model(
        lambda xp, p, t: p[0] / (1 + xp.exp(p[2] * (p[1] - t))),
        TIME,
        [4, 5, 1.2],
        slice(1),
    ),
    "ringing": Model(
        lambda xp, p, t: p[0] * xp.exp(-t / p[2]) * xp.cos(p[3] * t + p[4]) + p[1],
        TIME,
        [2, 0, 4, 2.5, 0.6],
        slice(2),
        np.array([0.1, 0.1, 0.1, 0.02, 0.1]),
    ),
    "narrow-line": Model(
        lambda xp, p, t: p[0] / (1 + ((t - p[2]) / p[3]) ** 2) + p[1],
        np.linspace(654, 659, 80),
        [5, 1, 656.3, 0.3],
        slice(2),
        np.array([0.1, 0.1, 1e-4, 0.1]),
    ),
    "counts": Model(_decay, TIME, [5, 0.4, 2], slice(2), is_counts=True),
    "two-peaks": _spectrum(2),
    "six-peaks": _spectrum(6),
}


class Fit(NamedTuple):
    is_right: bool
    success: bool
    is_false: bool
    num_evals: int
    needed: float
    size: int


def problems(model: Model, count: int, dtype: str) -> tuple[np.ndarray, np.ndarray]:
    """The truths and the data. Units run from 1e-6 to 1e6, and each fourth is exact."""
    rng = np.random.default_rng(0)
    truths = np.tile(np.array(model.truth, float), (count, 1))
    units = np.geomspace(*((1e2, 1e6) if model.is_counts else (1e-6, 1e6)), count)
    truths[:, model.heights] *= units[:, None]
    ys = np.array([model.curve(np, p, model.t) for p in truths])
    noise = 0.01 * abs(ys).max(1, keepdims=True) * rng.normal(size=ys.shape)
    noisy = rng.poisson(ys) if model.is_counts else ys + noise
    return truths, np.where(np.arange(count)[:, None] % 4 == 3, ys, noisy).astype(dtype)


def descend(
    model: Model, x0: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, Any, float]:
    """The minimum downhill of x0, how near to it is right, and the loss there."""
    y, x0 = y.astype(float), x0.astype(float)
    unit, scale = abs(y).max(), np.where(x0 == 0, abs(y).max(), abs(x0))
    scale[model.heights] = np.maximum(scale[model.heights], unit)
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    found = scipy.optimize.least_squares(
        lambda z: model.residuals(x0 + scale * z, y) / unit,
        0 * x0,
        "3-point",
        max_nfev=60,
        **tight,
    )
    variances = np.diag(np.linalg.pinv(found.jac.T @ found.jac))
    errors = scale * np.sqrt(variances * 2 * found.cost / (len(y) - len(x0)))
    x = x0 + scale * found.x
    # A parameter that is 0 in exact data has no digits of its own.
    near = np.maximum(np.maximum(1e-3 * abs(x), errors / 10), 1e-6 * scale)
    return x, near, 2 * found.cost * unit**2


def judged(
    model: Model, y: np.ndarray, best: Any, result: Any, path: np.ndarray
) -> Fit:
    """A row of `path` has the number of an evaluation, and its parameters."""
    x, near, least = best
    is_right = bool(np.all(abs(result.params - x) <= near))

    def rounding(x: np.ndarray) -> float:
        """What an error of 4 eps in each parameter adds to the value."""
        nudged = x * (1 + 1e-7 * np.eye(len(x)))
        changes = [model.residuals(p, y) - model.residuals(x, y) for p in nudged]
        return np.sum((4e7 * np.finfo(y.dtype).eps * np.array(changes)) ** 2)

    def loss(p: np.ndarray) -> float:
        return np.sum(model.residuals(p.astype(float), y.astype(float)) ** 2)

    level = least * (1 + 1e-5) + rounding(x)
    reached = (row[0] for row in path if loss(row[1:]) <= level)
    is_false = bool(result.success) and not is_right
    if is_false:
        x, near, least = descend(model, result.params, y)
        is_false = np.any(abs(result.params - x) > near)
        is_false &= loss(result.params) > least * (1 + 1e-5) + rounding(x)
    count = int(result.num_evals)
    return Fit(
        is_right, bool(result.success), is_false, count, next(reached, count), len(x)
    )


def fits(name: str, method: str, dtype: str, count: int) -> dict[str, list[Fit]]:
    """The fits of one model, from each kind of start."""
    model, points, is_squares = MODELS[name], [], method == "least-squares"

    def fun(p: jax.Array, y: jax.Array) -> jax.Array:
        jax.debug.callback(lambda p: points.append(np.array(p)), p)
        return model.errors(p, y) if is_squares else model.loss(p, y)

    @jax.jit
    def solve(x0: jax.Array, y: jax.Array) -> Any:
        if is_squares:
            return jaxls.least_squares(fun, x0, (y,))
        return jaxls.minimize(fun, x0, method, args=(y,))

    rng, found = np.random.default_rng(1), {start: [] for start in STARTS}
    for truth, y in zip(*problems(model, count, dtype), strict=True):
        best = descend(model, truth, y)
        near = truth * (1 + model.spread * rng.uniform(-1, 1, len(truth)))
        for start, x0 in zip(STARTS, (near, np.ones_like(near), best[0]), strict=True):
            points.clear()
            result = jax.device_get(solve(x0.astype(dtype), y))
            jax.effects_barrier()
            path = np.c_[1 + np.arange(len(points)), points]
            found[start].append(judged(model, y, best, result, path))
    return found


def print_row(name: str, found: dict[str, list[Fit]]) -> None:
    right = [fit for fit in found["near"] if fit.is_right]
    prompt = [fit.success and fit.num_evals <= fit.size + 5 for fit in found["answer"]]
    evals, needed = np.sum([(fit.num_evals, fit.needed) for fit in right], 0)
    timing.print_row(
        name,
        f"{len(right)} of {len(found['near'])}",
        f"{np.mean([fit.success for fit in right]):.1%}",
        f"{np.mean([fit.num_evals for fit in right]):.1f}",
        f"{evals / needed:.2f}×",
        f"{np.mean(prompt):.1%}",
        sum(fit.is_right for fit in found["ones"]),
        sum(fit.is_false for start in STARTS for fit in found[start]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.everyday", description=__doc__
    )
    arguments.add_subset(parser, "--models", MODELS)
    parser.add_argument("--method", default="lbfgs", help="or least-squares")
    parser.add_argument("--dtype", default="float32", choices=["float32", "float64"])
    parser.add_argument("--fits", type=int, default=40, help="for each model and start")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.dtype == "float64")
    warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's, on overflow.
    timing.print_header(
        "Model",
        "Near starts: right",
        "Of those, successes",
        "Evaluations",
        "Against those needed",
        "From the answer: successes within n + 5",
        "From ones: right",
        "False successes",
    )
    total: dict[str, list[Fit]] = {start: [] for start in STARTS}
    for name in options.models:
        if MODELS[name].is_counts and options.method == "least-squares":
            continue
        found = fits(name, options.method, options.dtype, options.fits)
        print_row(name, found)
        total = {start: total[start] + found[start] for start in STARTS}
    print_row("All", total)


if __name__ == "__main__":
    main()
