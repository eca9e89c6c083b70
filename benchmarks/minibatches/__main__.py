"""Compares `scale_by_minibatch_search` after Adam with tuned rates, and with Prodigy.

All get the same schedule. A loss is that on held-out data at the end, as the mean of
three seeds. The share is that of the decrease that Adam makes at its best rate. The
search's constants were chosen on the first five tasks, and revised once with the
autoencoder and the teacher in view. Peers are cached.
"""

import argparse

import numpy as np
import optax

import jaxls
from benchmarks import arguments, cache, timing
from benchmarks.minibatches import tasks, training

RATES = (1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3)
SCHEDULES = {
    "cosine": lambda count: optax.cosine_decay_schedule(1.0, count),
    "none": lambda count: optax.constant_schedule(1.0),
}


def peers(task, schedule):
    adam = training.trainer(task, lambda rate: optax.adam(lambda n: rate * schedule(n)))
    prodigy = training.trainer(task, lambda _: optax.contrib.prodigy(schedule))
    return [adam(rate)[1].mean() for rate in RATES], prodigy(None)[1].mean()


def print_row(name, kind):
    task = tasks.TASKS[name]()
    schedule = SCHEDULES[kind](task.num_updates)
    adam, prodigy = cache.cached(
        f"minibatches/{name}-{kind}",
        lambda: peers(task, schedule),
        code=(tasks, training, peers),
        packages=("optax",),
    )
    search = jaxls.scale_by_minibatch_search(schedule)
    train = training.trainer(task, lambda _: optax.chain(optax.adam(1.0), search))
    first, last = train(None)
    best = np.nanargmin(adam)
    shares = (first - last) / (first - adam[best])
    timing.print_row(
        name,
        f"{task.batch_size}, {task.num_updates}",
        *(f"{x:.4g}" for x in (first.mean(), last.mean(), adam[0])),
        f"{adam[best]:.4g} at {RATES[best]}",
        f"{prodigy:.4g}",
        f"{(first - last).mean() / (first.mean() - adam[best]):.1%}",
        f"{shares.min():.1%}",
    )


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.minibatches", description=__doc__
    )
    arguments.add_subset(parser, "--tasks", tasks.TASKS)
    arguments.add_subset(parser, "--schedules", SCHEDULES)
    options = parser.parse_args()
    timing.print_versions("optax")
    for kind in options.schedules:
        losses = "First loss", "jaxls", "Adam at 1e-3", "Adam at its best", "Prodigy"
        title = f"Schedule: {kind}", "Batch, updates"
        timing.print_header(*title, *losses, "Share", "Of the worst seed")
        for name in options.tasks:
            print_row(name, kind)


if __name__ == "__main__":
    main()
