"""Factorizes scikit-learn's digits into 16 non-negative strokes, with bounds.

Each image is a sum of strokes. No pixel of a stroke and no weight may be negative, so
strokes cannot cancel, and most of their pixels end at exactly zero.
"""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_digits
from sklearn.decomposition import NMF

import jaxls

RANK = 16
data = load_digits().data / 16
images = jnp.asarray(data)


def loss(factors):
    return jnp.sum((factors["weights"] @ factors["strokes"] - images) ** 2) / 2


def relative_error(factors):
    return jnp.sqrt(2 * loss(factors)) / jnp.linalg.norm(images)


weights_key, strokes_key = jax.random.split(jax.random.key(0))
start = {
    "weights": 0.3 * jax.random.uniform(weights_key, (len(images), RANK)),
    "strokes": 0.3 * jax.random.uniform(strokes_key, (RANK, 64)),
}
result = jaxls.minimize(loss, start, bounds=(0, None), gtol=1e-2, max_steps=3000)
print(result)

peer = NMF(RANK, init="nndsvda", max_iter=5000, random_state=0)
theirs = {"weights": peer.fit_transform(data), "strokes": peer.components_}
print(f"Relative error: {relative_error(result.params):.1%}")
print(f"With scikit-learn's NMF: {relative_error(theirs):.1%}")

# `active` is −1 where a parameter is held at its lower bound.
is_blank = result.active["strokes"] == -1
assert jnp.all(result.params["strokes"][is_blank] == 0)
assert all(factor.min() >= 0 for factor in result.params.values())
print(
    f"{is_blank.mean():.0%} of the strokes' pixels are on the bound. The first eight:"
)

strokes = result.params["strokes"][:8]
shades = jnp.ceil(4 * strokes / strokes.max(axis=1, keepdims=True)).astype(int)
for row in shades.reshape(8, 8, 8).swapaxes(0, 1).tolist():
    print(" | ".join("".join(" .+#@"[min(s, 4)] for s in stroke) for stroke in row))
