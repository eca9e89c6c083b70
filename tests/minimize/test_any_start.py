"""What every run promises, from wild starts on objectives in wild units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxls

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("as_a_user_has_it")]

T = np.linspace(-10, 10, 12, dtype=np.float32)
SHAPES = [
    lambda p: p[0] * jnp.exp(-(((T + 1e4 - p[1]) / p[2]) ** 2)),
    lambda p: p[0] / (1 + jnp.exp(-p[1] * (T - p[2]))),
    lambda p: p[0] * p[1] * jnp.tanh(p[2] * T),
    lambda p: p[0] * jnp.sqrt(p[1] + p[2] * T),
    lambda p: p[0] * jnp.maximum(T - p[1], 0) + jnp.abs(p[2]),
    lambda p: p[0] * jnp.round(p[1] * T) + jnp.sin(1e4 * p[2]),
]
ANSWERS = [[1, 1e4, 3], [1, 1, 2], [1, 1, 0.3], [1, 11, 1], [1, 2, 0], [1, 1, 0]]


def residuals(p, kind, y):
    return jax.lax.switch(kind, SHAPES, p) - y


def loss(p, kind, y):
    return jnp.sum(residuals(p, kind, y) ** 2)


def problems(count, seed=0):
    rng, kinds = np.random.default_rng(seed), np.arange(count) % len(SHAPES)
    answers = np.float32(ANSWERS)[kinds]
    answers[:, 0] = 10 ** rng.uniform(-12, 12, count)
    ys = jax.vmap(residuals)(answers, kinds, np.zeros(count, np.float32))
    noise = rng.normal(size=ys.shape) * rng.choice([0, 0.02], (count, 1))
    spread = 10 ** rng.uniform(-4, 1, (count, 1))
    starts = answers * np.exp(spread * rng.normal(size=answers.shape))
    starts = np.where(rng.random(starts.shape) < 0.1, 1, starts)
    return np.float32(starts), kinds, np.float32(ys + noise * answers[:, :1])


@pytest.mark.parametrize("method", ["lbfgs", "trust-region", "least-squares"])
def test_a_run_ends_by_itself_and_no_higher_than_it_began(method):
    """Trials that are no steps must run out too, as `max_evals` is optional."""

    def fit(problem):
        start, *args = problem
        settings = {"args": tuple(args), "max_steps": 100, "max_evals": 20_000}
        if method == "least-squares":
            found = jaxls.least_squares(residuals, start, **settings)
        else:
            found = jaxls.minimize(loss, start, method, **settings)
        return found.status, loss(start, *args), loss(found.params, *args)

    status, first, last = jax.jit(lambda x: jax.lax.map(fit, x))(problems(12_000))
    assert not np.any(status == jaxls.MinimizeStatus.MAX_EVALS)
    assert np.all(last <= first * (1 + 1e-5), where=np.isfinite(first))
