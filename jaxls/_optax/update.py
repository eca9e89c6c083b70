"""What the `update` of every transformation does before it searches."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import optax

from jaxls._core import checks
from jaxls._core.vectors import PyTree
from jaxls._driver.line_search import traced_along
from jaxls._objective import store
from jaxls._objective.tracing import Function


def check_state(state: Any, expected: type) -> None:
    """Raises unless the state given to an `update` is of its own kind."""
    if not isinstance(state, expected):
        raise TypeError(
            "`state` must come from this transformation's `init` or `update`, but "
            f"is a {type(state).__name__}. Start from `init(params)`."
        )


def checked_update(
    run: Callable[..., tuple[PyTree, Any]],
    updates: PyTree,
    params: PyTree,
    extra: dict[str, Any],
    *,
    has_aux: bool,
    mode: str,
    search: Any,
    initial_step: Any,
    **settings: Any,
) -> tuple[PyTree, Any]:
    """Checks the arguments of an `update`, and calls `run` on the traced `value_fn`."""
    with inside_masks(params):
        function, given = checked_arguments(updates, params, extra, has_aux, mode)
        objective, line = traced_along(
            function, search=search, initial_step=initial_step, **given
        )
    return store.call(run, objective, line["params"], **line, **settings)


def checked_arguments(
    updates: PyTree,
    params: PyTree,
    extra: dict[str, Any],
    has_aux: bool,
    mode: str = "reverse",
) -> tuple[Function, dict[str, Any]]:
    """`value_fn` with its arguments; and `params`, `direction`, `value` and `grad`."""
    needed = {name: extra.pop(name, None) for name in ("value", "grad", "value_fn")}
    missing = [name for name, x in {"params": params, **needed}.items() if x is None]
    if missing:
        raise TypeError(
            f"A line search's `update` needs `{'`, `'.join(missing)}`. Call "
            "`update(grad, state, params, value=value, grad=grad, value_fn=loss)`."
        )
    if not callable(value_fn := needed["value_fn"]):
        raise TypeError("`value_fn` must be a function. Pass the loss, not its value.")
    params, kwargs = checks.as_params(params), _taken_by(value_fn, extra)
    function = Function(
        value_fn, "value_fn", (), kwargs, has_aux, keeps_aux=False, mode=mode
    )
    return function, {
        "params": params,
        "direction": checks.like_params(updates, params, "updates"),
        "value": checks.as_scalar(needed["value"], "value"),
        "grad": checks.like_params(needed["grad"], params, "grad"),
    }


@contextlib.contextmanager
def inside_masks(params: PyTree) -> Iterator[None]:
    """Explains an error that arises where optax has masked some of the parameters."""

    def is_masked(node: Any) -> bool:
        return isinstance(node, optax.MaskedNode)

    try:
        yield
    except Exception as error:
        if not any(map(is_masked, jax.tree.leaves(params, is_masked))):
            raise
        raise ValueError(
            "Inside `optax.masked` or `optax.partition`, the search gets a "
            "`MaskedNode` for some parameters, and `value_fn` needs them all. Move the "
            "search outside: `optax.chain(optax.masked(...), search)`."
        ) from error


def _taken_by(value_fn: Callable[..., Any], extra: dict[str, Any]) -> dict[str, Any]:
    """The extra arguments that `value_fn` has parameters for, after its first.

    The others may be meant for another link of the chain, so they only get a warning.
    """
    if not extra:
        return extra
    parameters = inspect.signature(value_fn).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    first = next(iter(parameters), None)
    taken = {
        name: argument
        for name, argument in extra.items()
        if name != first and (takes_any or name in parameters)
    }
    if ignored := [name for name in extra if name not in taken]:
        warnings.warn(
            f"`value_fn` does not take `{'`, `'.join(ignored)}`, so the line search "
            "runs without. Check the spelling. If another link of the chain needs it, "
            "give `value_fn` a `**_` parameter.",
            stacklevel=5,
        )
    return taken
