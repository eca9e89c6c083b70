"""L-BFGS as an optax optimizer."""

from typing import Any

import jax.numpy as jnp
import optax
from jax.typing import DTypeLike

from jaxls._core import checks, sharding, vectors
from jaxls._core.vectors import PyTree
from jaxls._methods import step as steps
from jaxls._methods.base import DEFAULT_SEARCH
from jaxls._methods.bounds import as_box
from jaxls._methods.lbfgs import LBFGS, UnscaledLBFGS
from jaxls._optax import lbfgs_update
from jaxls._optax.state import LBFGSState
from jaxls._optax.transform import SearchUpdate, scale_by_line_search
from jaxls._optax.update import check_state, checked_update
from jaxls._searches.protocol import Search

_OURS: Any = "search"  # The default of `linesearch`, whose `None` means no search.


def lbfgs(
    memory_size: int = 10,
    search: Search = DEFAULT_SEARCH,
    *,
    has_aux: bool = False,
    value_dtype: DTypeLike | None = None,
    mode: str = "reverse",
    bounds: Any = None,
    learning_rate: optax.ScalarOrSchedule | None = None,
    scale_init_precond: bool = True,
    linesearch: optax.GradientTransformation | None = _OURS,
) -> optax.GradientTransformationExtraArgs:
    """`jaxls.methods.LBFGS` as an optax optimizer, in place of `optax.lbfgs()`.

    Call `update(grad, state, params, value=, grad=, value_fn=, **extra)`, as for
    `scale_by_line_search`. After a failed search or an uphill direction it drops its
    memory, and the next update follows steepest descent. It learns curvature from both
    ends of one search, so from one minibatch. Parameters whose gradient is masked to
    zero stay frozen, and parameters may be changed between updates.

    Args:
        memory_size: The number of steps to remember, each as two parameter vectors.
        search: By default `MoreThuente` with 20 trials and steps in [0, 1e10].
        has_aux: Whether `value_fn` returns a pair (value, aux). The aux is dropped.
        value_dtype: As in `scale_by_line_search`.
        mode: As in `scale_by_line_search`.
        bounds: As in `minimize`. The updates keep the parameters within them.
        learning_rate: A number or a schedule that scales the direction, ahead of the
            search.
        scale_init_precond: Whether the first matrix learns the scale of each parameter,
            or is the identity.
        linesearch: A `scale_by_line_search`, in place of `search` and its settings.
            With one of optax's searches, or `None`, the result is `optax.lbfgs` itself.

    Returns:
        The optimizer. Its state is an `LBFGSState`.

    Examples:
        >>> loss = lambda x: jnp.sum((x - 1) ** 2)
        >>> opt, x = jaxls.lbfgs(), jnp.zeros(2)
        >>> state = opt.init(x)
        >>> value_and_grad = optax.value_and_grad_from_state(loss)
        >>> for _ in range(3):
        ...     value, grad = value_and_grad(x, state=state)
        ...     updates, state = opt.update(
        ...         grad, state, x, value=value, grad=grad, value_fn=loss
        ...     )
        ...     x = optax.apply_updates(x, updates)
        >>> print(x.round(4))
        [1. 1.]
    """
    if isinstance(memory_size, float) or callable(memory_size):
        raise TypeError(
            f"The first argument is `memory_size`, an int, but is {memory_size!r}. "
            "Pass optax's first argument by name: `learning_rate=...`."
        )
    method = (LBFGS if scale_init_precond else UnscaledLBFGS)(memory_size=memory_size)
    own = {"has_aux": has_aux, "value_dtype": value_dtype, "mode": mode}
    link = scale_by_line_search(search, **own)  # type: ignore[arg-type]
    if linesearch is not _OURS:
        _check_linesearch(linesearch, link.update)
        link = linesearch
    settings = getattr(link, "update", None)
    if not isinstance(settings, SearchUpdate):
        if bounds is not None:
            raise ValueError(
                "`bounds` need a search from jaxls. Leave `linesearch` out."
            )
        return optax.lbfgs(learning_rate, memory_size, scale_init_precond, linesearch)

    def init(params: PyTree) -> LBFGSState:
        params = checks.as_placeholders(params)
        as_box(bounds, params)
        with sharding.mesh_of(params):
            known = steps.init(method, vectors.from_params(params))
        return LBFGSState(jnp.zeros((), jnp.int32), link.init(params), known)

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, LBFGSState]:
        check_state(state, LBFGSState)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        return checked_update(
            lbfgs_update.update,
            updates,
            params,
            extra,
            state=state,
            method=method,
            box=None
            if bounds is None or params is None
            else as_box(bounds, checks.as_params(params)),
            rate=None if rate is None else checks.as_scalar(rate, "learning_rate"),
            **vars(settings),
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _check_linesearch(linesearch: Any, own: SearchUpdate) -> None:
    """Raises unless it is a transformation, and the only word on the search."""
    if not (linesearch is None or isinstance(linesearch, optax.GradientTransformation)):
        raise TypeError(
            f"`linesearch` must be an optax transformation, but is {linesearch!r}. "
            "Pass a search from jaxls as `search`."
        )
    if own.search is not DEFAULT_SEARCH or own.has_aux or own.mode != "reverse":
        raise ValueError(
            "`linesearch` replaces `search`, `has_aux` and `mode`. Pass them to "
            "`jaxls.scale_by_line_search`, or leave `linesearch` out."
        )
