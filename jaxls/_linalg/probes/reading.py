"""Reads one probe: is the objective smooth along it, and is its curvature clear?"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxls._core.fusion import together
from jaxls._core.scalars import divide, select
from jaxls._linalg.probes.site import ROUNDING, Site

CLEAR, AIM = 10.0, 100.0  # The least ratio of signal to noise, and that of a retry.
MAX_GROWTH = 12.0  # The retry of a first probe is at most so many times its parameter.
CONFIRM, SHRINK = 4.0, 1 / 30  # After a rough probe: the first, and any other.
AGREE = 0.1  # By this share two probes of a parabola may differ in their curvature.
MISFIT = 0.05  # By this share of s·y a value may miss its parabola.
STEEPER = 0.3  # And by this much more it may lie below, as a power up to x⁶ does.
WALL = 0.05  # A probe with this share of its own parameter's curvature is in no valley.
HIDDEN = 4.0  # A short probe with so many times a chord's quartic has curvature too.
FAR = 1e-3  # A minimum that is this share of a parameter away is elsewhere.


class Record(NamedTuple):
    """What the probes along one direction have shown so far."""

    tries: Array
    was_rough: Array  # Whether one fitted no power.
    descends: Array  # Whether one led downhill.
    too_long: Array  # The length of a retry that was rough, or 0. The next stay short.
    moved: Array  # How far the last one moved its parameter.
    curvature: Array  # What it showed.
    noise: Array  # In the value. It is kept from one direction to the next.


class Reading(NamedTuple):
    """What one more probe shows."""

    record: Record
    is_rough: Array
    is_convex: Array
    is_concave: Array
    is_final: Array  # Whether it needs no retry.
    is_free: Array  # Whether it is flat by more than a lack of digits.
    is_odd: Array  # Whether the direction is in doubt, unless it is convex.
    leads_down: Array  # Whether it is worth taking as a step.
    is_steeper: Array  # Whether it took a retry to curve, and then as no parabola does.
    factor: Array  # Of its retry.


class Probe(NamedTuple):
    """What a step s has shown, where y is the change in the gradient g."""

    rise: Array
    slope: Array  # s·g.
    bend: Array  # s·y.
    curvature: Array  # The part of that which earlier probes do not explain.
    moved: Array  # The size of its entry for its own parameter.
    alone: Array  # √(s·y), had only that one moved.
    stiffness: Array

    def read(self, site: Site, old: Record, length: Array) -> Reading:
        """`length` is the probe's, in first probes."""
        is_first, ratio = old.tries == 0, divide(self.moved, old.moved)
        is_trusted, most = ~is_first & ~old.descends, site.noise(self.stiffness)
        # Values may be too noisy to vouch for a parabola. Two probes that agree can.
        shown = self.curvature - self._unseen(site)
        repeats = abs(shown - old.curvature * ratio**2) < AGREE * abs(shown)
        agrees = repeats & ((ratio < 1 / 2) | (ratio > 2))
        agrees &= ratio * self._error(site) < abs(shown)  # Or it is by chance.
        noise = jnp.maximum(old.noise, select(agrees, CLEAR * abs(self.misfit), 0))
        # Nor need a retry's value fit, if it is next to nothing beside its terms.
        is_excused = is_trusted & (abs(site.value) < CLEAR * self.bend)
        is_clear = self._is_clear(site, is_first, repeats)
        shape, is_chord, is_clear, is_flat, is_lower, descends = together(
            (
                self._fits(site, noise + select(is_excused, most, 0)),
                ~is_first & self._is_chord(site, is_clear),
                is_clear,
                self._is_flat(site),
                self.rise < -most - noise,
                self._descends(site, length),
            )
        )
        # A probe overstates a power's curvature. That takes a retry to bear it out.
        is_parabola, is_power = shape
        is_rough = ~select(is_trusted & ~old.was_rough, is_power, is_parabola)
        # A chord of a valley that curves shows only its walls, and far up them nothing.
        is_high = self.bend + abs(self.curvature) > WALL * self.alone**2
        is_rough = select(is_chord, is_high, is_rough)
        is_convex = is_clear & ~is_chord & ~is_rough & (self.curvature > 0)
        is_concave = is_clear & ~is_chord & ~is_rough & (self.curvature < 0)
        # The value may be clearly lower, with no minimum in sight.
        falls = ~is_convex & is_lower & ~is_first

        # A long retry may leave the objective's domain, which proves nothing.
        counts = jnp.isfinite(self.rise + self.bend) | is_first
        was_rough = old.was_rough & ~is_chord | ~is_power & counts
        flags = was_rough, old.descends | descends
        is_odd = is_concave | falls | flags[0] | flags[1] | is_rough & counts
        too_long = select(is_rough & (length > 2), length, old.too_long)
        halfway = select(too_long > 0, jnp.sqrt(too_long / length), jnp.inf)
        shrink = select(is_first, CONFIRM, jnp.full_like(ratio, SHRINK))
        # Where a valley's floor has no curvature at all, its chords grow as a quartic.
        is_level = old.curvature * ratio**4 < HIDDEN * self.bend
        is_free = select(is_chord, is_level, is_flat & self._is_singular(site))
        return Reading(
            record=Record(old.tries + 1, *flags, too_long, self.moved, shown, noise),
            is_rough=is_rough,
            is_convex=is_convex,
            is_concave=is_concave,
            is_final=is_convex | is_concave | falls | (is_flat | is_chord) & ~is_rough,
            is_free=is_free & ~is_rough,
            is_odd=is_odd | (self.alone == 0) & (self.slope != 0),
            leads_down=falls | descends & ~is_convex & ~is_first,
            is_steeper=~is_first & ~is_parabola,
            factor=select(is_rough, shrink, jnp.minimum(self._growth(site), halfway)),
        )

    @property
    def misfit(self) -> Array:
        """How far the value lies above the parabola of the slopes."""
        return self.rise - self.slope - self.bend / 2

    def _descends(self, site: Site, length: Array) -> Array:
        """Whether values and slopes agree that it leads downhill, and a good way."""
        noise = self._squares_noise(site) + site.rounding(self.stiffness) ** 2
        is_far = -self.slope * length * site.reach > FAR * self.bend
        return is_far & (jnp.maximum(self.rise, self.slope) < -noise)

    def _fits(self, site: Site, noise: Array | float = 0.0) -> tuple[Array, Array]:
        """Whether a parabola fits, and whether that or a power such as x⁴ does.

        A kink or a plateau rises more, and a pole less. A value that does not change is
        too coarse to tell. `noise` is allowed beyond that of a sum of squares.
        """
        misfit, size = select(self.rise == 0, 0, self.misfit), abs(self.bend)
        most = MISFIT * size + self._squares_noise(site) + noise
        is_power = (misfit <= most) & (misfit >= -most - STEEPER * size)
        return is_power & (misfit >= -most), is_power

    def _is_chord(self, site: Site, is_clear: Array) -> Array:
        """Whether it rises as a power, and along directions that are known to be steep.

        A retry is conjugate to those, so its valley has curved away from it. Noise may
        hide the power. It is then assumed, if the curvature would otherwise count.
        """
        is_parabola, is_power = self._fits(site)
        least = self._squares_noise(site) - MISFIT * abs(self.bend)
        is_parabola &= ~is_clear | (self.misfit > least)
        is_aslant = self.bend - self.curvature > abs(self.bend) / CLEAR
        return is_aslant & is_power & ~is_parabola

    def _is_clear(self, site: Site, is_first: Array, repeats: Array) -> Array:
        """Whether the curvature is more than rounding can fake."""
        rounding = site.rounding(self.stiffness)
        least = select(is_first, rounding / ROUNDING, CLEAR * rounding) ** 2
        aslant = select(repeats, 0, self.bend - self.curvature)
        errors = self._error(site) + self._unseen(site) + aslant
        return abs(self.curvature) > least + errors

    def _is_flat(self, site: Site) -> Array:
        """Whether it shows no curvature, and was long enough to."""
        unseen = self._unseen(site)
        return (abs(self.bend) <= unseen) & (unseen > (CLEAR * self._noise(site)) ** 2)

    def _is_singular(self, site: Site) -> Array:
        """Whether the rounding of the parameters alone can make up its curvature."""
        return abs(self.curvature) <= site.rounding(self.stiffness) ** 2

    def _growth(self, site: Site) -> Array:
        """How much longer it must be, to be either clear or flat."""
        noise, error, size = self._noise(site), self._error(site), abs(self.bend)
        most = MAX_GROWTH / site.reach
        growth = jnp.maximum(
            jnp.clip(AIM * noise / jnp.sqrt(size + self._unseen(site)), 1, most),
            ROUNDING * error / (size + error / CLEAR),
        )
        # Earlier probes may have shown how far below the noise it is.
        unheard = jnp.clip(divide(noise, self.alone), most, most**2)
        return select(self.alone > noise, growth, unheard)

    def _squares_noise(self, site: Site) -> Array:
        """That of the value, if it is a sum of squares."""
        size = abs(site.value) + abs(self.bend)
        return site.noise(ROUNDING * jnp.sqrt(self.stiffness) * jnp.sqrt(size))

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
