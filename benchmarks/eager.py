"""Times an optax loop that is not jitted, on the regression of `first_fit`.

The optimizers take their steps in turns. A time is the median of the steps after the
first. `first_fit` times repeated calls of `minimize`.
"""

import argparse
import statistics
import time
from collections.abc import Iterator
from typing import Any

import jax
import optax

import jaxls
from benchmarks import first_fit, timing

OPTIMIZERS = {
    "optax.lbfgs": optax.lbfgs(),
    "optax.lbfgs with the jaxls search": optax.lbfgs(
        linesearch=jaxls.scale_by_line_search()
    ),
    "jaxls.lbfgs": jaxls.lbfgs(),
}


def timed_steps(optimizer: Any) -> Iterator[tuple[float, float]]:
    """Yields the seconds of each step, and the loss after it."""
    loss, params = first_fit.regression(0), first_fit.start()
    state, value_and_grad = optimizer.init(params), jax.value_and_grad(loss)
    while True:
        began = time.perf_counter()
        # Not `value_and_grad_from_state`: its `cond` compiles on every eager call.
        value, grad = value_and_grad(params)
        updates, state = optimizer.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        params = jax.block_until_ready(optax.apply_updates(params, updates))
        yield time.perf_counter() - began, float(loss(params))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.eager", description=__doc__)
    parser.add_argument("--steps", type=int, default=10, help="(default: 10)")
    count = parser.parse_args().steps
    loops = {name: timed_steps(optimizer) for name, optimizer in OPTIMIZERS.items()}
    rounds = [{name: next(loop) for name, loop in loops.items()} for _ in range(count)]
    later = {n: statistics.median(steps[n][0] for steps in rounds[1:]) for n in loops}

    timing.print_versions("optax")
    timing.print_header("Optimizer", "ms a step", "Time against optax", "Last loss")
    for name, seconds in later.items():
        ratio = f"{seconds / later['optax.lbfgs']:.2f}×"
        timing.print_row(name, 1e3 * seconds, ratio, rounds[-1][name][1])


if __name__ == "__main__":
    main()
