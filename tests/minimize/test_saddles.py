"""Points with no slope that are no minimum: on bounds, and where terms cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxls

pytestmark = [pytest.mark.numerical, pytest.mark.slow]

T = np.linspace(0.5, 10, 20, dtype=np.float32)


def fitted(curve, starts, ys, method, **settings):
    """The parameters, the verdicts, and the sums of squares as shares of the data's."""

    def fit(row):
        def residuals(p):
            return curve(p) - row[1]

        if method == "least-squares":
            return jaxls.least_squares(residuals, row[0], **settings)
        return jaxls.minimize(
            lambda p: jnp.sum(residuals(p) ** 2), row[0], method, **settings
        )

    found = jax.jit(lambda *rows: jax.lax.map(fit, rows))(starts, ys)
    misfits = np.sum((jax.vmap(curve)(found.params) - ys) ** 2, 1)
    return found.params, np.array(found.success), misfits / np.sum(ys**2, 1)


@pytest.mark.parametrize("method", ["lbfgs", "newton", "least-squares"])
def test_a_decay_leaves_the_corner_where_it_is_a_constant(method, as_a_user_has_it):
    """Its amplitude and its rate are both 0 there, and gain only together."""
    rng, heights = np.random.default_rng(0), np.geomspace(1e-6, 1e6, 3000)
    ys = np.outer(heights, np.exp(-T / 2) + 0.3)
    starts = np.ones((len(ys), 3))
    starts[::3] = np.outer(heights[::3], [1, 0, 40]) + np.array([0, 19, 0])
    starts[1::3, 1:] = 0
    starts *= rng.uniform(0.9, 1.1, starts.shape)

    def decay(p):
        return p[0] * jnp.exp(-p[1] * T) + p[2]

    _, success, misfits = fitted(decay, starts, ys, method, bounds=(0, None))
    constant = np.var(ys[0]) / np.mean(ys[0] ** 2)
    assert not np.any(success & (misfits > 0.99 * constant) & (starts[:, 1] < 2))
    assert np.mean(success & (misfits < 1e-6)) > 0.9


def test_columns_that_cancel_on_a_slope_are_not_redundant(as_a_user_has_it):
    """As the half point nears 0, the height and the offset grow and cancel."""
    rng, heights = np.random.default_rng(0), np.geomspace(1e-6, 1e6, 1000)
    ys = np.outer(heights, T / (2 + T) + 0.1)
    starts = np.outer(heights, [1, 0, 1]) + np.array([0, 0.1, 0])
    starts *= np.exp(rng.normal(size=starts.shape))
    params, success, misfits = fitted(
        lambda p: p[0] * T / (p[1] + T) + p[2], starts, ys, "least-squares"
    )
    is_short = np.array((misfits > 1e-3) & (abs(params[:, 1]) < 0.1))
    assert np.sum(is_short) > 20 and not np.any(success[is_short])
