"""Fits a decay in each pixel of a simulated image, and maps the lifetime and its error.

It saves the picture as lifetimes.png.
"""

import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxls

SIZE, NOISE, PIXEL = 512, 4.0, (200, 170)
times = jnp.linspace(0, 12, 32)  # In ns.


def decay(p):
    return p["height"] * jnp.exp(-times / p["lifetime"]) + p["base"]


def fit(readings):
    start = {"height": readings[0], "lifetime": 2.0, "base": 0.0}
    return jaxls.least_squares(lambda p: decay(p) - readings, start, covariance=True)


# Two cells on a slide, in light that fades towards the edge.
y, x = jnp.mgrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j]
cell = jax.nn.sigmoid(40 * (0.45 - jnp.hypot(x + 0.3, y + 0.2)))
other = jax.nn.sigmoid(40 * (0.3 - jnp.hypot(x - 0.5, y - 0.45)))
truth = {
    "height": 40 + 260 * jnp.exp(-2 * (x**2 + y**2)),
    "lifetime": 1.5
    + cell * (1.2 + 0.4 * jnp.sin(14 * x) * jnp.sin(14 * y))
    + other / 2,
    "base": jnp.full_like(x, 10),
}
image = jax.vmap(jax.vmap(decay))(truth)
image += NOISE * jax.random.normal(jax.random.key(0), image.shape)

fit_image = jax.jit(jax.vmap(jax.vmap(fit))).lower(image).compile()
began = time.perf_counter()
result = jax.block_until_ready(fit_image(image))
seconds = time.perf_counter() - began

lifetime, error = result.params["lifetime"], result.std_errors["lifetime"]
covered = jnp.mean(abs(lifetime - truth["lifetime"]) < error)
print(result)
print(f"{SIZE**2 / seconds:,.0f} fits a second")
print(f"The true lifetime lies within one error bar in {covered:.1%} of the pixels.")

figure, axes = plt.subplot_mosaic(
    "abc;abd", height_ratios=[3, 1], figsize=(13, 3.8), layout="constrained"
)
for key, values, title in (("a", lifetime, "Lifetime"), ("b", error, "Its error")):
    low, high = jnp.percentile(values, jnp.array([0.5, 99.5]))
    figure.colorbar(axes[key].imshow(values, vmin=low, vmax=high), label="ns")
    axes[key].plot(*PIXEL[::-1], "r+", markersize=12)
    axes[key].set(title=title, xticks=[], yticks=[])
residuals = result.residuals[PIXEL]
axes["c"].plot(times, image[PIXEL], "k.", label="data")
axes["c"].plot(times, image[PIXEL] + residuals, "r", label="fit")
axes["c"].set(title=f"The marked pixel: {lifetime[PIXEL]:.2f} ± {error[PIXEL]:.2f} ns")
axes["c"].set(ylabel="signal", xticklabels=[])
axes["c"].legend()
axes["d"].axhline(0, color="r")
axes["d"].plot(times, residuals, "k.")
axes["d"].set(xlabel="ns", ylabel="fit − data")
figure.savefig("lifetimes.png", dpi=80)
