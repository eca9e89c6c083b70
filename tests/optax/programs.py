"""Training loops as optax's own documentation writes them."""

import functools

import jax
import jax.numpy as jnp
import optax


def bowl(x):
    return jnp.sum(jnp.array([1.0, 4.0], x.dtype) * x**2) / 2


def train(opt, loss, params, num_updates, promotion="strict"):
    """The last parameters, and the optimizer's state after each update."""
    value_and_grad = optax.value_and_grad_from_state(loss)

    def turn(carry, _):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        grad = optax.tree.conj(grad)
        with jax.numpy_dtype_promotion(promotion):
            updates, state = opt.update(
                grad, state, params, value=value, grad=grad, value_fn=loss
            )
        return (optax.apply_updates(params, updates), state), state

    (params, _), states = jax.lax.scan(
        turn, (params, opt.init(params)), length=num_updates
    )
    return params, states


def train_lbfgs(linesearch, loss, params, num_updates):
    """`train` with `optax.lbfgs`, which itself mixes int32 and int64."""
    opt = optax.lbfgs(linesearch=linesearch)
    return train(opt, loss, params, num_updates, promotion="standard")


@functools.cache
def _compiled(loss):
    # While tracer leaks are checked, an eager gradient compiles anew on every call.
    return jax.jit(jax.value_and_grad(loss))


def update(opt, loss, params, state, direction=None):
    """One update of a lone search, along `direction` or else −grad."""
    value, grad = _compiled(loss)(params)
    direction = jax.tree.map(jnp.negative, grad) if direction is None else direction
    return opt.update(direction, state, params, value=value, grad=grad, value_fn=loss)
