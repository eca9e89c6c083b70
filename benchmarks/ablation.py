"""Takes each mechanism out of a run in turn, and counts what then fails.

A case fails if its answer is wrong, or if its status is. The problems are evaluated on
the host, so a run is compiled once for each size. It needs the `test` and `cutest`
extras.
"""

import argparse
import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxls
from benchmarks import arguments, everyday, timing
from benchmarks.cutest import problems as cutest
from benchmarks.cutest.__main__ import configure_jax
from benchmarks.cutest.objective import CountedObjective
from benchmarks.cutest.suites import SUITES
from benchmarks.nist import problems as nist
from jaxls import MinimizeStatus
from jaxls._methods import fallback, lbfgs, restart, step
from jaxls._minimize import leaps, monitor, success
from jaxls._objective.effort import QUICK
from jaxls._searches import tolerant
from tests.methods import fits, problems, test_kinks

CUTEST_SIZES = (2, 3, 4, 5, 8)  # Each size is one more run to compile.


def _tolerance_with(**changes: Any) -> Callable[..., Any]:
    return lambda *args: tolerant.recovery(*args)._replace(**changes)


def _never(problem: Any, run: Any, *more: Any) -> jax.Array:
    return jnp.zeros((), bool)


# What replaces each mechanism: a module, one of its names, and the stand-in.
WITHOUT: dict[str, tuple[Any, str, Any] | None] = {
    "nothing": None,
    "early-test": (success, "is_slight", _never),
    "origin": (monitor, "SHRUNK", 0.0),
    "way-back": (leaps, "turn_back", lambda _, run: run),
    "guessed-units": (restart, "_units", lambda x, *_: jnp.ones_like(x)),
    "first-length": (restart, "_first_length", lambda size, _: jnp.ones_like(size)),
    "stretch": (step, "STRETCH", 0.0),
    "noise": (step, "recovery", _tolerance_with(noise=0.0)),
    "crossing": (step, "recovery", _tolerance_with(crosses_kinks=False)),
    "clearance": (step, "WARY", 0),
    "diagonal-floor": (lbfgs, "KINK_SHRINK", 0.0),
    "patience": (jaxls.methods.LBFGS, "_patience", 10**6),
    "fallback": (fallback, "MAX_SIZE", 0),
}


class Case(NamedTuple):
    problem: cutest.Problem
    is_right: Callable[[Any], bool]
    method: str = "lbfgs"
    gtol: float | None = None
    search: Any = None


@functools.cache
def _compiled(fun: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(jax.value_and_grad(fun))


def _posed(fun: Any, x0: Any, dtype: str, *args: Any) -> cutest.Problem:
    def evaluate(x: np.ndarray) -> Any:
        return tuple(np.asarray(y, dtype) for y in _compiled(fun)(x, *args))

    return cutest.Problem(np.asarray(x0, dtype), evaluate, None, None)


def _arrives(answer: Any, within: Any, result: Any) -> bool:
    return result.success and np.all(abs(result.params - answer) <= within)


def _nist() -> Iterator[Case]:
    for problem in nist.load().values():
        fun, answer = (lambda x, p=problem: p.sum_of_squares(x)), problem.certified
        for x0 in problem.starts:
            is_right = functools.partial(_arrives, answer, 1e-4 * abs(answer))
            yield Case(_posed(fun, x0, "float64"), is_right)


def _in_units(x: Any, data: Any, units: Any, height: Any) -> Any:
    return height * fits.bowl(x / units, data)


def _units() -> Iterator[Case]:
    """Bowls in random units, and decays from a start of ones, in float32."""
    rng = np.random.default_rng(1)
    for _ in range(40):
        data, units = fits.random_bowl(rng), 10 ** rng.uniform(-3, 4, 3)
        args = [np.float32(a) for a in (data, units, 10 ** rng.uniform(-6, 6))]
        x0 = units * rng.normal(size=3) * rng.integers(2)
        is_right = functools.partial(_arrives, units * data[0], 1e-2 * units)
        yield Case(_posed(_in_units, x0, "float32", *args), is_right)
    model = everyday.MODELS["decay"]
    fun = functools.partial(model.loss)
    for truth, y in zip(*everyday.problems(model, 20, "float32"), strict=True):
        is_right = functools.partial(_arrives, *everyday.descend(model, truth, y)[:2])
        yield Case(_posed(fun, np.ones(3), "float32", y), is_right)


def _near_starts() -> Iterator[Case]:
    """Decays from within a tenth of the truth, in float32. They get 25 evaluations."""
    model, rng = everyday.MODELS["decay"], np.random.default_rng(1)
    fun = functools.partial(model.loss)
    for truth, y in zip(*everyday.problems(model, 20, "float32"), strict=True):
        problem = _posed(fun, truth * rng.uniform(0.9, 1.1, 3), "float32", y)
        yield Case(problem, lambda r: r.success and r.num_evals <= 25)


def _rise(p: Any, height: Any) -> Any:
    t = np.arange(1, 11, dtype="float32")
    return jnp.sum((p[0] * jnp.tanh(p[1] * t) - height * jnp.tanh(0.3 * t)) ** 2)


def _plateaus() -> Iterator[Case]:
    """Curves that saturate, from a start of ones, in float32."""
    for height in np.geomspace(1, 1e6, 40, dtype="float32"):
        problem, level = _posed(_rise, np.ones(2), "float32", height), 1e-6 * height**2
        yield Case(problem, lambda r, level=level: r.success and r.value < level)


def _kinks() -> Iterator[Case]:
    """By L-BFGS and by CG, to within 2e-4 of the value that BFGS finds."""
    solve = Solver()
    for fun in test_kinks.LOSSES:
        for rng in map(np.random.default_rng, range(3)):
            x = rng.normal(size=(60, test_kinks.SIZE))
            y = x[:, :3] @ [3, -2, 1] + rng.normal(size=60)
            problem = _posed(fun, np.zeros(test_kinks.SIZE), "float64", x, y)
            limit = 1.0002 * solve(Case(problem, bool, "bfgs")).value
            for method in ("lbfgs", "cg"):
                yield Case(problem, lambda r, limit=limit: r.value < limit, method)


def _endings() -> Iterator[Case]:
    endings = {
        MinimizeStatus.CONVERGED: ("overflow", "far", "cusp", "plus 1e4", "times 1e6"),
        MinimizeStatus.UNBOUNDED: (
            "plane",
            "dome",
            "cliff",
            "saddle",
            "trough",
            "cone",
        ),
        MinimizeStatus.NON_FINITE: ("pit",),
        MinimizeStatus.WRONG_GRADIENT: ("wrong sign",),
        MinimizeStatus.PRECISION_LIMIT: ("kink",),
    }
    funs = [(problems.OBJECTIVES[n], s) for s in endings for n in endings[s]]
    funs.append((lambda x: jnp.sum(x**4) + x[0] ** 2, MinimizeStatus.CONVERGED))
    for dtype in ("float32", "float64"):
        for fun, status in funs:
            yield Case(
                _posed(fun, [1, 0.2], dtype),
                lambda r, status=status: r.status == status and r.num_evals < 500,
            )


def _backtracking() -> Iterator[Case]:
    """The endings in float64, with a search that never lengthens a step."""
    for case in _endings():
        if case.problem.x0.dtype == "float64":
            yield case._replace(search=jaxls.Backtracking())


def _cutest(precision: str, gtol: float) -> Iterator[Case]:
    names = SUITES["unconstrained"].names
    cutest.export_missing(names, precision)
    for name in names:
        if cutest.size(name, precision) in CUTEST_SIZES:
            problem = cutest.load(name, precision)
            yield Case(problem, lambda r: r.success and r.num_evals <= 1000, gtol=gtol)


SETS = {
    "NIST": _nist,
    "Units": _units,
    "Near": _near_starts,
    "Plateaus": _plateaus,
    "Kinks": _kinks,
    "Endings": _endings,
    "Backtracking": _backtracking,
    "CUTEst-64": functools.partial(_cutest, "float64", 1e-6),
    "CUTEst-32": functools.partial(_cutest, "float32", 1e-3),
}


class Solver:
    """Runs cases with the library as it is when each size is first met."""

    def __init__(self) -> None:
        self.objective = CountedObjective()

        def run(x0: Any, method: str, gtol: float | None, search: Any) -> Any:
            fun = self.objective.fun
            return jaxls.minimize(fun, x0, method, gtol=gtol, search=search)

        self.run = jax.jit(run, static_argnums=(1, 2), compiler_options=QUICK)

    def __call__(self, case: Case) -> Any:
        self.objective.start(case.problem)
        return jax.device_get(self.run(case.problem.x0, *case[2:]))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.ablation", __doc__)
    arguments.add_subset(parser, "--without", WITHOUT)
    arguments.add_subset(parser, "--sets", SETS)
    options = parser.parse_args()
    configure_jax()
    jax.config.update("jax_enable_x64", True)
    sets = {name: list(SETS[name]()) for name in options.sets}
    titles = (f"{name}, of {len(cases)}" for name, cases in sets.items())
    timing.print_header("Failures without", *titles, "Evaluations")
    for name in options.without:
        change, solve = WITHOUT[name], Solver()
        with mock.patch.object(*change) if change else contextlib.nullcontext():
            runs = [[(case, solve(case)) for case in cases] for cases in sets.values()]
        failures = (sum(not case.is_right(end) for case, end in row) for row in runs)
        evals = sum(int(end.num_evals) for row in runs for _, end in row)
        timing.print_row(name, *failures, evals)


if __name__ == "__main__":
    main()
