"""Bad input raises at once, naming the argument and the fix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxls

X = {"w": np.ones(2)}


def bowl(x):
    return jnp.sum(x["w"] ** 2)


BAD_INPUT = [
    ({"fun": 3.0}, TypeError, "must be a function"),
    ({"fun": lambda x: x["w"]}, TypeError, r"`fun` must return a real.*jnp\.sum"),
    ({"fun": lambda x: x["w"][:1]}, TypeError, "`fun` must return a real"),
    ({"fun": lambda x: 1j}, TypeError, "`fun` must return a real.*complex"),
    ({"fun": lambda x: 1}, TypeError, "`fun` must return a real.*int"),
    ({"fun": lambda x: None}, TypeError, "`fun` must return a real.*NoneType"),
    ({"fun": lambda x: (bowl(x), x)}, TypeError, "pass `has_aux=True`"),
    ({"has_aux": True}, TypeError, "`fun` must return a pair"),
    ({"params": {"w": np.ones(2, int)}}, TypeError, r"`params\['w'\]`.*astype"),
    ({"params": {"w": "text"}}, TypeError, r"`params\['w'\]` is a str"),
    ({"params": {"w": jnp.tanh}}, TypeError, r"`params\['w'\]`.*Filter it out"),
    ({"params": {}}, ValueError, "`params` holds no array"),
    ({"direction": [np.ones(2)]}, ValueError, "`direction` must have the tree"),
    ({"direction": {"w": np.ones(3)}}, ValueError, r"`direction\['w'\]` has shape"),
    ({"direction": {"w": 1.0}}, ValueError, r"`direction\['w'\]` has shape"),
    ({"direction": {"w": 1j * X["w"]}}, TypeError, r"`direction\['w'\]` is complex"),
    ({"grad": np.ones(2)}, ValueError, "`grad` must have the tree"),
    ({"value": np.ones(2)}, TypeError, "`value` must be a real scalar.*vmap"),
    ({"value": (1.0, None)}, TypeError, "`value` must be one real number"),
    ({"initial_step": 0.0}, ValueError, "0 < initial_step"),
    ({"initial_step": -1}, ValueError, "0 < initial_step"),
    ({"initial_step": np.nan}, ValueError, "0 < initial_step"),
    ({"initial_step": np.ones(2)}, TypeError, "`initial_step` must be a real scalar"),
    ({"initial_step": jaxls.initial_step.previous()}, TypeError, "`initial_step`"),
    ({"search": jaxls.Zoom}, TypeError, "`search` must be an instance"),
    ({"search": "zoom"}, TypeError, "`search` must be an instance"),
    ({"args": np.ones(2)}, TypeError, r"write `args=\(x,\)`"),
]


@pytest.mark.parametrize(("change", "error", "message"), BAD_INPUT)
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_line_search_refuses(change, error, message, transform):
    arguments = {"fun": bowl, "params": X, "direction": X} | change
    with pytest.raises(error, match=message):
        transform(lambda: jaxls.line_search(**arguments))()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"phi": lambda t: jnp.stack([t, t])}, TypeError, "`phi` must return a real"),
        ({"phi": lambda t: (t, t)}, TypeError, "`phi` returned a pair"),
        ({"grad": np.ones(2)}, TypeError, "`grad` must be a real scalar"),
        ({"initial_step": 0.0}, ValueError, "0 < initial_step"),
        ({"args": 1.0}, TypeError, "`args` must be a tuple"),
    ],
)
def test_scalar_search_refuses(change, error, message):
    with pytest.raises(error, match=message):
        jaxls.scalar_search(**{"phi": jnp.negative} | change)
