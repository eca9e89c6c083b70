"""What the pictures show, read back from matplotlib's artists."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxls
import jaxls.plot
from tests.lines import rosenbrock

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(autouse=True)
def _render_and_close():
    matplotlib.use("agg")
    with jax.check_tracer_leaks(False):  # It would recompile every eager operation.
        yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def drawn(ax, label):
    (line,) = (line for line in ax.lines if line.get_label() == label)
    return line.get_xydata().T


def shaded(ax, label):
    """The ends of each stretch."""
    (area,) = (area for area in ax.collections if area.get_label() == label)
    stretches = [path.vertices[:, 0] for path in area.get_paths()]
    return [(steps.min(), steps.max()) for steps in stretches]


def numbers(ax):
    ranges = [part.split("–") for t in ax.texts for part in t.get_text().split(", ")]
    return sorted(n for r in ranges for n in range(int(r[0]), int(r[-1]) + 1))


def parabola(t):
    return (t - 1) ** 2


@pytest.mark.parametrize(
    ("search", "acceptable", "c1"),
    [
        (jaxls.MoreThuente(c1=0.1, c2=0.4), (0.6, 1.4), 0.1),
        (jaxls.HagerZhang(c1=0.1, c2=0.4), (0.6, 1.8), 0.1),
        (jaxls.Backtracking(c1=0.1, min_step=0.2), (0.2, 1.8), 0.1),
        (jaxls.Goldstein(), (0.5, 1.5), 0.25),
        (jaxls.Bisection(), (1, 1), None),
    ],
    ids=lambda x: type(x).__name__,
)
def test_shows_the_line_the_trials_and_the_acceptable_steps(search, acceptable, c1):
    ax = jaxls.plot.scalar_search(parabola, search, initial_step=1.9)
    result = jaxls.scalar_search(parabola, search, initial_step=1.9, trace=True)
    count = int(result.num_evals)

    steps, values = drawn(ax, "φ(t)")
    np.testing.assert_allclose(values, parabola(steps), atol=1e-15)
    np.testing.assert_array_equal(drawn(ax, "trial")[0], result.trace.step_size[:count])
    np.testing.assert_allclose(shaded(ax, "acceptable"), [acceptable], atol=0.01)
    assert numbers(ax) == list(range(1, count + 1))
    assert ax.get_xscale() == "linear"
    assert "CONVERGED" in ax.get_title()
    if c1 is not None:
        steps, bound = drawn(ax, "sufficient decrease")
        np.testing.assert_allclose(bound, 1 - 2 * c1 * steps)


def test_copes_with_nan_and_trials_that_span_decades():
    def fun(params, scale):
        return scale * (params["x"] - 10 * jnp.log(params["x"])), params

    _, given = pyplot.subplots()
    options = {"initial_step": 1e4, "args": (1.0,), "has_aux": True}
    ax = jaxls.plot.line_search(fun, {"x": 30.0}, {"x": -1.0}, ax=given, **options)
    assert ax is given
    assert ax.get_xscale() == "symlog"
    np.testing.assert_allclose(shaded(ax, "not finite"), [(30, 2e4)], rtol=0.03)
    steps, heights = drawn(ax, "trial, not finite")
    np.testing.assert_allclose(steps, [1e4, 1e3, 1e2])
    assert ax.get_ylim()[0] < heights[0] < ax.get_ylim()[1]


def test_a_huge_trial_does_not_flatten_the_dip():
    x = jnp.array([-1.2, 1.0])
    ax = jaxls.plot.line_search(rosenbrock, x, -jax.grad(rosenbrock)(x))
    assert drawn(ax, "trial, above the view")[0, 0] == 1
    assert ax.get_ylim()[1] < 5 * rosenbrock(x)


@pytest.mark.parametrize(
    ("scale", "status"),
    [(1.0, "NOT_DESCENT"), (0.0, "NOT_DESCENT"), (np.nan, "NON_FINITE")],
)
def test_draws_a_search_that_made_no_trial(scale, status):
    ax = jaxls.plot.scalar_search(jnp.multiply, args=(scale,))
    assert status in ax.get_title()
    assert not numbers(ax)


def test_refuses_tracers():
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(lambda x: jaxls.plot.line_search(parabola, x, 1.0))(0.0)


def test_matplotlib_is_imported_only_when_used():
    program = "import sys, jaxls.plot; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], timeout=120).returncode == 0


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(ImportError, match="`plot` extra"):
            jaxls.plot.scalar_search(jnp.multiply, args=(1.0,))


@pytest.fixture(scope="module")
def run():
    return jaxls.minimize(rosenbrock, jnp.array([-1.2, 1.0]), history=True)


def test_history_has_a_panel_for_each_column(run):
    axes = jaxls.plot.history(run)
    count = int(run.num_steps) + 1
    for ax, name in zip(
        axes, ("value", "grad_norm", "step_size", "num_evals"), strict=True
    ):
        steps, column = ax.lines[0].get_xydata().T
        np.testing.assert_array_equal(steps, np.arange(count))
        np.testing.assert_array_equal(column[1:], getattr(run.history, name)[1:count])
    assert [ax.get_yscale() for ax in axes[:2]] == ["log", "log"]


def test_histories_share_axes_whatever_their_signs(run):
    below = run._replace(history=run.history._replace(value=run.history.value - 1))
    axes = jaxls.plot.history(run, label="f")
    jaxls.plot.history(below, axes=axes, label="f − 1")
    assert [text.get_text() for text in axes[0].get_legend().texts] == ["f", "f − 1"]
    assert axes[0].get_yscale() == "linear"
    assert axes[0].get_ylim()[0] < -1


def test_history_keeps_a_logarithmic_axis_of_steps(run):
    _, given = pyplot.subplots(2, 2, subplot_kw={"xscale": "log"})
    for ax in jaxls.plot.history(run, axes=given):
        assert ax.get_xscale() == "log"
        assert len(ax.lines[0].get_xdata()) == run.num_steps + 1


def test_history_of_a_run_that_took_no_step(run):
    axes = jaxls.plot.history(run._replace(num_steps=0))
    np.testing.assert_allclose(axes[0].lines[0].get_xydata(), [[0, 24.2]])


def test_history_refuses_what_it_cannot_draw(run):
    with pytest.raises(ValueError, match="history=True"):
        jaxls.plot.history(run._replace(history=None))
    with pytest.raises(ValueError, match="is a batch"):
        jaxls.plot.history(jax.tree.map(lambda x: np.stack([x, x]), run))
    with pytest.raises(ValueError, match="must hold 4 axes"):
        jaxls.plot.history(run, axes=pyplot.subplots()[1])
