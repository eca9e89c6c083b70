"""Times matrix-free Newton methods on a minimal surface, to the same tolerance."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxls
from benchmarks import arguments, timing
from benchmarks.fit_times import ratio

GTOL, MAX_STEPS = 1e-8, 200
PEER = "SciPy Newton-CG"
METHODS = ("trust-region", "newton-cg")

Ending = tuple[Array, Array, Array]  # The heights, the steps and the Hessian products.


def _wave(size: int) -> np.ndarray:
    """Heights on the unit square. Their edge is the wire, and the rest is the start."""
    x, y = np.meshgrid(*2 * [np.linspace(0, 1, size + 2)], sparse=True)
    return 0.3 * np.sin(2 * np.pi * x) * np.cos(np.pi * y) + (x - 0.5) * (y - 0.5)


def start(size: int) -> np.ndarray:
    return _wave(size)[1:-1, 1:-1].ravel()


def area(heights: Array) -> Array:
    """The area over a grid of two triangles a cell, given its inner heights, flat."""
    size = round(heights.size**0.5)
    wire = _wave(size)
    wire[1:-1, 1:-1] = 0
    z, h = wire + jnp.pad(heights.reshape(size, size), 1), 1 / (size + 1)
    down, across = (jnp.diff(z, axis=axis) ** 2 for axis in (0, 1))
    upper = jnp.sqrt(h**2 + down[:, :-1] + across[:-1])
    lower = jnp.sqrt(h**2 + down[:, 1:] + across[1:])
    return h / 2 * jnp.sum(upper + lower)


def _jaxls(method: str, x0: Array) -> Ending:
    result = jaxls.minimize(area, x0, method, gtol=GTOL, max_steps=MAX_STEPS)
    return result.params, result.num_steps, result.num_hessian_products


def _scipy_program(x0: np.ndarray) -> timing.Program:
    """SciPy's loop around JAX's compiled derivatives, stopped on max|grad|."""
    value_and_grad = jax.jit(jax.value_and_grad(area))
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(area), (x,), (v,))[1])

    def stop_if_flat(x: np.ndarray) -> None:
        # The search's last evaluation is at the point that it accepts.
        if np.max(np.abs(last[1])) <= GTOL:
            raise StopIteration

    def evaluate(x: np.ndarray) -> list[np.ndarray]:
        last[:] = jax.device_get(value_and_grad(x))
        return last

    def run() -> Ending:
        found = scipy.optimize.minimize(
            evaluate,
            x0,
            method="Newton-CG",
            jac=True,
            hessp=lambda x, v: np.asarray(product(x, v)),
            callback=stop_if_flat,
            options={"xtol": 0, "maxiter": MAX_STEPS},
        )
        return found.x, found.nit, found.nhev

    last: list[np.ndarray] = []
    return timing.Program(run)


def print_table(words: list[str], seconds: float, size: int = 300) -> None:
    x0 = start(size)
    builders = {
        f"jaxls, {method}": functools.partial(
            timing.compiled, functools.partial(_jaxls, method), jnp.asarray(x0)
        )
        for method in METHODS
    } | {PEER: functools.partial(_scipy_program, x0)}
    programs = {n: build() for n, build in arguments.matching(builders, words).items()}
    times, outputs = timing.race(programs, seconds)
    timing.print_header(
        f"Minimal surface, {size} × {size}, to {GTOL:g}",
        "s",
        "Against SciPy",
        "Steps",
        "Hessian products",
        "Temporary parameter vectors",
        "Largest gradient",
    )
    for name, (heights, steps, products) in outputs.items():
        timing.print_row(
            name,
            times[name],
            ratio(times.get(PEER, np.nan), times[name]),
            int(steps),
            int(products),
            "" if name == PEER else programs[name].temp_bytes / x0.nbytes,
            float(jnp.max(jnp.abs(jax.jit(jax.grad(area))(heights)))),
        )
