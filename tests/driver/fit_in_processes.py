"""One of two processes that fit a model on split data, with all traffic on loopback.

Usage: python -m tests.driver.fit_in_processes PORT PROCESS_ID
"""

import contextlib
import functools
import json
import os
import socket
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxlib import _jax

import jaxls

LOOPBACK = "127.0.0.1"
RNG = np.random.default_rng(0)
ROWS = RNG.normal(size=(64, 5)) * np.logspace(-1, 1, 5) + 0.3


@jax.jit
def fit(rows):
    """The weights after six updates, and each update's number of trials."""
    opt = optax.chain(optax.sgd(1.0), jaxls.scale_by_line_search(jaxls.Zoom(c2=0.1)))

    def loss(weights):
        return jnp.mean(jax.nn.softplus(rows @ weights))

    def update(carry, _):
        weights, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(weights, state=state)
        updates, state = opt.update(
            grad, state, weights, value=value, grad=grad, value_fn=loss
        )
        return (weights + updates, state), optax.tree.get(state, "num_linesearch_steps")

    weights = jnp.zeros(rows.shape[1])
    (weights, _), trials = jax.lax.scan(update, (weights, opt.init(weights)), length=6)
    return weights, trials


def join(port, process_id):
    # Gloo listens at the address of the machine's name, and JAX has no setting for it.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname=LOOPBACK
    )
    jax.distributed.initialize(
        coordinator_address=f"{LOOPBACK}:{port}",
        coordinator_bind_address=f"{LOOPBACK}:{port}",
        num_processes=2,
        process_id=process_id,
        cluster_detection_method="deactivate",
    )


def socket_addresses():
    """The hosts at both ends of this process's internet sockets."""
    for descriptor in map(int, os.listdir("/dev/fd")):
        with (
            contextlib.suppress(OSError),  # No socket, or one without a peer.
            socket.socket(fileno=os.dup(descriptor)) as found,
        ):
            if found.family in (socket.AF_INET, socket.AF_INET6):
                yield found.getsockname()[0].removeprefix("::ffff:")
                yield found.getpeername()[0].removeprefix("::ffff:")


def main(port, process_id):
    jax.config.update("jax_enable_x64", True)
    join(port, process_id)
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(jax.sharding.AxisType.Auto,))
    rows = jax.make_array_from_process_local_data(
        jax.NamedSharding(mesh, jax.P("rows")), np.split(ROWS, 2)[process_id]
    )
    weights, trials = (x.addressable_data(0).tolist() for x in fit(rows))
    hosts = sorted(set(socket_addresses()))
    print(json.dumps({"weights": weights, "trials": trials, "hosts": hosts}))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
