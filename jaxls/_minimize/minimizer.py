"""A run as a state machine."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxls._core import checks, debugging, nodes, packing, vectors
from jaxls._core.vectors import PyTree
from jaxls._methods.base import Method
from jaxls._methods.bounds import as_box
from jaxls._methods.fallback import with_fallback
from jaxls._minimize import implicit, summary
from jaxls._minimize import state as states
from jaxls._minimize.arguments import Arguments, as_method
from jaxls._minimize.problem import Options, Problem, Request
from jaxls._minimize.result import FitResult, MinimizeResult
from jaxls._minimize.state import MinimizerState
from jaxls._searches.initial_step import Rule
from jaxls._searches.protocol import Search


class Minimizer:
    """A run of `minimize` that can be paused, stored, and taken up with new data.

    It takes the settings of `minimize`. Its methods are pure, and work under `jit`,
    `vmap` and `scan`. The budgets count from the last `init` or `run`, and the history
    holds the last `max_steps` steps. Only `run` shows progress. A finished state has
    the derivatives of a minimum, and one that is `RUNNING` has derivatives of zero.

    Examples:
        >>> solver = jaxls.Minimizer(lambda x, c: jnp.sum(jnp.cosh(x - c)), "bfgs")
        >>> state = solver.init(jnp.zeros(2), args=(1.0,))
        >>> while state.status == jaxls.MinimizeStatus.RUNNING:
        ...     state = solver.step(state, args=(1.0,))
        >>> state = solver.run(state, args=(2.0,))
        >>> print(solver.result(state).params.round(3))
        [2. 2.]
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        method: str | Method = "lbfgs",
        *,
        search: Search | None = None,
        initial_step: Rule | ArrayLike | None = None,
        bounds: Any = None,
        has_aux: bool = False,
        mode: str = "reverse",
        gtol: ArrayLike | None = None,
        max_steps: int = 1000,
        max_evals: int | None = None,
        history: bool = False,
        progress: bool = False,
        diagnostics: bool = False,
        batching: str = "auto",
    ) -> None:
        self._diagnostics = bool(diagnostics)
        self._arguments = Arguments(
            fun=fun,
            method=as_method(method),
            search=search,
            initial_step=initial_step,
            bounds=bounds,
            has_aux=has_aux,
            mode=mode,
            gtol=gtol,
            max_steps=max_steps,
            max_evals=max_evals,
            history=history,
            progress=progress,
            batching=batching,
        )

    def init(self, x0: PyTree, args: tuple[Any, ...] = ()) -> MinimizerState:
        """The state at the start, where it evaluates the objective once."""
        rows, x0 = self._arguments.history_rows, checks.as_placeholders(x0, "x0")
        state = self._arguments.call(_blank, x0, args, shows_progress=False, rows=rows)
        return self._go_on(state, args, afresh=True, num_steps=0)

    def step(self, state: MinimizerState, args: tuple[Any, ...] = ()) -> MinimizerState:
        """The state after one more step, with its search. A finished one is unchanged.

        `args` must be those that the state last saw. For new ones, call `run`.
        """
        return self._go_on(state, args, afresh=False, num_steps=1)

    def run(self, state: MinimizerState, args: tuple[Any, ...] = ()) -> MinimizerState:
        """The state at the end of the run.

        It first evaluates afresh, so `args` may be new. A finished state starts again,
        with the curvature that it has learnt.
        """
        return self._go_on(state, args, afresh=True, num_steps=-1)

    def result(self, state: MinimizerState) -> MinimizeResult | FitResult:
        """The run so far, as `minimize` would report it."""
        self._check_kind(state)
        params = checks.as_params(state.params, "state.params")
        x = jax.eval_shape(vectors.from_params, jax.tree.leaves(params))
        method = with_fallback(self._arguments.method, x)
        state, box = nodes.hidden(
            (state, as_box(self._arguments.bounds, params)), params
        )
        result = _summarize(state, method, box, diagnostics=self._diagnostics)
        return summary.padded(nodes.restored(result))

    def _go_on(
        self, state: MinimizerState, args: Any, *, afresh: bool, num_steps: int
    ) -> MinimizerState:
        self._check_kind(state)
        return self._arguments.call(
            _advance,
            checks.as_params(state.params, "state.params"),
            args,
            shows_progress=num_steps < 0,
            state=state._replace(params=None),
            request=Request(np.bool_(afresh), np.int32(num_steps)),  # type: ignore[arg-type]
            rows=self._arguments.history_rows,
        )

    def _check_kind(self, state: Any) -> None:
        if not isinstance(state, MinimizerState):
            raise TypeError(
                "`state` must come from a `Minimizer`, but is a "
                f"{type(state).__name__}. Start from `solver.init(x0)`, or restore a "
                "checkpoint into that."
            )
        if (name := self._arguments.method._name) not in state.internals:
            raise ValueError(
                f"`state` is from the method {', '.join(map(repr, state.internals))}, "
                f"but this solver's is {name!r}. Start from "
                "`solver.init(state.params)`."
            )


_summarize = jax.jit(summary.summarize, static_argnames="diagnostics", inline=True)


def _blank(
    problem: Problem, options: Options, x0: PyTree, *, rows: int
) -> MinimizerState:
    return states.init(problem, x0, rows, is_resumable=True)


def _advance(
    problem: Problem,
    options: Options,
    params: PyTree,
    *,
    state: MinimizerState,
    request: Request,
    rows: int,
) -> MinimizerState:
    def blank(problem: Problem, params: PyTree) -> MinimizerState:
        make = functools.partial(_blank, problem, options, params, rows=rows)
        return make() if debugging.jit_is_disabled() else jax.eval_shape(make)

    state = _fitted(state._replace(params=params), blank(problem, params))
    problem, joined = problem.packed(params)
    if joined is not params:
        state = packing.like(blank(problem, joined), state)
    options = options._replace(is_resumed=True)
    request = jax.tree.map(jax.numpy.asarray, request)
    return packing.unpacked(implicit.solve(problem, options, state, request))


def _fitted(state: MinimizerState, expected: MinimizerState) -> MinimizerState:
    """The state as arrays, if it has the expected leaves, shapes and dtypes."""
    state = jax.tree.map(jax.numpy.asarray, state)
    found, wanted = (
        {
            jax.tree_util.keystr(path): f"{x.dtype}{list(x.shape)}"
            for path, x in jax.tree.leaves_with_path(tree)
        }
        for tree in (state, expected)
    )
    for path in wanted | found:
        if found.get(path) != wanted.get(path):
            raise ValueError(
                f"`state` does not fit this solver: `state{path}` is "
                f"{found.get(path, 'missing')}, and should be "
                f"{wanted.get(path, 'absent')}. It is from another tree of parameters, "
                "or from other settings. Start from `solver.init(state.params)`."
            )
    return state
