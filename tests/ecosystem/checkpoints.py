"""A short run for each optimizer, to be saved halfway and resumed.

To add an optimizer, put it in `OPTIMIZERS` and commit the file that this writes:

    python -m tests.ecosystem.checkpoints save NAME

Users hold states like those in `saved_states/`, so every later release must restore
them. Never write one again.
"""

import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
from flax import serialization

import jaxls

OPTIMIZERS = {
    "optax_lbfgs": lambda: optax.lbfgs(linesearch=jaxls.scale_by_line_search()),
    "jaxls_lbfgs": jaxls.lbfgs,
}
SAVED_STATES = Path(__file__).parent / "saved_states"
HALFWAY = 5


def loss(params):
    """Rosenbrock's function, with its minimum where all parameters are 1."""
    x, y = params["x"], params["y"]
    return jnp.sum(100 * (y - x**2) ** 2 + (1 - x) ** 2)


def start(name):
    params = {"x": jnp.float32([-1.2, 0.5]), "y": jnp.float32([1.0, -0.5])}
    return {"params": params, "state": OPTIMIZERS[name]().init(params)}


@functools.partial(jax.jit, static_argnums=0)
def update(name, run):
    params, state = run["params"], run["state"]
    value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
    updates, state = OPTIMIZERS[name]().update(
        grad, state, params, value=value, grad=grad, value_fn=loss
    )
    return {"params": optax.apply_updates(params, updates), "state": state}


def advance(name, run, updates=HALFWAY):
    for _ in range(updates):
        run = update(name, run)
    return run


def save(name):
    """Writes the state that later releases must restore."""
    with open(SAVED_STATES / f"{name}.msgpack", "xb") as file:
        file.write(serialization.to_bytes(advance(name, start(name))))


def resume(folder):
    """Restores each run that a test saved in the folder, and writes where it ends."""
    import orbax.checkpoint as ocp

    for name in OPTIMIZERS:
        saved, like = Path(folder, name), start(name)
        restored = {
            "flax": serialization.from_bytes(like, (saved / "flax").read_bytes()),
            "orbax": ocp.StandardCheckpointer().restore(saved / "orbax", like),
        }
        for library, run in restored.items():
            end = serialization.to_bytes(advance(name, run))
            (saved / f"{library}.end").write_bytes(end)


if __name__ == "__main__":
    {"save": save, "resume": resume}[sys.argv[1]](sys.argv[2])
