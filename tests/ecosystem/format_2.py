"""The states and results of format 2, each by pickle, Flax and Orbax.

The release that defined the format wrote them, with:

    JAX_ENABLE_X64=1 python -m tests.ecosystem.format_2

Users hold files like these, so every later release must restore them. Never write one
again.
"""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import serialization

import jaxls
from jaxls.methods import TrustRegion
from tests.ecosystem import checkpoints
from tests.methods.problems import NAMES

FOLDER = checkpoints.SAVED_STATES / "format-2"
# Each paused run: its number of parameters, and its settings.
RUNS = {
    **{name: (3, {"method": name}) for name in NAMES},
    "sr1": (3, {"method": TrustRegion(model="sr1")}),
    "linear": (3, {"method": TrustRegion(model="linear")}),
    "large-trust-region": (201, {"method": "trust-region"}),
    "bounds-history": (3, {"bounds": (-1.1, 3), "history": True, "max_steps": 80}),
}


def valley(params):
    """Its minimum is where all parameters are 1."""
    error = jnp.append(params["w"], params["b"]) - 1
    return jnp.sum(jnp.cosh(error)) + 2 * jnp.mean(error) ** 2, error[0]


def start(size):
    return {"w": np.linspace(-1.2, 2.5, size - 1), "b": np.array(-0.5)}


@functools.cache
def solver(name):
    return jaxls.Minimizer(valley, has_aux=True, **RUNS[name][1])


def run(name, steps):
    state = solver(name).init(start(RUNS[name][0]))
    for _ in range(steps):
        state = solver(name).step(state)
    return state


def optimizers(updates):
    with jax.enable_x64(False):
        return {
            name: checkpoints.advance(name, checkpoints.start(name), updates)
            for name in checkpoints.OPTIMIZERS
        }


def results():
    def fun(params):
        return valley(params)[0]

    x0, short = start(3), {"max_steps": 2, "history": True}
    downhill = optax.tree.scale(-1.0, jax.grad(fun)(x0))
    return {
        "minimize": jaxls.minimize(fun, x0, **short),
        "bounded": jaxls.minimize(fun, x0, bounds=(None, 0.5), **short),
        "products": jaxls.minimize(fun, x0, "newton-cg", **short),
        "line_search": jaxls.line_search(fun, x0, downhill, trace=True),
    }


def save(name, tree):
    tree, path = jax.device_get(tree), FOLDER / name
    for suffix, dump in (".pickle", pickle.dumps), (".msgpack", serialization.to_bytes):
        with open(path.with_suffix(suffix), "xb") as file:
            file.write(dump(tree))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path.with_suffix(".orbax"), tree)


def restored(name, like):
    """What pickle, Flax and Orbax each restore."""
    path = FOLDER / name
    return [
        pickle.loads(path.with_suffix(".pickle").read_bytes()),
        serialization.from_bytes(like, path.with_suffix(".msgpack").read_bytes()),
        ocp.StandardCheckpointer().restore(path.with_suffix(".orbax"), like),
    ]


if __name__ == "__main__":
    FOLDER.mkdir()
    save("optimizers", optimizers(checkpoints.HALFWAY))
    save("results", results())
    for name in RUNS:
        save(name, run(name, 2))
