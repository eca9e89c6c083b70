"""A run of each method, paused after a few steps.

For a new method, commit the files that this writes:

    JAX_ENABLE_X64=1 python -m tests.minimize.paused NAME

Users hold states like those in `saved_states/`, so every later release must restore
them. Never write one again.
"""

import functools
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import serialization

import jaxls

SAVED_STATES = Path(__file__).parents[1] / "ecosystem" / "saved_states" / "minimizer"
X0, CENTRE = np.array([-1.2, 1.0, 0.5]), np.array([0.5, -1.0, 2.0])
VARIANTS = {
    "sr1": {"method": jaxls.methods.TrustRegion(model="sr1")},
    "bounds-history": {"bounds": (-1.1, 3), "history": True, "max_steps": 50},
}


def valley(x, centre):
    """Its minimum is at the centre."""
    error = x - centre
    return jnp.sum(jnp.cosh(error)) + 2 * jnp.sum(error) ** 2, 2 * x


@functools.cache
def solver(name):
    return jaxls.Minimizer(valley, has_aux=True, **VARIANTS.get(name, {"method": name}))


def started(name):
    return solver(name).init(X0, (CENTRE,))


def stepped(name, count):
    state = started(name)
    for _ in range(count):
        state = solver(name).step(state, (CENTRE,))
    return state


def save(name):
    """Writes the state that later releases must restore."""
    state = jax.device_get(stepped(name, 2))
    for suffix, dump in {
        "pickle": pickle.dumps,
        "msgpack": serialization.to_bytes,
    }.items():
        with open(SAVED_STATES / f"{name}.{suffix}", "xb") as file:
            file.write(dump(state))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        save(name)
