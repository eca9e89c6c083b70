"""Trains a network on minibatches, with no learning rate to tune.

Adam gives the direction, and the search gives the step.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxls

images, labels = load_digits(return_X_y=True)
train_x, test_x, train_y, test_y = train_test_split(images / 16, labels, random_state=0)


def logits(params, x):
    return jax.nn.relu(x @ params["hidden"]) @ params["output"]


def loss(params, batch):
    x, y = batch
    return optax.softmax_cross_entropy_with_integer_labels(logits(params, x), y).mean()


EPOCHS, BATCHES, BATCH_SIZE = 20, 42, 32
schedule = optax.cosine_decay_schedule(1.0, EPOCHS * BATCHES)
optimizer = optax.chain(optax.adam(1.0), jaxls.scale_by_minibatch_search(schedule))


@jax.jit
def train_step(params, state, batch):
    value, grad = jax.value_and_grad(loss)(params, batch)
    updates, state = optimizer.update(
        grad, state, params, value=value, grad=grad, value_fn=loss, batch=batch
    )
    return optax.apply_updates(params, updates), state


rng = np.random.default_rng(0)
params = {
    "hidden": jnp.asarray(rng.normal(size=(64, 32)) / 8),
    "output": jnp.asarray(rng.normal(size=(32, 10)) / 8),
}
state = optimizer.init(params)

print("epoch  training loss  test accuracy  last step")
for epoch in range(1, EPOCHS + 1):
    order = rng.permutation(len(train_x))[: BATCHES * BATCH_SIZE]
    for rows in order.reshape(BATCHES, BATCH_SIZE):
        params, state = train_step(params, state, (train_x[rows], train_y[rows]))
    accuracy = jnp.mean(logits(params, test_x).argmax(axis=1) == test_y)
    step = optax.tree.get(state, "learning_rate")
    print(
        f"{epoch:5}{loss(params, (train_x, train_y)):15.4f}{accuracy:15.1%}{step:11.2g}"
    )
