"""The CPU time to trace and compile a step, for a network of many small arrays."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxls
from benchmarks import timing

WIDTH = 8
INPUTS = np.random.default_rng(0).normal(size=(32, WIDTH)).astype(np.float32)


def loss(layers: Any) -> jax.Array:
    """That of a residual network."""
    x = INPUTS
    for matrix, bias in layers:
        x = x + jnp.tanh(x @ matrix + bias[None])
    return jnp.mean((x - jnp.sin(INPUTS)) ** 2)


def update(optimizer: Any, params: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    def step(params: Any, state: Any) -> Any:
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        known = {"value": value, "grad": grad, "value_fn": loss}
        updates, state = optimizer.update(grad, state, params, **known)
        return optax.apply_updates(params, updates), state

    return step, (params, optimizer.init(params))


def seconds(fun: Callable[..., Any], inputs: tuple[Any, ...]) -> float:
    start = time.process_time()
    jax.jit(fun).lower(*inputs).compile()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.arrays", description=__doc__)
    parser.add_argument("--arrays", type=int, nargs="+", default=[40, 200])
    timing.print_header(
        "Arrays", "optax.lbfgs", "jaxls.lbfgs", "The upgrade", "minimize"
    )
    for count in parser.parse_args().arrays:
        params = [(jnp.eye(WIDTH), jnp.zeros(WIDTH))] * (count // 2)
        upgrade = optax.lbfgs(linesearch=jaxls.scale_by_line_search())
        peer = seconds(*update(optax.lbfgs(), params))
        ours = [seconds(*update(x, params)) for x in (jaxls.lbfgs(), upgrade)]
        ours.append(seconds(lambda x: jaxls.minimize(loss, x), (params,)))
        timing.print_row(count, f"{peer:.1f} s", *(f"{x / peer:.2f}×" for x in ours))


if __name__ == "__main__":
    main()
