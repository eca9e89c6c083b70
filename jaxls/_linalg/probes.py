"""Measures the curvature at a point, from the gradients a little way off.

A probe is a short step s and the change y in the gradient over it. Each is made
conjugate to those before, so Newton's step is the sum of the steps to the minimum along
each, and nothing is factorized. Differences along the axes would lose a flat direction
in the errors of the steep ones. A conjugate probe runs along it, and can be lengthened.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector, combine, dot, dots, ravel

MAX_DENSE = 50  # Up to this many parameters, there is a probe for each.
NUM_KRYLOV = 10  # Beyond that, there are so many.
ROUNDING = 4.0  # The error of a parameter, in eps.
CLEAR, AIM = 10.0, 100.0  # The least ratio of signal to noise, and that of a retry.
RETRIES, MAX_GROWTH, SHRINK = 3, 1e4, 1 / 30
ABOVE, BELOW = 0.05, 0.35  # By these shares of s·y a value may miss its parabola.
NEAR = 0.02  # At a minimum, Newton's step is within this share of each probe.
VALID = 1.7  # The curvature holds within this times √reach of each parameter.
ESCAPE = 10.0  # A step along negative curvature, in probes.


class Site(NamedTuple):
    """The point of a measurement. All its floats have one type."""

    x: Vector
    value: Array
    grad: Vector  # Zero for a parameter that is not probed.
    inwards: Vector  # ±1 where a bound leaves room on one side only, and else 0.
    precision: float  # The eps of the narrowest type in the problem.

    @property
    def reach(self) -> float:
        """The share of a parameter by which it is probed: 1e-3 in float32."""
        return self.precision**0.42

    def extents(self) -> Vector:
        """How far to probe. A parameter at 0 has the size that its slope suggests."""

        def size(x: Array, g: Array) -> Array:
            guess = abs(divide(self.value, g))
            return select(x != 0, abs(x), select((guess > 0) & (guess < 1), guess, 1))

        return jax.tree.map(lambda x, g: self.reach * size(x, g), self.x, self.grad)

    def rounding(self, stiffness: Array) -> Array:
        """The root of the gain that rounding can fake. `stiffness` is Σ Hᵢᵢ·xᵢ²."""
        return ROUNDING * self.precision * jnp.sqrt(stiffness + abs(self.value))

    def noise(self, stiffness: Array) -> Array:
        """The most that rounding changes the value, if its terms cancel."""
        return self.precision * (stiffness + 2 * ROUNDING * abs(self.value))

    def negligible(self, stiffness: Array) -> Array:
        """The gain that is not worth a step: 1e-5 of the value in float32."""
        floor = (self.rounding(stiffness) / ROUNDING) ** 2
        return self.precision**0.72 * abs(self.value) + floor


class Finding(NamedTuple):
    """What the measured curvature says of a point."""

    step: Vector  # Newton's, or one that leaves a saddle or a plateau.
    gain: Array  # What Newton's step promises.
    distance: Array  # Its length, where the curvature holds up to 1.
    is_convex: Array  # Whether no probe showed a saddle, a plateau or a kink.
    is_whole: Array  # Whether the model covers all directions, and is convex.
    least_gain: Array  # A long step that gains no more than this is none.
    is_minimum: Array  # Whether it counts as one, if no step gets further.
    is_accurate: Array  # Whether no step is worth trying.

    def is_near(self) -> Array:
        """Whether the curvature still holds at the end of the step."""
        return self.is_whole & (self.distance <= 1)


class Dense(NamedTuple):
    """A probe for each parameter, by the Gram-Schmidt process in the Hessian's norm."""

    rows: Array  # A direction for each. Once probed, it has a curvature of 1.
    roots: Array  # √(s·y) of its probe, or 0 if that showed no curvature.
    removed: Array  # The curvature that conjugation has taken out of a row.
    is_pending: Array
    extents: Array  # How far a probe may move each parameter.
    units: Array  # 1 / √Hᵢᵢ, or 0.
    stiffness: Array
    index: Array  # The row on trial.
    step: Array  # Its probe.
    retries: Array
    was_rough: Array  # Whether one of its probes did not fit a parabola.
    is_doubtful: Array  # Whether a row was neither convex nor flat.
    has_flat: Array
    escape: Array

    @classmethod
    def start(cls, site: Site, free: Vector) -> "Dense":
        extents, no = ravel(site.extents()), site.value != site.value
        zeros, count = jnp.zeros_like(extents), jnp.zeros((), jnp.int32)
        rows = jnp.eye(len(zeros), dtype=zeros.dtype) * extents[None, :]
        state = (rows, zeros, zeros, ravel(free), extents, zeros, jnp.sum(zeros))
        return cls(*state, count, zeros, count, no, no, no, zeros)._next(site)

    def is_open(self) -> Array:
        return jnp.any(self.is_pending)

    def probe(self, site: Site) -> Vector:
        return vectors.unravel(self.step, site.x)

    def scales(self, site: Site) -> Vector:
        return vectors.unravel(self.units, site.x)

    def _next(self, site: Site) -> "Dense":
        """Turns to the weightiest parameter, so that the noise is known early."""
        grad = ravel(site.grad)
        weights = select(self.is_pending, abs(grad * ravel(site.x)), -1)
        index = jax.lax.argmax(weights, 0, jnp.int32)
        row, inwards = vectors.row((self.rows, ravel(site.inwards)), index)
        sign = select(
            inwards == 0, select(dot(grad, row) > 0, -1, inwards + 1), inwards
        )
        step = row * divide(sign, vectors.largest(row / self.extents))
        no = jnp.zeros_like(self.was_rough)
        return self._replace(index=index, step=step, retries=0 * index, was_rough=no)

    def absorb(self, site: Site, s: Vector, y: Vector, rise: Array, lost: Array) -> "Dense":
        """The state after a probe, over which the value changed by `rise` ± `lost`."""
        s, y, x = ravel(s), ravel(y), ravel(site.x)
        is_row = jnp.arange(len(s), dtype=jnp.int32) == self.index
        slope, bend, overlaps = dot(ravel(site.grad), s), dot(s, y), dots(self.rows, y)

        # What the earlier probes explain is an error of the conjugation.
        errors = select(self.roots > 0, overlaps, 0)
        straight, leak = s - combine(errors, self.rows), dot(errors, errors)
        curvature, root = bend - leak, jnp.sqrt(abs(bend - leak))
        moved, place, extent, removed = (
            jnp.sum(select(is_row, abs(v), 0))
            for v in (s, x, self.extents, self.removed)
        )
        alone = jnp.sqrt(removed * (moved / extent) ** 2 + abs(curvature))
        stiffness = self.stiffness + (alone * divide(place, moved)) ** 2

        # The sums in a gradient are rounded too, whatever the direction.
        sums = CLEAR * site.precision * alone * jnp.sqrt(abs(site.value))
        rounding = site.rounding(stiffness)
        noise = jnp.sqrt(rounding**2 + sums / CLEAR**2)
        # A saturating objective, or a kink, rises by more than the parabola. A flat
        # minimum, as of x⁴, rises by less.
        misfit, allowed = rise - slope - bend / 2, site.noise(stiffness) + lost
        fits = (misfit <= ABOVE * abs(bend) + allowed) & (misfit >= -BELOW * abs(bend) - allowed)
        is_rough = ~fits
        unseen = ROUNDING * site.precision * alone**2  # Less than this is no curvature.
        least = select(self.retries == 0, rounding / ROUNDING, CLEAR * rounding) ** 2
        is_clear = fits & (abs(curvature) > least + sums + unseen + leak)
        is_convex, is_concave = is_clear & (curvature > 0), is_clear & (curvature < 0)
        is_flat = fits & (abs(bend) <= unseen) & (unseen > (CLEAR * noise) ** 2)

        growth = jnp.clip(AIM * noise / jnp.sqrt(abs(bend) + unseen), 1, MAX_GROWTH)
        growth = select(alone > noise, growth, MAX_GROWTH)
        retried = self._replace(
            step=select(is_rough, SHRINK * self.step, growth * straight),
            retries=self.retries + 1,
            was_rough=self.was_rough | is_rough & (jnp.isfinite(misfit) | (self.retries == 0)),
        )

        unit = select(is_rough, 0, divide(straight, select(is_convex, root, alone)))
        shares = select(self.is_pending & ~is_row & is_convex, overlaps / root, 0)
        rows = self.rows - shares[:, None] * unit[None, :]
        falls = ~is_convex & (rise < -site.noise(stiffness))
        onwards = jnp.maximum(ESCAPE, abs(divide(slope, curvature)))
        done = self._replace(
            rows=select(is_row[:, None], unit[None, :], rows),
            roots=select(is_row & is_convex, root, self.roots),
            removed=self.removed + shares**2,
            is_pending=self.is_pending & ~is_row,
            extents=select(
                is_row & is_convex, jnp.maximum(extent, moved), self.extents
            ),
            units=select(is_row & ~is_rough, divide(moved, alone), self.units),
            stiffness=select(is_rough, self.stiffness, stiffness),
            is_doubtful=self.is_doubtful
            | ~is_convex & (is_concave | falls | retried.was_rough | (alone == 0) & (slope != 0)),
            has_flat=self.has_flat | ~is_convex,
            escape=self.escape + select(is_concave, onwards * s, select(falls & (self.retries > 0), s, 0)),
        )
        is_done = is_clear | is_flat | falls | (self.retries == RETRIES)
        return select(is_done, done._next(site), retried)

    def finding(self, site: Site, gtol: Array) -> Finding:
        grad, is_convex = ravel(site.grad), self.roots > 0
        slopes = dots(self.rows, grad)
        newton = select(is_convex, -slopes, 0)
        gain, is_small = dot(newton, newton) / 2, _is_small(site, gtol)
        is_near = abs(slopes) <= select(
            is_convex,
            NEAR * self.roots + site.rounding(self.stiffness),
            site.rounding(0 * gain) + jnp.sqrt(gain) / ROUNDING,
        )
        # Rounding hides the slope of a valley as it does its curvature. So a flat row
        # counts as free only if the gradient is small, and if the parameters have not
        # run off to where they cancel, unless the fit is exact.
        size = abs(site.value)
        is_exact = size <= site.rounding(self.stiffness) ** 2
        is_free = is_small & (is_exact | (site.precision**0.7 * self.stiffness <= size))
        distance = vectors.largest(divide(newton, self.roots))
        is_spent = (gain <= 2 * site.negligible(self.stiffness)) | (distance <= site.reach)
        is_minimum = is_spent & jnp.all(is_near) & ~self.is_doubtful & (is_free | ~self.has_flat)
        blur = site.precision * divide(divide(ravel(site.x), self.units), self.units)
        is_flat_enough = is_small | (
            gtol.astype(gain.dtype) < CLEAR * vectors.largest(blur)
        )
        return Finding(
            step=vectors.unravel(combine(newton, self.rows) + self.escape, site.x),
            gain=gain,
            distance=distance * site.reach**0.5 / VALID,
 is_convex=~self.is_doubtful,
 is_whole=~self.is_doubtful,
            least_gain=jnp.zeros_like(gain),
            is_minimum=is_minimum,
            is_accurate=is_flat_enough & ~self.has_flat & (gain <= site.precision * size + (site.rounding(self.stiffness) / ROUNDING) ** 2),
        )


class Krylov(NamedTuple):
    """A few steps of conjugate gradients, with each parameter in units of itself.

    The first probe has random signs. It shows the rounding, and reaches directions that
    the gradient does not. So few probes can refute a minimum, and never prove one.
    """

    direction: Vector
    step: Vector
    residual: Vector  # The model's gradient at that step.
    stiffness: Array
    is_concave: Array
    count: Array

    @classmethod
    def start(cls, site: Site, free: Vector) -> "Krylov":
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(site.value)
        signs = vectors.random_signs(site.x, count)
        signs = jax.tree.map(lambda a, b: select(a == 0, b, a), site.inwards, signs)
        direction = vectors.masked(vectors.multiply(signs, site.extents()), free)
        zeros = vectors.zeros_like(site.x)
        return cls(direction, zeros, site.grad, zero, zero != zero, count)

    def is_open(self) -> Array:
        return self.count < NUM_KRYLOV

    def probe(self, site: Site) -> Vector:
        return self.direction

    def scales(self, site: Site) -> Vector:
        return jax.tree.map(abs, site.x)

    def absorb(self, site: Site, s: Vector, y: Vector, rise: Array, lost: Array) -> "Krylov":
        bend, is_first = dot(s, y), self.count == 0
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
        return Krylov(
            direction=jax.tree.map(lambda d: divide(d, size), direction),
            step=vectors.add(self.step, step),
            residual=residual,
            stiffness=select(
                is_first & is_convex, bend / site.reach**2, self.stiffness
            ),
            is_concave=is_concave,
            count=select(is_convex & (size > 0), self.count + 1, NUM_KRYLOV),
        )

    def finding(self, site: Site, gtol: Array) -> Finding:
        gain = -dot(self.step, vectors.add(site.grad, self.residual)) / 2
        negligible = site.negligible(ROUNDING**2 * self.stiffness)
        return Finding(
            step=self.step,
            gain=gain,
            distance=jnp.zeros_like(gain),
 is_convex=~self.is_concave,
 is_whole=jnp.zeros_like(self.is_concave),
            least_gain=negligible,
            is_minimum=_is_small(site, gtol),
            is_accurate=~self.is_concave & (gain <= negligible),
        )


def _is_small(site: Site, gtol: Array) -> Array:
    return vectors.largest(site.grad).astype(gtol.dtype) <= gtol


def suited(x: Vector) -> type[Dense] | type[Krylov]:
    """The measurement for so many parameters."""
    size = vectors.size(x)
    return Dense if isinstance(size, int) and size <= MAX_DENSE else Krylov
