import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxls._core import kernel, rewriting


def by_sums(fun, *arrays):
    return rewriting.rewritten(fun, [rewriting.summed], *arrays)


@pytest.mark.parametrize(
    ("shapes", "axes"),
    [
        (((5,), (5,)), ((0,), (0,))),
        (((4, 5), (5,)), ((1,), (0,))),
        (((4,), (4, 5)), ((0,), (0,))),
        (((4, 4), (4, 4)), ((0, 1), (1, 0))),
        (((3, 2, 4, 5), (5, 3)), ((3, 0), (0, 1))),
        (((5, 3), (3, 2, 4, 5)), ((1, 0), (0, 3))),
        (((), (4, 5)), ((), ())),
        (((3,), (4,)), ((), ())),
        (((4, 3), (4, 5)), ((0,), (0,))),
        (((2, 4, 3, 6), (6, 5, 4)), ((3, 1), (0, 2))),
    ],
)
def test_a_product_keeps_its_value_at_any_depth(shapes, axes):
    rng = np.random.default_rng(0)
    a, b = (jnp.asarray(rng.normal(size=shape)) for shape in shapes)

    @jax.jit
    def product(a, b):
        return jax.lax.dot_general(a, b, (axes, ((), ())))

    def nested(a, b):
        def turn(i, total):
            return total + jax.lax.cond(i > 0, product, lambda *_: total, a, b)

        return [jax.lax.fori_loop(0, 2, turn, 0 * product(a, b))]

    program = jax.make_jaxpr(lambda *x: by_sums(nested, *x))(a, b).jaxpr
    assert all(x.primitive.name != "dot_general" for x in kernel.equations(program))
    (got,) = by_sums(nested, a, b)
    np.testing.assert_allclose(got, np.tensordot(a, b, axes), rtol=1e-12)


def test_a_product_keeps_its_wider_type():
    a = jnp.array([1 + 2.0**-20, -1], jnp.float32)

    def wide(a, b):
        return [jax.lax.dot(a, b, preferred_element_type=jnp.float64)]

    (got,) = by_sums(wide, a, jnp.abs(a))
    assert got.dtype == jnp.float64 and got == 2.0**-19 + 2.0**-40


@pytest.mark.parametrize("fun", [jnp.exp, jnp.log, jax.nn.sigmoid])
@pytest.mark.parametrize(
    ("shape", "dtype", "is_padded"),
    [
        ((10,), "float32", True),
        ((7, 7), "float32", True),
        ((), "float32", False),
        ((200,), "float32", False),
        ((20,), "float64", False),
    ],
)
def test_padding_changes_no_value(fun, shape, dtype, is_padded):
    entries = [0.3, np.nan, np.inf, -np.inf, 0, -2, 90, 1e-30, 5, -100]
    x = jnp.asarray(np.resize(entries, shape), dtype)

    def padded(x):
        return rewriting.rewritten(lambda x: [fun(x)], [rewriting.padded], x)[0]

    parts = kernel.equations(jax.make_jaxpr(padded)(x).jaxpr)
    assert any(part.primitive.name == "pad" for part in parts) == is_padded
    np.testing.assert_allclose(jax.jit(padded)(x), fun(x), rtol=3e-7, strict=True)
