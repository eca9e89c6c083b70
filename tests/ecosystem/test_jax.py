"""Runs and optimizers with JAX's tools for shapes, debugging and export."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxls
from tests.methods.problems import every_method, rosenbrock

X0 = np.array([-1.2, 1.0])


@pytest.mark.parametrize(
    "optimizer",
    [jaxls.scale_by_line_search(), jaxls.lbfgs(), jaxls.lbfgs(bounds=(0, None))],
)
def test_an_optimizer_starts_from_shapes(optimizer):
    params = {"w": jnp.ones((2, 3), "float32"), "b": jnp.ones((), "bfloat16")}
    shapes = jax.eval_shape(lambda: params)
    chex.assert_trees_all_equal(optimizer.init(shapes), optimizer.init(params))


def test_the_shapes_of_a_run_need_no_parameters():
    solver, x0 = jaxls.Minimizer(rosenbrock), jax.ShapeDtypeStruct((10**9,), "float32")
    state = jax.eval_shape(solver.init, x0)
    assert jax.eval_shape(solver.result, state).params.shape == x0.shape


@pytest.mark.parametrize(
    ("method", "bounds"), [("lbfgs", (0, 3)), ("newton", None), ("trust-region", None)]
)
@pytest.mark.slow
def test_without_jit_a_run_can_be_debugged(method, bounds):
    seen = []

    def fun(x):
        seen.append(x[0].item())
        return jnp.sum((x - 2) ** 2) if x[0] < 5 else jnp.sum((2 - x) ** 2)

    solver = jaxls.Minimizer(fun, method, bounds=bounds, history=True)
    with jax.disable_jit(), jax.debug_nans(True), jax.check_tracer_leaks(False):
        result = solver.result(solver.run(solver.init(np.ones(2))))
    assert result.success
    assert_allclose([seen[0], seen[-1]], [1, 2])


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_debug_nans_lets_a_healthy_run_record_its_history(transform):
    def run(x0):
        return jaxls.minimize(rosenbrock, x0, history=True, max_steps=99)

    with jax.debug_nans(True):
        result = transform(run)(X0)
    assert result.success
    is_step = np.arange(100) <= int(result.num_steps)
    assert_array_equal(np.isfinite(result.history.value), is_step)


@pytest.mark.slow
def test_debug_nans_lets_a_healthy_fit_be_paused_and_differentiated():
    solver = jaxls.Minimizer(
        lambda x, c: jnp.sum(jnp.cosh(x - c)), bounds=(None, 1.0), history=True
    )

    def total(centre):
        state = solver.step(solver.init(X0, (centre,)), (centre,))
        return jnp.sum(solver.result(solver.run(state, (centre,))).params)

    with jax.debug_nans(True):
        assert_allclose(jax.grad(total)(np.array([0.5, 2.0])), [1, 0], atol=1e-6)


def test_a_run_reads_a_ref_as_it_is_now():
    centre = jax.new_ref(jnp.ones(2))
    solver = jaxls.Minimizer(lambda x: jnp.sum((x - centre[...]) ** 2), "newton")
    state = solver.run(solver.init(X0))
    assert_allclose(state.params, 1)
    centre[...] = jnp.full(2, 3.0)
    assert_allclose(solver.run(state).params, 3)


def by_minimize(x0, bounds=None):
    return jaxls.minimize(rosenbrock, x0, bounds=bounds).params


def within_bounds(x0):
    return by_minimize(x0, (-2, 2))


def by_optimizer(x0):
    optimizer = jaxls.lbfgs()

    def turn(_, carry):
        x, state = carry
        value, grad = optax.value_and_grad_from_state(rosenbrock)(x, state=state)
        updates, state = optimizer.update(
            grad, state, x, value=value, grad=grad, value_fn=rosenbrock
        )
        return x + updates, state

    return jax.lax.fori_loop(0, 100, turn, (x0, optimizer.init(x0)))[0]


@pytest.mark.parametrize("fit", [by_minimize, within_bounds, by_optimizer])
@pytest.mark.slow
def test_export_with_a_symbolic_number_of_parameters(fit):
    shape = jax.export.symbolic_shape("size", constraints=["size >= 2"])
    exported = jax.export.export(jax.jit(fit))(jax.ShapeDtypeStruct(shape, float))
    restored = jax.export.deserialize(exported.serialize())
    assert_allclose(restored.call(np.zeros(3)), 1, atol=1e-5)


@every_method
@pytest.mark.slow
def test_every_method_and_its_state_can_be_exported(method):
    solver = jaxls.Minimizer(rosenbrock, method, history=True)

    def start(x0):
        state = solver.init(x0)
        return state, solver.result(state)

    exported = jax.export.export(jax.jit(start))(X0)
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@pytest.mark.parametrize("fit", [jaxls.minimize, jaxls.lbfgs])
def test_export_for_a_mesh_that_this_host_does_not_have(fit, kind):
    def loss(x):
        return jnp.sum(jnp.cosh(x - 1))

    def program(x):
        if fit is jaxls.minimize:
            return fit(loss, x).params
        value, grad = jax.value_and_grad(loss)(x)
        known = {"value": value, "grad": grad, "value_fn": loss}
        return fit().update(grad, fit().init(x), x, **known)[0]

    mesh = jax.sharding.AbstractMesh((4,), ("x",), (jax.sharding.AxisType[kind],))
    split = jax.NamedSharding(mesh, jax.P("x"))
    x0 = jax.ShapeDtypeStruct((8,), float, sharding=split)
    exported = jax.export.export(jax.jit(program))(x0)
    assert exported.nr_devices == 4
    assert exported.out_avals[0].shape == (8,)


@pytest.mark.parametrize("size", [220_000_000, 3_000_000_000])
def test_the_derivative_of_a_huge_minimum_can_be_traced(size):
    def total(centre):
        fit = jaxls.minimize(lambda x: jnp.sum(jnp.cosh(x - centre)), 0 * centre)
        return jnp.sum(fit.params)

    with jax.enable_x64(size > 2**31):
        centre = jax.ShapeDtypeStruct((size,), "float32")
        assert jax.eval_shape(jax.grad(total), centre).shape == (size,)
