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
from jaxls._core.fusion import together
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector, combine, dot, dots, ravel

NUM_KRYLOV = 10  # The probes, if the parameters are too many to have one each.
ROUNDING = 4.0  # The error of a parameter, in eps.
CLEAR, AIM = 10.0, 100.0  # The least ratio of signal to noise, and that of a retry.
RETRIES, MAX_GROWTH, SHRINK = 4, 1e4, 1 / 30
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
        top = vectors.largest(self.x)
        top = select(top > 0, jnp.minimum(top, 1), 1)

        def size(x: Array, g: Array) -> Array:
            guess = jnp.minimum(abs(divide(self.value, g)), top)
            is_zero = abs(x) <= self.precision**2 * guess
            return select(is_zero, jnp.where(guess > 0, guess, top), abs(x))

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
    is_whole: Array  # Whether all directions were probed, and none was doubtful.
    least_gain: Array  # A long step that gains no more than this is none.
    is_minimum: Array  # Whether it counts as one, if no step gets further.
    is_accurate: Array  # Whether no step is worth trying.

    def is_near(self) -> Array:
        """Whether the curvature still holds at the end of the step."""
        return self.is_whole & (self.distance <= 1)


class Probe(NamedTuple):
    """What a step s has shown, where y is the change in the gradient g."""

    rise: Array
    slope: Array  # s·g.
    bend: Array  # s·y.
    curvature: Array  # The part of that which earlier probes do not explain.
    alone: Array  # √(s·y), had only the probe's own parameter moved.
    stiffness: Array

    def is_smooth(self, site: Site, lost: Array, is_first: Array) -> Array:
        """Whether a parabola fits. A kink or a plateau rises more, and x⁴ less.

        Only a misfit that outlasts a retry is put down to terms that cancel.
        """
        misfit, size = self.rise - self.slope - self.bend / 2, abs(self.bend)
        squares = ROUNDING * jnp.sqrt(self.stiffness * (abs(site.value) + size))
        noise = site.noise(select(is_first, squares, self.stiffness)) + lost
        return (misfit <= ABOVE * size + noise) & (misfit >= -BELOW * size - noise)

    def is_clear(self, site: Site, is_first: Array) -> Array:
        """Whether the curvature is more than rounding can fake."""
        rounding = site.rounding(self.stiffness)
        least = select(is_first, rounding / ROUNDING, CLEAR * rounding) ** 2
        errors = self._error(site) + self._unseen(site) + self.bend - self.curvature
        return abs(self.curvature) > least + errors

    def is_flat(self, site: Site) -> Array:
        """Whether it shows no curvature, and was long enough to."""
        unseen = self._unseen(site)
        return (abs(self.bend) <= unseen) & (unseen > (CLEAR * self._noise(site)) ** 2)

    def hides_slope(self, site: Site) -> Array:
        """Whether it runs along a valley so narrow that rounding may hide its slope."""
        is_narrow = self.curvature < site.precision / site.reach * self.alone**2
        hidden = self._error(site) * divide(self._error(site), self.curvature)
        return is_narrow & (CLEAR * hidden > abs(site.value))

    def growth(self, site: Site) -> Array:
        """How much longer it must be, to be either clear or flat."""
        noise, error, size = self._noise(site), self._error(site), abs(self.bend)
        growth = jnp.maximum(
            jnp.clip(AIM * noise / jnp.sqrt(size + self._unseen(site)), 1, MAX_GROWTH),
            ROUNDING * error / (size + error / CLEAR),
        )
        return select(self.alone > noise, growth, MAX_GROWTH)

    def _error(self, site: Site) -> Array:
        """That of s·y. Each entry of y is rounded by itself, whatever the direction."""
        terms = CLEAR * jnp.sqrt(abs(site.value)) + jnp.sqrt(self.stiffness) / ROUNDING
        return site.precision * self.alone * terms

    def _noise(self, site: Site) -> Array:
        error = self._error(site) / CLEAR**3
        return jnp.sqrt(site.rounding(self.stiffness) ** 2 + error)

    def _unseen(self, site: Site) -> Array:
        """Less than this is no curvature, however long the probe."""
        return ROUNDING * site.precision * self.alone**2


class Dense(NamedTuple):
    """A probe for each parameter, by the Gram-Schmidt process in the Hessian's norm."""

    rows: Array  # A direction for each. Once probed, it has a curvature of 1.
    roots: Array  # √(s·y) of its probe, or 0 if that showed no curvature.
    removed: Array  # The curvature that conjugation has taken out of a row.
    is_pending: Array
    extents: Array  # How far a probe may move each parameter.
    units: Array  # 1 / √Hᵢᵢ, or 0.
    stiffness: Array
    current: Array  # The row on trial.
    step: Array  # Its probe.
    retries: Array
    share: Array  # Its parameter's term in the stiffness, by its probes so far.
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
        trial = count, zeros, count, jnp.sum(zeros), no
        return cls(*state, *trial, no, no, zeros)._next(site)

    def is_open(self) -> Array:
        return jnp.any(self.is_pending)

    def probe(self, site: Site) -> Vector:
        return vectors.unravel(self.step, site.x)

    def _next(self, site: Site) -> "Dense":
        """Turns to the weightiest parameter, so that the noise is known early."""
        grad = ravel(site.grad)
        weights = select(self.is_pending, abs(grad * ravel(site.x)), -1)
        index = jax.lax.argmax(weights, 0, jnp.int32)
        row = vectors.row(self.rows, index)
        is_row = jnp.arange(len(row), dtype=jnp.int32) == index
        inwards = jnp.sum(select(is_row, ravel(site.inwards), 0))
        sign = select(
            inwards == 0, select(dot(grad, row) > 0, -1, inwards + 1), inwards
        )
        step = row * divide(sign, vectors.largest(row / self.extents))
        no = jnp.zeros_like(self.was_rough)
        return self._replace(current=index, step=step, retries=0 * index, was_rough=no)

    def absorb(
        self, site: Site, s: Vector, y: Vector, rise: Array, lost: Array
    ) -> "Dense":
        """The state after a probe, over which the value changed by `rise` ± `lost`."""
        s, y = ravel(s), ravel(y)
        is_row = jnp.arange(len(s), dtype=jnp.int32) == self.current
        slope, bend, overlaps = dot(ravel(site.grad), s), dot(s, y), dots(self.rows, y)

        # What the earlier probes explain is an error of the conjugation.
        errors = select(self.roots > 0, overlaps, 0)
        straight, curvature = s - combine(errors, self.rows), bend - dot(errors, errors)
        moved, place, extent, removed = (
            jnp.sum(select(is_row, abs(v), 0))
            for v in (s, ravel(site.x), self.extents, self.removed)
        )
        alone = jnp.sqrt(removed * (moved / extent) ** 2 + abs(curvature))
        # A long retry must not raise the noise by which it is judged.
        share, is_first = (alone * divide(place, moved)) ** 2, self.retries == 0
        share = select(is_first | ~(self.share < share), share, self.share)
        probe = Probe(rise, slope, bend, curvature, alone, self.stiffness + share)
        probe, share = together((probe, share))
        rise, slope, bend, curvature, alone, stiffness = probe

        is_rough, is_clear, is_flat, hides_slope, is_lower, growth = together(
            (
                ~probe.is_smooth(site, lost, is_first),
                probe.is_clear(site, is_first),
                probe.is_flat(site),
                probe.hides_slope(site),
                rise < -site.noise(stiffness),
                probe.growth(site),
            )
        )
        is_clear, is_flat = is_clear & ~is_rough, is_flat & ~is_rough
        is_convex, is_concave = is_clear & (curvature > 0), is_clear & (curvature < 0)
        # A long retry may leave the objective's domain, which proves nothing.
        counts = jnp.isfinite(rise + bend) | is_first
        retried = self._replace(
            step=select(is_rough, SHRINK * self.step, growth * straight),
            retries=self.retries + 1,
            share=share,
            was_rough=self.was_rough | is_rough & counts,
        )

        root = jnp.sqrt(abs(curvature))
        unit = select(is_rough, 0, divide(straight, select(is_convex, root, alone)))
        shares = select(self.is_pending & ~is_row & is_convex, overlaps / root, 0)
        rows = self.rows - shares[:, None] * unit[None, :]
        falls = ~is_convex & is_lower
        is_odd = is_concave | falls | retried.was_rough | (alone == 0) & (slope != 0)
        onwards = jnp.maximum(ESCAPE, abs(divide(slope, curvature)))
        leap = select(is_concave, onwards * s, select(falls & ~is_first, s, 0))
        is_found = is_row & is_convex
        done = self._replace(
            rows=select(is_row[:, None], unit[None, :], rows),
            roots=select(is_found, root, self.roots),
            removed=self.removed + shares**2,
            is_pending=self.is_pending & ~is_row,
            extents=select(is_found, jnp.maximum(extent, moved), self.extents),
            units=select(is_row & ~is_rough, divide(moved, alone), self.units),
            stiffness=select(is_rough, self.stiffness, stiffness),
            is_doubtful=self.is_doubtful | ~is_convex & is_odd,
            has_flat=self.has_flat | ~is_convex | hides_slope,
            escape=self.escape + leap,
        )
        is_done = is_clear | is_flat | falls | (self.retries == RETRIES)
        return select(is_done, done._next(site), retried)

    def finding(self, site: Site, gtol: Array) -> Finding:
        is_convex, slopes = self.roots > 0, dots(self.rows, ravel(site.grad))
        newton = select(is_convex, -slopes, 0)
        gain, is_small = dot(newton, newton) / 2, _is_small(site, gtol)
        size, rounding = abs(site.value), site.rounding(self.stiffness)
        is_near = abs(slopes) <= select(
            is_convex,
            NEAR * self.roots + rounding,
            site.rounding(0 * gain) + jnp.sqrt(gain) / ROUNDING,
        )
        # Rounding hides the slope of a valley as it does its curvature. So a flat row
        # counts as free only if the gradient is small, and if the parameters have not
        # run off to where they cancel, unless the fit is exact.
        cancels = (site.precision**0.7 * self.stiffness > size) & (size > rounding**2)
        is_sure = ~self.is_doubtful & (is_small & ~cancels | ~self.has_flat)
        distance = vectors.largest(divide(newton, self.roots))
        is_spent = gain <= 2 * site.negligible(self.stiffness)
        is_spent |= distance <= site.reach

        # A `gtol` that is well above the gradient's rounding is still worth meeting.
        blur = site.precision * divide(divide(ravel(site.x), self.units), self.units)
        is_met = is_small | (gtol.astype(gain.dtype) < CLEAR * vectors.largest(blur))
        is_lost = gain <= site.precision * size + (rounding / ROUNDING) ** 2
        return Finding(
            step=vectors.unravel(combine(newton, self.rows) + self.escape, site.x),
            gain=gain,
            distance=distance * site.reach**0.5 / VALID,
            is_whole=~self.is_doubtful,
            least_gain=jnp.zeros_like(gain),
            is_minimum=is_spent & jnp.all(is_near) & is_sure,
            is_accurate=is_met & is_lost & ~self.has_flat,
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
    num_probes: Array

    @classmethod
    def start(cls, site: Site, free: Vector) -> "Krylov":
        count, zero = jnp.zeros((), jnp.int32), jnp.zeros_like(site.value)
        signs = vectors.random_signs(site.x, count)
        signs = jax.tree.map(lambda a, b: select(a == 0, b, a), site.inwards, signs)
        direction = vectors.masked(vectors.multiply(signs, site.extents()), free)
        zeros = vectors.zeros_like(site.x)
        return cls(direction, zeros, site.grad, zero, zero != zero, count)

    def is_open(self) -> Array:
        return self.num_probes < NUM_KRYLOV

    def probe(self, site: Site) -> Vector:
        return self.direction

    def absorb(
        self, site: Site, s: Vector, y: Vector, rise: Array, lost: Array
    ) -> "Krylov":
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
        return Krylov(
            direction=jax.tree.map(lambda d: divide(d, size), direction),
            step=vectors.add(self.step, step),
            residual=residual,
            stiffness=select(is_first & is_convex, stiffness, self.stiffness),
            is_concave=is_concave,
            num_probes=select(is_convex & (size > 0), self.num_probes + 1, NUM_KRYLOV),
        )

    def finding(self, site: Site, gtol: Array) -> Finding:
        gain = -dot(self.step, vectors.add(site.grad, self.residual)) / 2
        negligible = site.negligible(ROUNDING**2 * self.stiffness)
        return Finding(
            step=self.step,
            gain=gain,
            distance=jnp.zeros_like(gain),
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
    return Dense if isinstance(size, int) and size <= vectors.FEW else Krylov
