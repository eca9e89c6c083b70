"""The rules for the first trial, seen through a search that accepts it."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxls
from jaxls import Status
from jaxls.initial_step import previous, quadratic, slope_ratio
from tests.optax.programs import bowl, update

X = jnp.array([3.0, -1.0])
FALLBACK = 0.01


def adapter(rule):
    """Backtracking takes any first trial that is short enough."""
    return jaxls.scale_by_line_search(jaxls.Backtracking(), initial_step=rule)


def slope(x):
    return -(x[0] ** 2) - 16 * x[1] ** 2


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (FALLBACK, lambda x: FALLBACK),
        (previous(fallback=FALLBACK), lambda x: 2 * FALLBACK),
        (previous(3.0, fallback=FALLBACK), lambda x: 3 * FALLBACK),
        (slope_ratio(fallback=FALLBACK), lambda x: FALLBACK * slope(X) / slope(x)),
        (quadratic(fallback=FALLBACK), lambda x: 2 * (bowl(x) - bowl(X)) / slope(x)),
    ],
    ids=["number", "previous", "grow", "slope_ratio", "quadratic"],
)
def test_second_update_follows_the_formula(rule, expected):
    link = adapter(rule)
    updates, state = update(link, bowl, X, link.init(X))
    assert state.learning_rate == FALLBACK
    _, state = update(link, bowl, X + updates, state)
    np.testing.assert_allclose(state.learning_rate, expected(X + updates), rtol=1e-12)


every_rule = pytest.mark.parametrize("rule", [previous, slope_ratio, quadratic])


@every_rule
def test_falls_back_after_a_failure(rule):
    link = adapter(rule(fallback=FALLBACK))
    _, good = update(link, bowl, X, link.init(X))
    _, stopped = update(link, bowl, X, good, direction=X)
    assert stopped.learning_rate == 0
    spent = good._replace(
        info=good.info._replace(status=jnp.int32(Status.MAX_EVALS)),
        learning_rate=2 * good.learning_rate,
    )
    for state in (stopped, spent):
        assert update(link, bowl, X, state)[1].learning_rate == FALLBACK


@every_rule
@pytest.mark.parametrize("bad", [0.0, -1.0, np.inf, np.nan])
def test_falls_back_where_the_formula_gives_no_step(rule, bad):
    link = adapter(rule(fallback=FALLBACK))
    _, state = update(link, bowl, X, link.init(X))
    bad = jnp.array(bad, jnp.float64)
    state = state._replace(learning_rate=bad, last_decrease=bad)
    assert update(link, bowl, X, state)[1].learning_rate == FALLBACK


@every_rule
def test_the_default_fallback_is_one(rule):
    link = adapter(rule())
    _, state = update(link, bowl, X, link.init(X), direction=-X / 8)
    assert state.learning_rate == 1


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="0 < grow"):
        previous(0.0)
    with pytest.raises(ValueError, match="0 < fallback"):
        quadratic(fallback=-1.0)
