"""A few probes, for more parameters than can have one each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector, dot
from jaxls._linalg.probes.site import ESCAPE, ROUNDING, Finding, Site

NUM_PROBES = 10
ROUGH = jnp.bfloat16  # It has the range of float32, in half the memory.
SLIGHT = 1e-3  # With an effect under this share of the value, a parameter goes unseen.


class Krylov(NamedTuple):
    """A few steps of conjugate gradients, with each parameter in units of itself.

    The first probe has random signs. It shows the rounding, and reaches directions that
    the gradient does not. So few probes can refute a minimum, and never prove one.
    """

    direction: Vector
    step: Vector
    residual: Vector  # The model's gradient at that step.
    diagonal: Vector  # The size of the Hessian's, by the first probe, in `ROUGH`.
    stiffness: Array
    is_concave: Array
    num_probes: Array

    @property
    def noise(self) -> Array:
        """These probes do not look at the value, and so meet no noise."""
        return jnp.zeros_like(self.stiffness)

    @classmethod
    def start(cls, site: Site, free: Vector) -> "Krylov":
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(site.value)
        signs = vectors.random_signs(site.x, count)
        signs = jax.tree.map(lambda a, b: select(a == 0, b, a), site.inwards, signs)
        direction = vectors.masked(vectors.multiply(signs, site.extents()), free)
        zeros = vectors.zeros_like(site.x)
        diagonal = jax.tree.map(lambda x: x.astype(ROUGH), zeros)
        return cls(direction, zeros, site.grad, diagonal, zero, zero != zero, count)

    def is_open(self) -> Array:
        return self.num_probes < NUM_PROBES

    def probe(self, site: Site) -> Vector:
        return self.direction

    def absorb(self, site: Site, s: Vector, y: Vector, rise: Array) -> "Krylov":
        s = site.sloped(s, y)
        bend, is_first = dot(s, y), self.num_probes == 0
        is_convex, is_concave = bend > 0, bend <= 0
        length = divide(-dot(self.residual, s), bend)
        length = select(is_first, site.precision / site.reach, length)
        length = select(is_convex, length, 0)
        residual = vectors.add(self.residual, vectors.displacement(length, y))
        onwards = select(dot(self.residual, s) > 0, -ESCAPE, ESCAPE + 0 * bend)
        step = vectors.displacement(select(is_concave, onwards, length), s)

        extents = site.extents()
        scaled = vectors.multiply(extents, residual)
        top = vectors.largest(scaled)
        down = jax.tree.map(lambda e, r: -e * divide(r, top), extents, scaled)
        share = select(is_first, 0, divide(dot(down, y), bend))
        direction = vectors.add_multiple(down, -share, s)
        size = vectors.largest(jax.tree.map(jnp.divide, direction, extents))
        # A parameter at 0 has been probed too, but rounding cannot move it.
        rounded = jax.tree.map(lambda x, s: x * divide(x, s), site.x, s)
        stiffness = jnp.clip(dot(rounded, y), 0, bend / site.reach**2)
        diagonal = jax.tree.map(lambda y, s: abs(divide(y, s)).astype(ROUGH), y, s)
        return Krylov(
            direction=jax.tree.map(lambda d: divide(d, size), direction),
            step=vectors.add(self.step, step),
            residual=residual,
            diagonal=select(is_first, diagonal, self.diagonal),
            stiffness=select(is_first & is_convex, stiffness, self.stiffness),
            is_concave=is_concave,
            num_probes=select(is_convex & (size > 0), self.num_probes + 1, NUM_PROBES),
        )

    def effects(self, site: Site, step: Vector) -> Vector:
        return jax.tree.map(lambda d, h: d * h.astype(d.dtype) * d, step, self.diagonal)

    def unseen(self, site: Site) -> Array:
        return SLIGHT * abs(site.value)

    def finding(self, site: Site, gtol: Array) -> Finding:
        gain = -dot(self.step, vectors.add(site.grad, self.residual)) / 2
        negligible = site.negligible(ROUNDING**2 * self.stiffness)
        return Finding(
            step=self.step,
            gain=gain,
            distance=jnp.zeros_like(gain),
            is_whole=jnp.zeros_like(self.is_concave),
            least_gain=negligible,
            is_stationary=jnp.zeros_like(self.is_concave),
            is_minimum=site.meets(gtol),
            is_accurate=~self.is_concave & (gain <= negligible),
        )
