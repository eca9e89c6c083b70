"""Checks the settings that `minimize` and `Minimizer` share, and builds the problem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxls._core import checks, counting, lanes, settings, sharding, vectors
from jaxls._core.vectors import PyTree
from jaxls._methods.base import Method
from jaxls._methods.bfgs import BFGS
from jaxls._methods.bounds import as_box
from jaxls._methods.conjugate_gradient import ConjugateGradient
from jaxls._methods.fallback import with_fallback
from jaxls._methods.lbfgs import LBFGS
from jaxls._methods.newton import Newton
from jaxls._methods.newton_cg import NewtonCG
from jaxls._methods.ssbroyden import SSBroyden
from jaxls._methods.steepest_descent import SteepestDescent
from jaxls._methods.trust_region import TrustRegion
from jaxls._minimize.problem import Options, Problem
from jaxls._minimize.progress import ProgressBar
from jaxls._objective import store, tracing
from jaxls._objective.objective import Objective
from jaxls._searches import initial_step as rules
from jaxls._searches.protocol import Search, check_search

T = TypeVar("T")

METHODS: dict[str, type[Method]] = {
    "steepest": SteepestDescent,
    "cg": ConjugateGradient,
    "bfgs": BFGS,
    "ssbroyden": SSBroyden,
    "lbfgs": LBFGS,
    "l-bfgs": LBFGS,
    "l-bfgs-b": LBFGS,
    "newton": Newton,
    "newton-cg": NewtonCG,
    "trust-region": TrustRegion,
    "trust-exact": TrustRegion,
    "trust-ncg": TrustRegion,
    "trust-krylov": TrustRegion,
}
GTOL_BY_BITS = {64: 1e-6, 32: 1e-4, 16: 1e-2}
HISTORY_ROW_BYTES = 16  # Four columns, of at least float32.


def as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in METHODS:
        return METHODS[method.lower()]()
    error = ValueError if isinstance(method, str) else TypeError
    raise error(
        f"Unknown `method` {method!r}. Choose from {', '.join(map(repr, METHODS))}, or "
        "pass an instance such as `jaxls.methods.LBFGS(memory_size=20)`."
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arguments:
    """The arguments of `minimize`, but for `x0` and `args`."""

    fun: Callable[..., Any]
    method: Method
    search: Search | None
    initial_step: rules.Rule | ArrayLike | None
    bounds: Any
    has_aux: bool
    mode: str
    gtol: ArrayLike | None
    max_steps: int
    max_evals: int | None
    history: bool
    progress: bool
    batching: str

    def __post_init__(self) -> None:
        self.function(())
        lanes.check(self.batching)
        if self.search is not None:
            check_search(self.search)
        if self.initial_step is not None:
            rules.check(self.initial_step)
        settings.require_count("max_steps", self.max_steps, least=0)
        if self.history:
            counting.require_room(
                "max_steps", self.max_steps, HISTORY_ROW_BYTES, "`history=True`"
            )
        if self.max_evals is not None:
            settings.require_count("max_evals", self.max_evals)
        if self.gtol is not None:
            settings.require_non_negative("gtol", self.gtol)
        for name in self.method._refuses:
            if getattr(self, name) is not None:
                raise ValueError(
                    f"{type(self.method).__name__} takes no `{name}`. Leave it out, or "
                    'choose a method that does, such as "newton" or "newton-cg".'
                )

    @property
    def history_rows(self) -> int:
        return int(self.max_steps) + 1 if self.history else 0

    def function(self, args: Any) -> tracing.Function:
        return tracing.Function(
            self.fun, "fun", checks.as_args(args), has_aux=self.has_aux, mode=self.mode
        )

    def call(self, task: Callable[..., T], params: PyTree, args: Any, **more: Any) -> T:
        """`task(problem, options, params, **more)`, compiled."""
        return self.compiled(_posed(task), params, args, **more)

    def compiled(
        self,
        run: Callable[..., T],
        params: PyTree,
        args: Any,
        *,
        shows_progress: bool = True,
        uses_hessian: bool = False,
        **more: Any,
    ) -> T:
        """`run(objective, params=, posing=, **more)`, compiled."""
        function, box = self.function(args), as_box(self.bounds, params)
        search = self.method._search if self.search is None else self.search
        axes = sharding.varying_axes(
            (self.method, search, self.initial_step, self.gtol, box)
        )
        params = sharding.vary(params, axes)
        axes = tracing.lane_axes(function, params)
        sharding.require_whole(params, axes)
        params = sharding.vary(params, axes)
        return store.call(
            run,
            tracing.trace(function, params),
            params,
            num_derivatives=2 if uses_hessian or self.method._uses_hessian else 1,
            params=params,
            posing=(
                (box, self.method, search, self.initial_step),
                None if self.gtol is None else checks.as_scalar(self.gtol, "gtol"),
                jax.tree.map(counting.capped, (self.max_steps, self.max_evals)),
                bool(self.progress and shows_progress),
                self.batching,
            ),
            **more,
        )


@functools.cache
def _posed(task: Callable[..., T]) -> Callable[..., T]:
    """The task as a function of the traced objective, as the store calls it."""

    def run(objective: Objective, *, params: PyTree, posing: Any, **more: Any) -> T:
        return task(*pose(objective, params, posing), params, **more)

    return run


def pose(objective: Objective, params: PyTree, posing: Any) -> tuple[Problem, Options]:
    """The problem and the options, from what `Arguments.compiled` passes on."""
    (box, method, search, initial_step), gtol, budgets, progress, batching = posing
    value, _ = objective.zeros(params)
    report = ProgressBar(budgets[0]) if progress else None
    options = Options(budgets[0], budgets[1], gtol is None, batching, report)
    if gtol is None:
        bits = min(jnp.finfo(x.dtype).bits for x in jax.tree.leaves((params, value)))
        gtol = GTOL_BY_BITS[max(bits, 16)]
    method = with_fallback(method, jax.eval_shape(vectors.from_params, params))
    box, gtol = jax.tree.map(jnp.asarray, box), jnp.asarray(gtol, value.dtype)
    return Problem(objective, box, method, search, initial_step, gtol), options
