"""No count or budget wraps around."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from jaxls import MinimizeStatus

LIMIT = 2**31 - 1
SEARCHES = [
    jaxls.MoreThuente,
    jaxls.Zoom,
    jaxls.HagerZhang,
    jaxls.Backtracking,
    jaxls.Goldstein,
    jaxls.Bisection,
]


@pytest.fixture(params=[True, False], ids=["x64", "x32"])
def either_width(request):
    with jax.enable_x64(request.param):
        yield


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def searched(search, centre=0.1, **options):
    return jaxls.scalar_search(lambda t: (t - centre) ** 2, search, **options)


def with_counts(state, chosen, count):
    """The state of a long run: each field with a chosen name holds that count."""

    def leaf(path, x):
        name = getattr(path[-1], "name", None)
        return jnp.full_like(x, count) if name in chosen else x

    return jax.tree.map_with_path(leaf, state)


@pytest.mark.parametrize("kind", SEARCHES)
def test_a_search_with_no_limit(kind, either_width):
    found = searched(kind(max_evals=sys.maxsize))
    assert found.success
    assert 1 < found.num_evals < 100


@pytest.mark.parametrize("budget", [2**31 + 1, 2**32 + 1, np.int64(2**40), 10**30])
def test_a_search_stepped_by_hand_with_any_large_budget(budget):
    search = jaxls.Backtracking(max_evals=budget)
    assert search.step(search.init(1.0, -1.0), 2.0, 0.0).status == jaxls.Status.RUNNING


@pytest.mark.parametrize("budget", [LIMIT, sys.maxsize])
@pytest.mark.parametrize("kind", [jaxls.MoreThuente, jaxls.Backtracking])
def test_a_record_that_cannot_fit_names_its_budget(kind, budget):
    search = kind(max_evals=budget)
    with pytest.raises(ValueError, match="Pass a smaller `max_evals`"):
        searched(search, trace=True)
    # The leak checker would take the tracers in the error's traceback for a leak.
    with (
        jax.check_tracer_leaks(False),
        pytest.raises(ValueError, match="Pass a smaller `max_evals`"),
    ):
        jax.grad(lambda centre: searched(search, centre).value)(0.1)
    with pytest.raises(ValueError, match="Pass a smaller `max_steps`"):
        jaxls.minimize(valley, jnp.zeros(2), max_steps=budget, history=True)


@pytest.mark.slow
def test_a_run_with_no_limit_and_its_derivative(either_width):
    def fit(centre):
        result = jaxls.minimize(
            lambda x: jnp.cosh(x - centre),
            0.0,
            search=jaxls.MoreThuente(max_evals=sys.maxsize),
            max_steps=2**32,
            max_evals=sys.maxsize,
        )
        return result.params, result.success

    (params, success), slope = jax.jit(jax.value_and_grad(fit, has_aux=True))(3.0)
    assert success
    assert_allclose([params, slope], [3, 1], rtol=1e-3)


@pytest.mark.parametrize(
    ("budget", "status"),
    [
        ({"max_steps": 6}, MinimizeStatus.MAX_STEPS),
        ({"max_evals": 9}, MinimizeStatus.MAX_EVALS),
    ],
)
@pytest.mark.slow
def test_counts_stop_at_their_limit_and_budgets_go_on(budget, status):
    solver = jaxls.Minimizer(valley, history=True, **budget)
    young = solver.init(jnp.array([-1.2, 1.0]))
    expected = solver.run(young)
    for count in (LIMIT - 3, LIMIT):
        end = solver.run(
            young._replace(num_steps=np.int32(count), num_evals=np.int32(count))
        )
        assert end.status == expected.status == status
        assert end.num_steps == end.num_evals == LIMIT
        assert_array_equal(end.params, expected.params)
        assert end.value in solver.result(end).history.value


def test_a_step_is_one_step_at_the_limit():
    solver = jaxls.Minimizer(valley, max_steps=sys.maxsize)
    young = solver.init(jnp.array([-1.2, 1.0]))
    old = young._replace(num_steps=np.int32(LIMIT - 2))
    for _ in range(2):
        young, old = solver.step(young), solver.step(old)
        assert_array_equal(old.params, young.params)
    assert old.num_steps == LIMIT
    assert old.status == MinimizeStatus.MAX_STEPS


@pytest.mark.parametrize("method", ["newton-cg", "trust-region"])
@pytest.mark.slow
def test_the_count_of_hessian_products_stops_at_its_limit(method):
    solver = jaxls.Minimizer(valley, method)
    state = solver.init(jnp.array([-1.2, 1.0]))
    result = solver.result(solver.run(with_counts(state, {"num_products"}, LIMIT - 5)))
    assert result.success
    assert result.num_hessian_products == LIMIT
