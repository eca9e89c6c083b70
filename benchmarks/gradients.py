"""Times the gradient of one three-trial search of the digits network, in float32."""

import argparse
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import jaxopt

import jaxls
from benchmarks import objectives, timing
from jaxls._driver import derivatives

C1, C2, TRIALS = 1e-4, 0.9, 3
BUDGETS = (10, 100)


def with_jaxls(loss, max_evals, params, value, grad, direction, first):
    search = jaxls.MoreThuente(c1=C1, c2=C2, max_evals=max_evals)
    result = jaxls.line_search(
        loss, params, direction, search, value=value, grad=grad, initial_step=first
    )
    return result.value, result.num_evals


def with_jaxopt(loss, max_evals, params, value, grad, direction, first):
    search = jaxopt.ZoomLineSearch(
        loss, c1=C1, c2=C2, maxiter=max_evals, jit=True, unroll=True
    )
    _, state = search.run(first, params, value, grad, direction)
    return state.value, state.iter_num


def without_rule(*arguments):
    """`with_jaxls`, as it would be if the driver had no derivative rule."""
    with mock.patch.object(derivatives, "with_rule", lambda fun, _, line: fun(line)):
        return with_jaxls(*arguments)


def steepest_descent(loss, params):
    value, grad = jax.value_and_grad(loss)(params)
    return params, value, grad, jax.tree.map(jnp.negative, grad)


def first_step_for(search, loss, start):
    """A first step from which this search takes `TRIALS` trials."""
    run = jax.jit(functools.partial(search, loss, min(BUDGETS)))
    return next(2.0**k for k in range(16) if run(*start, 2.0**k)[1] == TRIALS)


def gradient(search, loss, max_evals):
    """The gradient of the value after the search, with respect to its start."""

    def value_after(params, first):
        return search(loss, max_evals, *steepest_descent(loss, params), first)

    return jax.grad(value_after, has_aux=True)


def report(programs, seconds):
    times, outputs = timing.race(programs, seconds)
    timing.print_header("program", "trials", "ms", "temporary MB", "compile s")
    for name, program in programs.items():
        figures = 1e3 * times[name], program.temp_bytes / 1e6, program.compile_seconds
        timing.print_row(name, int(outputs[name][1]), *figures)
    return times


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=3.0, help="for each program")
    seconds = parser.parse_args().seconds

    timing.print_versions("jaxopt")
    loss, params = objectives.digits_model([64])
    start = steepest_descent(loss, params)
    searches = {"jaxls": with_jaxls, "jaxopt unrolled": with_jaxopt}
    first = {name: first_step_for(f, loss, start) for name, f in searches.items()}

    gradients = {
        f"{name}, gradient, max_evals={budget}": timing.compiled(
            gradient(search, loss, budget), params, first[name]
        )
        for name, search in searches.items()
        for budget in BUDGETS
    }
    few, many, *_ = report(gradients, seconds).values()
    print(f"\njaxls, max_evals=100 against 10: {many / few:.2f}× (target: 1.3×)")

    plain = {
        name: timing.compiled(
            functools.partial(search, loss, max(BUDGETS)), *start, first["jaxls"]
        )
        for name, search in {"search": with_jaxls, "without rule": without_rule}.items()
    }
    ruled, bare = report(plain, seconds).values()
    print(f"\nThe search against the same without its rule: {ruled / bare:.2f}×")


if __name__ == "__main__":
    main()
