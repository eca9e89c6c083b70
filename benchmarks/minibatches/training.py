"""Trains a task from three seeds, and measures the loss on its held-out data."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

SEEDS = range(3)


def trainer(task, make_optimizer):
    """A function of the optimizer's setting: the first and last losses by seed."""
    split = 3 * len(task.data[0]) // 4
    data = [jnp.asarray(x[:split]) for x in task.data]
    held_out = [jnp.asarray(x[split:]) for x in task.data]

    @jax.jit
    def train(params, rows, keys, setting):
        optimizer = optax.with_extra_args_support(make_optimizer(setting))

        def update(carry, given):
            params, state = carry
            extra = {"batch": [x[given[0]] for x in data], "key": given[1]}
            value, grad = jax.value_and_grad(task.loss)(params, **extra)
            updates, state = optimizer.update(
                grad, state, params, value=value, grad=grad, value_fn=task.loss, **extra
            )
            return (optax.apply_updates(params, updates), state), None

        (last, _), _ = jax.lax.scan(
            update, (params, optimizer.init(params)), (rows, keys)
        )
        return [task.loss(x, held_out, None) for x in (params, last)]

    def start(seed):
        rng = np.random.default_rng(seed)
        rows = rng.integers(split, size=(task.num_updates, task.batch_size))
        keys = jax.random.split(jax.random.key(seed), task.num_updates)
        return task.init(rng), rows, keys

    starts = list(map(start, SEEDS))
    return lambda setting: np.array([train(*x, setting) for x in starts], float).T
