"""The self-scaled Broyden method."""

import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, eps
from jaxls._methods.base import Outcome, Step
from jaxls._methods.dense import InverseHessianMethod


class SSBroyden(InverseHessianMethod):
    """A dense quasi-Newton method that chooses its update and its scale at each step.

    H ← (H − H·y·yᵀ·H / y·H·y + φ·(y·H·y)·v·vᵀ) / τ + s·sᵀ / s·y, where s is the step,
    y the change in the gradient, and v = s / s·y − H·y / y·H·y. BFGS has φ = τ = 1.
    On the ill-conditioned losses of physics-informed networks, in float64, it goes far
    lower than BFGS in the same number of steps.

    Al-Baali, "Numerical experience with a class of self-scaling quasi-Newton
    algorithms", J. Optim. Theory Appl. 96, 1998. Urbán, Stefanou and Pons, Journal of
    Computational Physics 523, 2025.

    Attributes:
        max_size: It refuses more real parameters than this: 10,000.
    """

    _name = "ssbroyden"

    def _updated(self, h: Array, step: Step, outcome: Outcome) -> Array:
        secant, grad = step.secant(), vectors.ravel(step.start_grad)
        s, sy = vectors.ravel(secant.s), secant.sy
        y = divide(vectors.ravel(secant.y), sy)  # Now s·y = 1.
        hy = vectors.dots(h, y)
        yhy = vectors.dot(y, hy)
        first = jnp.where(
            outcome.age == 0, divide(divide(jnp.ones_like(sy), yhy), sy), 1
        )
        # The step is a multiple of H·g, which gives s·H⁻¹·s without a solve.
        sg = vectors.dot(s, grad)
        sbs = divide(sg, first * vectors.dot(grad, vectors.dots(h, grad))) * sg
        phi, tau = _parameters(divide(sbs, sy), first * yhy * sy, len(s))

        u = divide(hy, yhy)
        v = s - u
        rest = h + yhy * (phi * jnp.outer(v, v) - jnp.outer(u, u))
        return divide(first, tau) * rest + jnp.outer(s, divide(s, sy))


def _parameters(b: Array, h: Array, size: int) -> tuple[Array, Array]:
    """Al-Baali's φ and τ, from b = s·H⁻¹·s / s·y and h = y·H·y / s·y."""
    a = jnp.maximum(b * h - 1, eps(b))  # It is not negative, by Cauchy and Schwarz.
    c = jnp.sqrt(a / (1 + a))
    rho = jnp.minimum(1, h / ((1 + a) * (1 + c)))  # h·(1 − c), without cancellation.
    theta = jnp.maximum((rho - 1) / a, jnp.minimum(1 / rho, (1 - b) / b))
    sigma = jnp.maximum(1 + a * theta, eps(b))
    root, shrink = sigma ** (-1 / max(size - 1, 1)), jnp.minimum(1, 1 / b)
    tau = jnp.where(
        theta > 0,
        shrink * jnp.minimum(root, 1 / theta),
        jnp.minimum(shrink * root, sigma),
    )
    is_usable = jnp.isfinite(theta) & (tau > 0)
    return jnp.where(is_usable, (1 - theta) / sigma, 1), jnp.where(is_usable, tau, 1)
