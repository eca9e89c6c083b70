"""Counts every search's trials on the same lines: `python -m benchmarks.trials`.

The lines are those of the tests. Counts depend on the arithmetic, not on the hardware's
speed, so nothing is timed.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxls
from tests import lines

BUDGET = 100
SEARCHES = {
    "`MoreThuente`": jaxls.MoreThuente,
    "`Zoom`": jaxls.Zoom,
    "`HagerZhang`": jaxls.HagerZhang,
    "`Backtracking`": jaxls.Backtracking,
    "`Backtracking(interpolate=True)`": functools.partial(
        jaxls.Backtracking, interpolate=True
    ),
    "`Goldstein`": jaxls.Goldstein,
    "`Bisection`": jaxls.Bisection,
}


def ours(make):
    """A contender maps (φ, first step, c1, c2) to the step, its trials and success."""
    own = vars(make())

    def run(phi, first, **constants):
        settings = {name: x for name, x in constants.items() if name in own}
        search = make(min_step=0, max_step=1e10, max_evals=BUDGET, **settings)
        result = jaxls.scalar_search(phi, search, initial_step=first)
        return result.step_size, result.num_evals, result.success

    return run


def optax_zoom(phi, first, c1=1e-4, c2=0.9):
    # With its default `stepsize_precision` it gives up on two of the paper's cases.
    zoom = optax.scale_by_zoom_linesearch(
        BUDGET, slope_rtol=c1, curv_rtol=c2, stepsize_precision=1e-10
    )
    zero = jnp.zeros(())
    value, grad = jax.value_and_grad(phi)(zero)
    state = zoom.init(zero)._replace(learning_rate=first)
    _, state = zoom.update(zero + 1, state, zero, value=value, grad=grad, value_fn=phi)
    trials, *errors = state.info
    return state.learning_rate, trials, jnp.maximum(*errors) == 0


def on_the_paper(run):
    """The trials and successes on the 24 cases of Moré and Thuente."""
    firsts = jnp.array(lines.PAPER_FIRST_STEPS)
    outcomes = [
        jax.jit(jax.vmap(functools.partial(run, phi, c1=c1, c2=c2)))(firsts)[1:]
        for phi, c1, c2, *_ in lines.PAPER
    ]
    return np.concatenate(outcomes, axis=1)


def on_random_lines(run, count=2000):
    """The trials, successes, and each step's share of the greatest decrease."""

    def search(p, first):
        phi = functools.partial(lines.smooth, p=p)
        step, trials, success = run(phi, first)
        lowest = phi(p[1] * jnp.linspace(0, 5, 2001)).min()
        return trials, success, (phi(0.0) - phi(step)) / (phi(0.0) - lowest)

    return jax.jit(jax.vmap(search))(*lines.random_lines(count))


def _failures(success):
    failed = np.sum(success == 0)
    return f" ({failed} fail)" if failed else ""


def main():
    jax.config.update("jax_enable_x64", True)
    contenders = {name: ours(make) for name, make in SEARCHES.items()}
    contenders["optax's zoom"] = optax_zoom
    print("| Search | Paper: total | Random: mean | Random: most | Random: decrease |")
    print("|---|---:|---:|---:|---:|")
    for name, run in contenders.items():
        paper, paper_success = on_the_paper(run)
        trials, success, share = on_random_lines(run)
        print(
            f"| {name} | {paper.sum()}{_failures(paper_success)} "
            f"| {np.mean(trials):.1f}{_failures(success)} | {trials.max()} "
            f"| {share.mean():.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
