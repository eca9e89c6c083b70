"""The search for minibatches, as the last link of an optax chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxls._core import checks, counting, settings, sharding, vectors
from jaxls._core.scalars import scalar_dtype, select
from jaxls._core.vectors import PyTree
from jaxls._optax.update import check_state, checked_arguments, inside_masks
from jaxls._searches import minibatch
from jaxls._searches.minibatch import Gauge


class ScaleByMinibatchSearchState(NamedTuple):
    """The state of `scale_by_minibatch_search`.

    Attributes:
        learning_rate: The last step, the schedule included.
        num_updates: The updates so far, which the schedule is given.
        last_update: The update that the next batch will judge.
        gauge: What the search has learnt. Its contents are private.
    """

    learning_rate: Array
    num_updates: Array
    last_update: PyTree
    gauge: Gauge


def scale_by_minibatch_search(
    schedule: optax.ScalarOrSchedule | None = None,
    *,
    max_step: ArrayLike | None = None,
    has_aux: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Multiplies downhill updates by a step that it learns from the minibatches.

    It stands where a learning rate would, last in a chain. Call
    `update(updates, state, params, value=, grad=, value_fn=, **extra)` as for
    `scale_by_line_search`, with the value and the gradient of this batch. It calls
    `value_fn` once, at the parameters from before the last update, and so judges that
    update on a batch that had no part in it.

    A batch whose loss is not finite gets an update of zeros. An update that makes the
    loss NaN, or raises it by more than it has ever been, is taken back.

    Args:
        schedule: An optax schedule with values from 0 to 1, or one such number. It
            multiplies the step, and the search does not make up for that.
        max_step: The longest step, if any.
        has_aux: Whether `value_fn` returns a pair (value, aux). The aux is dropped.

    Returns:
        The transformation. Its state is a `ScaleByMinibatchSearchState`.

    Examples:
        >>> loss = lambda x, batch: jnp.mean((x - batch) ** 2)
        >>> decay = optax.cosine_decay_schedule(1.0, 1000)
        >>> opt = optax.chain(optax.adam(1.0), jaxls.scale_by_minibatch_search(decay))
        >>> @jax.jit
        ... def train(x, state, batch):
        ...     value, grad = jax.value_and_grad(loss)(x, batch)
        ...     updates, state = opt.update(
        ...         grad, state, x, value=value, grad=grad, value_fn=loss, batch=batch
        ...     )
        ...     return optax.apply_updates(x, updates), state
        >>> x, state = jnp.zeros(()), opt.init(jnp.zeros(()))
        >>> for batch in 300 + jax.random.normal(jax.random.key(0), (1000, 16)):
        ...     x, state = train(x, state, batch)
        >>> print(x.round())
        300.0
    """
    if not (schedule is None or callable(schedule)):
        in_range = "0 <= schedule <= 1, or is an optax schedule"
        settings.require(lambda x: (x >= 0) & (x <= 1), in_range, schedule=schedule)
    if max_step is not None:
        settings.require(lambda x: x > 0, "max_step > 0", max_step=max_step)

    def init(params: PyTree) -> ScaleByMinibatchSearchState:
        params = checks.as_placeholders(params)
        dtype = scalar_dtype(*jax.tree.leaves(params))
        with sharding.mesh_of(params):
            return ScaleByMinibatchSearchState(
                learning_rate=jnp.full((), minibatch.FIRST_STEP, dtype),
                num_updates=jnp.zeros((), jnp.int32),
                last_update=vectors.zeros_like(params),
                gauge=minibatch.init(dtype),
            )

    def update(
        updates: PyTree, state: Any, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ScaleByMinibatchSearchState]:
        check_state(state, ScaleByMinibatchSearchState)
        with inside_masks(params):
            function, given = checked_arguments(updates, params, extra, has_aux)
            earlier = vectors.subtract(given.pop("params"), state.last_update)
            before, _ = function(jax.lax.stop_gradient(earlier))
        share = schedule(state.num_updates) if callable(schedule) else schedule
        share = 1.0 if share is None else checks.as_scalar(share, "schedule")
        cap = minibatch.MAX_STEP if max_step is None else max_step
        return _update(state, before, share, cap, **given)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _update(
    state: ScaleByMinibatchSearchState,
    before: Array,
    share: ArrayLike,
    max_step: ArrayLike,
    *,
    direction: PyTree,
    value: Array,
    grad: PyTree,
) -> tuple[PyTree, ScaleByMinibatchSearchState]:
    last, dtype = state.last_update, state.learning_rate.dtype
    precision = float(jnp.finfo(jnp.result_type(value, float)).eps)
    before, value, share, max_step = (
        jnp.asarray(x, dtype) for x in (before, value, share, max_step)
    )
    slope = vectors.inner(jax.tree.map(jnp.conj, grad), last, like=value)
    gauge, is_ruin = minibatch.step(
        state.gauge, *jax.lax.stop_gradient((before, value, slope)), precision
    )
    is_skipped = ~jnp.isfinite(value) & ~is_ruin  # The next batch judges in its place.
    step = jnp.minimum(gauge.step, max_step)
    gauge = gauge._replace(step=step, share=select(is_skipped, gauge.share, share))

    moves = ~is_skipped & ~is_ruin & vectors.all_finite(direction, like=value)
    updates = vectors.displacement(select(moves, step * share, 0), direction)
    new = ScaleByMinibatchSearchState(
        learning_rate=step * share,
        num_updates=counting.add(state.num_updates, 1),
        last_update=select(is_skipped, last, updates),
        gauge=gauge,
    )
    return select(is_ruin, jax.tree.map(jnp.negative, last), updates), new
