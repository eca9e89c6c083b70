"""A probe for each of a few parameters.

Differences along the axes would lose a flat direction in the errors of the steep ones.
A conjugate probe runs along it, and can be lengthened.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import vectors
from jaxls._core.fusion import together
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector, combine, dot, dots, ravel
from jaxls._linalg.probes.reading import CLEAR, Probe, Reading, Record
from jaxls._linalg.probes.site import ESCAPE, ROUNDING, Finding, Site

RETRIES = 4
NEAR = 0.02  # At a minimum, Newton's step is within this share of each probe.
STILL = 5e-3  # Within this share it is none, whatever it promises.
VALID = 1.7  # The curvature holds within this times √reach of each parameter,
WITHIN = 0.25  # or within this share of a probe that is longer,
STRAIN = 0.2  # while the gradient's fall can change it by no more than this share.
FAINT = 0.7  # Below eps to this power times its terms, a value can hide a slope.
FARTHEST = 1e3  # The longest way off a saddle, in probes. Retreats must undo it.
LEAK = 4.0  # The error of a conjugate direction, in reaches.


class Dense(NamedTuple):
    """A probe for each parameter, by the Gram-Schmidt process in the Hessian's norm."""

    rows: Array  # A direction for each. Once probed, it has a curvature of 1.
    roots: Array  # √(s·y) of its probe, or 0 if that showed no curvature.
    removed: Array  # The curvature that conjugation has taken out of a row.
    is_pending: Array
    is_woken: Array  # Flags for those that got a slope from a probe which had none.
    extents: Array  # How far a probe may move each parameter.
    units: Array  # 1 / √Hᵢᵢ, or 0.
    stiffness: Array
    current: Array  # The row on trial.
    step: Array  # Its probe.
    share: Array  # Its parameter's term in the stiffness, by its probes so far.
    record: Record
    is_doubtful: Array  # Whether a row was neither convex nor flat.
    has_flat: Array
    least: Array  # The share of the stiffness that flat rows ask of the value.
    escape: Array

    @classmethod
    def start(cls, site: Site, free: Vector) -> "Dense":
        extents, no = ravel(site.extents()), site.value != site.value
        zeros, count = jnp.zeros_like(extents), jnp.zeros((), jnp.int32)
        zero = jnp.sum(zeros)
        rows = jnp.eye(len(zeros), dtype=zeros.dtype) * extents[None, :]
        state = (rows, zeros, zeros, ravel(free), zeros > 0, extents, zeros, zero)
        trial = count, zeros, zero, Record(count, no, no, zero, zero, zero, zero)
        return cls(*state, *trial, no, no, zero, zeros)._next(site)

    @property
    def noise(self) -> Array:
        """In the value, as the probes have met it."""
        return self.record.noise

    def is_open(self) -> Array:
        return jnp.any(self.is_pending)

    def probe(self, site: Site) -> Vector:
        return vectors.unravel(self.step, site.x)

    def _next(self, site: Site) -> "Dense":
        """Turns to the weightiest parameter, so that the noise is known early."""
        grad = ravel(site.grad)
        weights = select(self.is_pending, abs(grad * ravel(site.x)), -1)
        self = self._replace(current=jax.lax.argmax(weights, 0, jnp.int32))
        row = vectors.row(self.rows, self.current)
        inwards = jnp.sum(select(self._is_row(), ravel(site.inwards), 0))
        sign = select(
            inwards == 0, select(dot(grad, row) > 0, -1, inwards + 1), inwards
        )
        step = row * divide(sign, vectors.largest(row / self.extents))
        record = jax.tree.map(jnp.zeros_like, self.record)._replace(noise=self.noise)
        return self._replace(step=step, record=record)

    def _own(self, entries: Array) -> Array:
        """The size of the entry for the parameter on trial."""
        return jnp.sum(select(self._is_row(), abs(entries), 0))

    def _is_row(self) -> Array:
        return jnp.arange(len(self.step), dtype=jnp.int32) == self.current

    def absorb(self, site: Site, s: Vector, y: Vector, rise: Array) -> "Dense":
        """The state after a probe, over which the value changed by `rise`."""
        is_mute = vectors.largest(site.sloped(s, y)) == 0
        s, y, grad = map(ravel, (s, y, site.grad))
        is_first = self.record.tries == 0
        is_mutual = is_first & jnp.any(self._is_row() & self.is_woken)
        escape = self.escape + select(is_mutual, self._off_saddle(grad, s, y), 0)
        self = self._replace(is_woken=self.is_woken | is_mute & (y != 0), escape=escape)
        # If only the value depends on a parameter, it is frozen. But one that has moved
        # had a slope, which has underflowed.
        has_moved = jnp.any(self._is_row() & ~ravel(site.unmoved))
        noise = select(has_moved, site.noise(self.stiffness), 0)
        is_frozen = is_mute & is_first & ~(abs(rise) <= noise)
        self = self._replace(is_doubtful=self.is_doubtful | is_frozen & has_moved)
        pull = y
        y, rise = select(is_mute, (0, 0), (y, rise))

        # What the earlier probes explain is an error of the conjugation.
        overlaps, bend, moved = dots(self.rows, y), dot(s, y), self._own(s)
        errors = select(self.roots > 0, overlaps, 0)
        straight, curvature = s - combine(errors, self.rows), bend - dot(errors, errors)
        removed = self._own(self.removed) * (moved / self._own(self.extents)) ** 2
        alone = jnp.sqrt(removed + abs(curvature))
        # A long retry must not raise the noise by which it is judged.
        share = (alone * divide(self._own(ravel(site.x)), moved)) ** 2
        share = select(is_first | ~(self.share < share), share, self.share)
        sizes = bend, curvature, moved, alone, self.stiffness + share
        probe, share = together((Probe(rise, dot(grad, s), *sizes), share))
        seen = probe.read(site, self.record, vectors.largest(self.step / self.extents))

        is_level = ~seen.is_convex & (alone > 0) & site.is_level(rise, 0 * share)
        self = self._off_bound(site, s, select(is_level, pull, 0))

        # A retry must not magnify rounding, nor run into the same bound.
        is_aslant = vectors.largest(errors) > site.rounding(probe.stiffness) / ROUNDING
        is_cut = ~seen.is_rough & (probe.moved < self._own(self.step) / 2)
        step = select(is_aslant & ~seen.is_rough & ~is_cut, straight, self.step)
        step *= select(is_cut, -seen.factor, seen.factor)
        retried = self._replace(step=step, share=share, record=seen.record)

        done = self._conjugated(probe, seen, s, straight, overlaps)
        done = done._closed(site, probe, seen, s, is_frozen)
        is_done = seen.is_final | is_frozen | (seen.record.tries > RETRIES)
        return select(is_done, done._next(site), retried)

    def _conjugated(
        self, probe: Probe, seen: Reading, s: Array, straight: Array, overlaps: Array
    ) -> "Dense":
        """With the probe as its row, and the pending rows conjugate to that."""
        is_row, root = self._is_row(), jnp.sqrt(abs(probe.curvature))
        unit = divide(*select(seen.is_convex, (straight, root), (s, probe.alone)))
        unit = select(seen.is_rough, 0, unit)
        shares = select(self.is_pending & ~is_row & seen.is_convex, overlaps / root, 0)
        rows = self.rows - shares[:, None] * unit[None, :]
        is_found = is_row & seen.is_convex
        return self._replace(
            rows=select(is_row[:, None], unit[None, :], rows),
            roots=select(is_found, root, self.roots),
            removed=self.removed + shares**2,
            extents=jnp.maximum(self.extents, select(is_found, probe.moved, 0)),
        )

    def _closed(
        self, site: Site, probe: Probe, seen: Reading, s: Array, is_frozen: Array
    ) -> "Dense":
        """With what the last probe of a row means for the verdict."""
        onwards = jnp.clip(abs(divide(probe.slope, probe.curvature)), ESCAPE, FARTHEST)
        leap = select(seen.is_concave, onwards * s, select(seen.leads_down, s, 0))
        is_flat = ~seen.is_convex & ~is_frozen
        faint = jnp.full_like(probe.alone, site.precision**FAINT)
        least = select(seen.is_free, faint**2, faint)
        # A rough probe says little of the curvature, but a slighter one has bounded it.
        slighter = self._own(ravel(site.x)), jnp.sqrt(self.share)
        size = select(seen.is_rough, slighter, (probe.moved, probe.alone))
        return self._replace(
            record=seen.record,
            is_pending=self.is_pending & ~self._is_row(),
            units=select(self._is_row(), divide(*size), self.units),
            stiffness=select(seen.is_rough, self.stiffness, probe.stiffness),
            is_doubtful=self.is_doubtful | ~seen.is_convex & seen.is_odd,
            has_flat=self.has_flat | is_flat | seen.is_steeper,
            least=jnp.maximum(
                self.least, select(is_flat & (probe.alone > 0), least, 0)
            ),
            escape=self.escape + leap,
        )

    def _off_saddle(self, grad: Array, s: Array, y: Array) -> Array:
        """A step downhill, if two parameters with no effect give each other a slope.

        So it is for a product of two that are both 0, unless one of them is frozen.
        """
        wakes = ~self.is_pending & (self.units == 0) & (grad == 0)
        aside = select(wakes, -jnp.sign(y) * self.extents, 0)
        pull = -dot(aside, y)
        share = pull / jnp.maximum(pull, dot(s, y))
        return select(pull > 0, ESCAPE * (share * s + aside), 0)

    def _off_bound(self, site: Site, s: Array, y: Array) -> "Dense":
        """With a way down from a level probe, if that pulls a parameter off its bound.

        So it is for a decay whose amplitude and rate are both 0, beside a constant.
        """
        inwards = ravel(site.inwards)
        wakes = (ravel(site.grad) == 0) & (inwards * y < 0) & ~self._is_row()
        aside = select(wakes, divide(-site.reach * abs(site.value), y), 0)
        return self._replace(escape=select(jnp.any(wakes), s + aside, self.escape))

    def effects(self, site: Site, step: Vector) -> Vector:
        """Hᵢᵢ·dᵢ² for each entry of a step; infinite if a probe has gone as far."""
        sizes = abs(ravel(step))
        effects = select(sizes > self.extents, divide(sizes, self.units) ** 2, jnp.inf)
        return vectors.unravel(effects, site.x)

    def unseen(self, site: Site) -> Array:
        """With less effect than this, a parameter may be on a plateau."""
        return site.negligible(self.stiffness)

    def finding(self, site: Site, gtol: Array) -> Finding:
        is_convex, slopes = self.roots > 0, dots(self.rows, ravel(site.grad))
        newton = select(is_convex, -slopes, 0)
        gain, is_small = dot(newton, newton) / 2, site.meets(gtol)
        size, rounding = abs(site.value), site.rounding(self.stiffness)
        is_near = abs(slopes) <= select(
            is_convex,
            NEAR * self.roots + rounding,
            site.rounding(0 * gain) + LEAK * site.reach * jnp.sqrt(gain),
        )
        # Rounding hides the slope of a valley as it does its curvature. So a flat row
        # passes only if the gradient is small, and the value either exact or well above
        # the rounding of its terms; the more so if the row may lack only digits.
        cancels = (size < self.least * self.stiffness) & (size > rounding**2)
        is_sure = is_small & ~cancels | ~self.has_flat
        is_spent = gain <= 2 * site.negligible(self.stiffness) + self.noise
        is_spent |= vectors.largest(divide(newton, self.roots)) <= max(
            site.reach, STILL
        )
        is_stationary = is_spent & jnp.all(is_near) & ~self.is_doubtful

        # A `gtol` that is well above the gradient's rounding is still worth meeting.
        blur = site.precision * divide(divide(ravel(site.x), self.units), self.units)
        is_met = is_small | (gtol.astype(gain.dtype) < CLEAR * vectors.largest(blur))
        is_lost = gain <= site.precision * size + (rounding / ROUNDING) ** 2
        return Finding(
            step=vectors.unravel(combine(newton, self.rows) + self.escape, site.x),
            gain=gain,
            distance=self._distance(site, newton, gain),
            is_whole=~self.is_doubtful,
            least_gain=jnp.zeros_like(gain),
            is_stationary=is_stationary,
            is_minimum=is_stationary & is_sure,
            is_accurate=is_met & is_lost & ~self.has_flat,
        )

    def _distance(self, site: Site, newton: Array, gain: Array) -> Array:
        """The length of Newton's step, where the curvature holds up to 1."""
        valid = VALID * site.reach**0.5
        spans = valid * divide(abs(ravel(site.x)), self.extents)
        length = divide(newton, self.roots * jnp.maximum(spans, WITHIN))
        # On a wall of a valley, the curvature along it is mostly the slope of that wall
        # times the valley's bend. It is gone on the floor, however near that is.
        is_high = gain > CLEAR**2 * site.negligible(self.stiffness)
        wall = jnp.sqrt(select(is_high, gain, 0)) * divide(self.extents, self.units)
        strain = divide(valid * wall, STRAIN * jnp.maximum(spans, 1) * self.roots**2)
        leap = self.escape / self.extents
        return vectors.largest((length, leap)) + vectors.largest(strain)
