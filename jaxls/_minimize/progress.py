"""A live progress bar, fed from inside a compiled loop."""

import collections
import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching


class ProgressBar:
    """Shows each run of one compiled program, by its worst lane.

    Each device of a `shard_map` reports on its own, and one may start its next run
    before another has ended. So a bar belongs to the k-th run of every device, and is
    closed by the last of them.
    """

    def __init__(self, max_steps: int) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError(
                "`progress=True` needs tqdm. Install it, or jaxls's `progress` extra."
            ) from None
        self._open = lambda: tqdm(total=max_steps, desc="minimize", unit="step")
        self._lock = threading.Lock()
        # The runs that have ended, by device.
        self._runs: collections.Counter[int] = collections.Counter()
        self._bars: dict[int, tuple[Any, int]] = {}  # With the step at which it opened.

    def __call__(
        self, is_start: Array, goes_on: Array, steps: Array, value: Array, norm: Array
    ) -> None:
        axes = jax.sharding.get_abstract_mesh().manual_axes
        device = (jax.lax.axis_index(axes), jax.lax.axis_size(axes)) if axes else (0, 1)
        figures = (_worst(x) for x in (steps, value, norm))
        jax.debug.callback(
            self._show,
            *device,
            batching.any_lane(is_start),
            batching.any_lane(goes_on),
            *figures,
        )

    def _show(
        self,
        device: Any,
        num_devices: Any,
        is_start: Any,
        goes_on: Any,
        steps: Any,
        value: Any,
        norm: Any,
    ) -> None:
        with self._lock:
            run = self._runs[int(device)]
            # An interrupted run has left its bar open.
            if run not in self._bars or (is_start and num_devices == 1):
                self._bars[run] = self._open(), int(steps)
            bar, first = self._bars[run]
            if int(steps) - first >= bar.n:
                bar.set_postfix_str(
                    f"value={float(value):.7g}, max|grad|={float(norm):.2g}", False
                )
                bar.update(int(steps) - first - bar.n)
            self._runs[int(device)] += not goes_on
            if sum(count > run for count in self._runs.values()) == num_devices:
                self._bars.pop(run)[0].close()


@jax.custom_batching.custom_vmap
def _worst(x: Array) -> Array:
    return x


@_worst.def_vmap
def _worst_vmap(size: int, batched: Any, xs: Array) -> tuple[Array, bool]:
    return _worst(jnp.nanmax(xs)), False
