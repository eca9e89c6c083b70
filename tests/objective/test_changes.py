"""A call sees the objective as `jax.grad` would at that moment."""

import dataclasses
import functools
import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxls
from tests.objective import entries

# A holder stores a number somewhere. It returns a function that reads the number from
# its argument, that argument, and a function that changes the number.


def in_a_closure(number):
    def write(new):
        nonlocal number
        number = new

    return lambda _: number, None, write


def in_a_global(number):
    scope = {"centre": number}
    return eval("lambda _: centre", scope), None, lambda new: scope.update(centre=new)


def in_a_function_that_is_defined_anew(number):
    scope = {}

    def write(new):
        exec("def centre(number=number): return number", {"number": new}, scope)

    write(number)
    return lambda _: scope["centre"](), None, write


def in_an_object_in_args(number):
    config = types.SimpleNamespace(centre=number)
    return lambda c: c.centre, config, functools.partial(setattr, config, "centre")


def in_a_dataclass_in_args(number):
    config = dataclasses.make_dataclass("Config", ["centre"])(number)
    return lambda c: c.centre, config, functools.partial(setattr, config, "centre")


def in_a_dict_in_args(number):
    batch = {"rows": [number]}
    return lambda b: b["rows"][0], batch, lambda new: batch.update(rows=[new])


def behind_a_property_and_a_class_attribute(number):
    class Model:
        data = number
        centre = property(lambda self: type(self).data)

    model = Model()
    return lambda _: model.centre, None, functools.partial(setattr, Model, "data")


def in_numpy_memory(number):
    array = np.full(2, number)
    return lambda _: jnp.mean(array), None, array.fill


def in_numpy_memory_in_args(number):
    array = np.full(2, number)
    return lambda a: np.sqrt(np.mean(a**2)), array, array.fill


def in_a_ref(number):
    ref = jax.new_ref(jnp.asarray(number, float))
    return lambda _: ref[...], None, functools.partial(ref.__setitem__, ...)


def in_a_ref_in_args(number):
    ref = jax.new_ref(jnp.asarray(number, float))
    return lambda r: r[...], ref, functools.partial(ref.__setitem__, ...)


def behind_a_branch(number):
    box = [float(number)]

    def write(new):
        box[0] = float(new)

    return lambda box: 2.0 if box[0] < 2.5 else 3.0, box, write


HOLDERS = [
    in_a_closure,
    in_a_global,
    in_a_function_that_is_defined_anew,
    in_an_object_in_args,
    in_a_dataclass_in_args,
    in_a_dict_in_args,
    behind_a_property_and_a_class_attribute,
    in_numpy_memory,
    in_numpy_memory_in_args,
    in_a_ref,
    in_a_ref_in_args,
    behind_a_branch,
]
KINDS = [float, np.float64, lambda x: np.array(x, float), lambda x: jnp.array(x, float)]


class Model:
    __hash__ = None

    def __init__(self, fun):
        self.fun = fun

    def loss(self, x, argument):
        return self.fun(x, argument)

    __call__ = loss


class Forwarding:
    """It has the attributes of a bound method, and computes something else."""

    def __init__(self, fun):
        self.fun, self.method = fun, Model(lambda x, _: (x - 1) ** 2).loss

    def __getattr__(self, name):
        return getattr(self.method, name)

    def __call__(self, x, argument):
        return self.fun(x, argument)


WRAPPERS = [
    lambda fun: fun,
    lambda fun: functools.partial(lambda f, x, argument: f(x, argument), fun),
    lambda fun: Model(fun).loss,
    Model,
    Forwarding,
]


def assert_sees(entry, fun, argument, centre):
    x, grad = entry(fun, argument)
    assert_allclose(x, centre, rtol=1e-9)
    assert_allclose(grad, jax.grad(fun)(x, argument), atol=1e-9)


def parabola_around(read):
    return lambda x, argument: (x - read(argument)) ** 2


@pytest.mark.parametrize("entry", entries.SOLVERS)
@pytest.mark.slow
def test_a_change_is_seen_and_compiles_nothing(entry, compilations):
    # Each holder meets each kind of number, and the wrappers take turns.
    ways = zip(itertools.product(HOLDERS, KINDS), itertools.cycle(WRAPPERS))
    for (holder, kind), wrapper in ways:
        read, argument, write = holder(kind(2))
        fun = wrapper(parabola_around(read))
        assert_sees(entry, fun, argument, 2)
        write(kind(3))
        compilations.clear()
        assert_sees(entry, fun, argument, 3)
        assert not compilations, holder


@pytest.mark.parametrize("holder", [in_a_closure, in_numpy_memory_in_args, in_a_ref])
def test_a_picture_sees_a_change(holder):
    read, argument, write = holder(2.0)
    fun = parabola_around(read)
    assert_sees(entries.plot, fun, argument, 2)
    write(3.0)
    assert_sees(entries.plot, fun, argument, 3)


@pytest.mark.parametrize(
    "transform",
    [
        jax.jit,
        lambda f: lambda scale: jax.vmap(f)(np.full(2, scale))[0],
        lambda f: lambda scale: jax.jvp(f, (scale,), (1.0,))[0],
    ],
    ids=["jit", "vmap", "jvp"],
)
def test_a_transformation_sees_a_change(transform):
    read, _, write = in_a_closure(np.array(2.0))

    def vertex(scale):
        return entries.line_search(lambda x: scale * (x - read(None)) ** 2)[0]

    for centre in (2.0, 3.0):
        write(np.array(centre))
        assert_allclose(transform(lambda scale: vertex(scale))(1.5), centre)


def after_one_trial(fun):
    """The value and the gradient at 1, as a search saw them."""
    search = jaxls.Backtracking(max_evals=1)
    result = jaxls.scalar_search(fun, search, value=1e3, grad=-1.0)
    assert result.step_size == 1
    return result.value, result.grad


def with_slope(fun, slope):
    fun = jax.custom_jvp(fun)
    fun.defjvps(lambda dx, y, x: slope * dx)
    return fun


def with_reverse_slope(slope):
    fun = jax.custom_vjp(lambda x: x)
    fun.defvjp(lambda x: (x, None), lambda _, g: (slope * g,))
    return fun


def on_the_host(number):
    def read():
        return np.float64(number)

    return lambda x: x * jax.pure_callback(read, jax.ShapeDtypeStruct((), float))


def noise(seed):
    return lambda x: x * jax.random.normal(jax.random.key(int(seed)))


def constrained(number):
    mesh = jax.sharding.Mesh(jax.devices()[:1], "i")
    whole = jax.NamedSharding(mesh, jax.P())
    return lambda x: jax.lax.with_sharding_constraint(x * number, whole)


# Objectives that differ only in a number, wherever in a jaxpr that may end up.
SAME_CODE = {
    "jit": lambda c: jax.jit(lambda x: c * jnp.sin(x)),
    "scan": lambda c: lambda x: jax.lax.fori_loop(0, 2, lambda _, y: c * y, x),
    "cond": lambda c: lambda x: jax.lax.cond(x > 0, lambda: c * x, lambda: x),
    "exponent": lambda c: lambda x: (1 + x) ** (c + 0.25),
    "rule of jax": lambda c: lambda x: jax.nn.relu(c * x) + jax.nn.softplus(x),
    "custom_jvp": lambda c: with_slope(lambda x: x, c),
    "custom_jvp of tanh": lambda c: with_slope(jnp.tanh, c),
    "custom_jvp of relu": lambda c: with_slope(jax.nn.relu, c),
    "custom_vjp": with_reverse_slope,
    "callback": on_the_host,
    "random": noise,
    "interp": lambda c: lambda x: jnp.interp(x, np.array([0, c]), np.array([0.0, 1])),
    "sharding": constrained,
    "checkpoint": lambda c: jax.checkpoint(lambda x: c * x),
    "checkpoint with a policy": lambda c: jax.checkpoint(
        lambda x: c * x, policy=jax.checkpoint_policies.dots_saveable
    ),
    "cg": lambda c: lambda x: jax.scipy.sparse.linalg.cg(lambda v: c * v, x)[0],
    "piecewise": lambda c: lambda x: jnp.piecewise(x, [x > 0], [lambda x: c * x, c]),
}
OTHER_CODE = {
    "integer power": lambda c: lambda x: (1 + x) ** int(c),
    "simple exponent": lambda c: lambda x: (1 + x) ** c,
    "slice": lambda c: lambda x: jnp.sum((x * np.arange(4.0))[: int(c)]),
    "length of a scan": lambda c: (
        lambda x: jax.lax.fori_loop(0, int(c), lambda _, y: 2 * y, x)
    ),
}


@pytest.mark.parametrize("name", SAME_CODE | OTHER_CODE)
@pytest.mark.slow
def test_objectives_that_trace_almost_alike(name, compilations):
    for number in (2.0, 3.0):
        fun = (SAME_CODE | OTHER_CODE)[name](number)
        compilations.clear()
        found = after_one_trial(fun)
        has_compiled = bool(compilations)
        assert_allclose(found, jax.value_and_grad(fun)(1.0), rtol=1e-12)
    assert has_compiled == (name in OTHER_CODE)


def test_a_rule_for_the_second_derivative_is_seen():
    def newton_step(curvature):
        parabola = jax.custom_jvp(lambda x: (x - 1) ** 2)
        slope = with_slope(lambda x: 2 * (x - 1), curvature)
        parabola.defjvps(lambda dx, y, x: slope(x) * dx)
        search = jaxls.Backtracking()
        return jaxls.minimize(parabola, 0.0, "newton", search=search, max_steps=1)

    assert_allclose([newton_step(c).params for c in (2.0, 4.0)], [1, 0.5])


def test_a_model_that_is_switched_to_evaluation(nnx):
    model = nnx.BatchNorm(1, dtype=float, param_dtype=float, rngs=nnx.Rngs(0))
    rows = np.array([[1.0], [5.0]])

    def loss(x):
        return jnp.sum(nnx.merge(*parts, copy=True)(x * rows) ** 2)

    values = []
    with jax.numpy_dtype_promotion("standard"):
        for switch in (model.train, model.eval):
            switch()
            parts = nnx.split(model)
            values.append(after_one_trial(loss))
            assert_allclose(values[-1], jax.value_and_grad(loss)(1.0), rtol=1e-9)
    assert values[1][0] > 10 * values[0][0]
