"""Small problems, gathered into one objective so that a method compiles once."""

import functools

import jax
import jax.numpy as jnp
import pytest

import jaxls

NAMES = [
    "steepest",
    "cg",
    "bfgs",
    "ssbroyden",
    "lbfgs",
    "newton",
    "newton-cg",
    "trust-region",
]
every_method = pytest.mark.parametrize("method", NAMES)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@jax.custom_jvp
def wrong_sign(x):
    return rosenbrock(x)


@wrong_sign.defjvp
def _wrong_sign_jvp(primals, tangents):
    value, slope = jax.jvp(rosenbrock, primals, tangents)
    return value, -slope


OBJECTIVES = {
    "rosenbrock": rosenbrock,
    "times 1e6": lambda x: 1e6 * rosenbrock(x),
    "plus 1e4": lambda x: 1e4 + rosenbrock(x),
    "log barrier": lambda x: jnp.sum(x - 10 * jnp.log(x)),
    "root": lambda x: jnp.sum(x - 2 * jnp.sqrt(x)),
    "overflow": lambda x: jnp.sum(jnp.cosh(50 * x)),
    "far": lambda x: jnp.sum(jnp.sqrt(1 + (x - 5000) ** 2)),
    "double well": lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
    "flat quartic": lambda x: jnp.sum(x**4 / 4 - x),
    "cusp": lambda x: jnp.abs(x[0]) ** 1.5 - 1.5 * x[0] + (x[1] - 1) ** 2,
    "kink": lambda x: 1 + jnp.sum(jnp.abs(x - 0.1)),
    "stiff": lambda x: 1e13 * ((x[0] - jnp.cos(x[1])) ** 2 + jnp.sum((x - 0.3) ** 2)),
    "plane": lambda x: -jnp.sum(x),
    "dome": lambda x: -jnp.sum(x**2),
    "cliff": lambda x: -jnp.sum(jnp.exp(x)),
    "saddle": lambda x: x[0] ** 2 - x[1] ** 2,
    "trough": lambda x: x[0] + x[1] ** 2,
    "cone": lambda x: -jnp.sqrt(1 + x @ x),
    "pit": lambda x: jnp.sum(jnp.log(x)),
    "nan": lambda x: jnp.nan * jnp.sum(x),
    "inf": lambda x: jnp.inf + jnp.sum(x),
    "wrong sign": wrong_sign,
}


def objective(x, index):
    return jax.lax.switch(index, list(OBJECTIVES.values()), x)


def index_of(name):
    return jnp.int32(list(OBJECTIVES).index(name))


@functools.cache
def _solver(method):
    def run(x0, index):
        return jaxls.minimize(objective, x0, method, args=(index,))

    return jax.jit(run)


def solve(name, x0, method, dtype="float64"):
    return _solver(method)(jnp.array(x0, dtype), index_of(name))
