"""A live progress bar, fed from inside a compiled loop."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching
from jaxls._minimize.result import MinimizeStatus


class ProgressBar:
    """Shows each run of one compiled program. Under `vmap` it shows the worst lane."""

    def __init__(self, max_steps: int) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError(
                "`progress=True` needs tqdm. Install it, or jaxls's `progress` extra."
            ) from None
        self._open = lambda: tqdm(total=max_steps, desc="minimize", unit="step")
        self._bar: Any = None

    def __call__(
        self, is_start: Array, status: Array, steps: Array, value: Array, norm: Array
    ) -> None:
        goes_on = batching.any_lane(status == MinimizeStatus.RUNNING)
        figures = (_worst(x) for x in (steps, value, norm))
        jax.debug.callback(self._show, batching.any_lane(is_start), goes_on, *figures)

    def _show(
        self, is_start: Any, goes_on: Any, steps: Any, value: Any, norm: Any
    ) -> None:
        if is_start or self._bar is None:
            self._bar = self._open()
        bar = self._bar
        bar.set_postfix_str(
            f"value={float(value):.7g}, max|grad|={float(norm):.2g}", False
        )
        bar.update(int(steps) - bar.n)
        if not goes_on:
            bar.close()


@jax.custom_batching.custom_vmap
def _worst(x: Array) -> Array:
    return x


@_worst.def_vmap
def _worst_vmap(size: int, batched: Any, xs: Array) -> tuple[Array, bool]:
    return _worst(jnp.nanmax(xs)), False
