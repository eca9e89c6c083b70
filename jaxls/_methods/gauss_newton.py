"""Levenberg-Marquardt's two models: from the Jacobian's factor, or its products."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import batching, vectors
from jaxls._core.scalars import divide, select
from jaxls._core.vectors import Vector, dot, ravel
from jaxls._linalg import damped, small, trust_region
from jaxls._linalg.damped import times
from jaxls._methods.base import Iterate
from jaxls._methods.inexact import MAX_FORCING
from jaxls._methods.marquardt import Marquardt, Memory, Proposal

NULL = 16.0  # A column within so many eps of the span of the others is redundant.
COLLAPSE = 0.01  # A step may not leave a parameter less than this share of its effect.
WEAK, LINEAR = 0.1, 0.99  # The size that starts a sweep, and the ratio that it accepts.
NUDGE = 0.01  # How far a parameter is tried off its bound, in lengths of the residuals.
SLOW, MISFIT = 0.2, 1.33  # The gain, and the error in curvature, of a large residual.
LARGE = 30.0  # Below this size, residuals are large beside the parameters' effect.


class DenseModel(NamedTuple):
    scales: Array  # The largest norm that each column has had.
    secant: Array  # A root of the Hessian, as the steps have shown it.
    uses_secant: Array
    turn: Array  # The parameter that a sweep tries; −1 at first, and past them after.
    is_nudge: Array
    nudged_at: Array  # The value at the last nudge.


class Dense(Marquardt):
    """With four remedies for where the model of Gauss and Newton misleads.

    Weak starts. If the parameters explain little of the residuals, all of them would
    grow to make up for it. So each is first tried alone, and moves if it is linear.

    Plateaus. A step is refused if it carries a parameter to where it has no effect.

    Saddles on a bound. A parameter that rests there with no slope is nudged inside.

    Large residuals. Where the steps show another curvature, BFGS corrects the model
    (Fletcher and Xu, IMA Journal of Numerical Analysis 7, 1987).
    """

    def _init_model(self, x: Vector) -> DenseModel:
        zeros = jnp.zeros(vectors.size(x), vectors.dtype(x))
        no, turn = jnp.zeros((), bool), jnp.full((), -1, jnp.int32)
        secant, never = zeros[:, None] * zeros[None, :], vectors.zero(x) + jnp.inf
        return DenseModel(zeros, secant, no, turn, no, never)

    def _propose(self, memory: Memory, iterate: Iterate) -> tuple[Proposal, Memory]:
        """It works in units in which the residuals and each column have length 1."""
        old, norms = memory.model, iterate.factor.norms
        reach = jnp.sqrt(2 * iterate.value).astype(norms.dtype)
        reach = select(reach > 0, reach, 1)
        scales = jnp.maximum(old.scales, norms)
        scales = select(norms > 0, jnp.minimum(scales, norms / self._eps), scales)
        units = select(norms > 0, norms, select(scales > 0, scales, 1))
        new = old._replace(scales=scales)
        model, is_full, has_gap = self._model(new, iterate, units, reach)
        model, new = self._nudged(model, new, iterate, norms)

        x = ravel(iterate.x) * (norms / reach)
        size, start = jnp.sqrt(dot(x, x)), vectors.norm(model.weights * x)
        radius = select(memory.radius > 0, memory.radius / reach, start)
        radius = select(radius > 0, radius, jnp.inf)
        found = damped.solve(model, select(new.is_nudge, jnp.inf, radius))

        is_few = len(x) <= vectors.FEW
        sweeps = is_few & (size > 0) & (size < WEAK) & (found.gain > WEAK)
        turn = select(old.turn < 0, select(sweeps, 0, 0 * old.turn + len(x)), old.turn)
        alone = select(jnp.arange(len(x), dtype=turn.dtype) == turn, -model.grad, 0)
        alone = alone if model.room is None else jnp.clip(alone, *model.room)
        step = select(turn < len(x), alone, found.step)

        image = times(model.root, x)
        is_exact = NULL * self._eps * jnp.sqrt(dot(image, image)) >= 1
        is_sure = is_full & ~old.uses_secant if is_few else is_full | has_gap
        proposal = Proposal(
            step=vectors.unravel(step * (reach / units), iterate.x),
            length=reach * vectors.norm(model.weights * step),
            promise=reach**2 * model.decrease(step),
            gain=select(new.is_nudge, 1, found.gain),
            size=size,
            is_tight=jnp.all(abs(found.newton) <= self._eps**0.5 * abs(x)) | has_gap,
            is_sure=is_sure | is_exact,
            is_redundant=has_gap,
            is_plain=is_sure & (found.damping == 0) | new.is_nudge | (not is_few),
        )
        new = new._replace(turn=turn)
        return proposal, memory._replace(model=new, radius=radius * reach)

    def _model(
        self, old: DenseModel, iterate: Iterate, units: Array, reach: Array
    ) -> tuple[damped.Model, Array, Array]:
        """The model; whether its rank is full; and if not, whether that rank is clear.

        Columns that are nearly redundant, by degrees, may hide a slope in rounding.
        """
        grad, free = ravel(iterate.grad) / units / reach, jnp.ones_like(units, bool)
        room, counts = None, free
        if iterate.room is not None:
            # A little beyond the bounds, so that rounding cannot stop a step short.
            wider = (1 + NULL * self._eps) * units / reach
            room = ravel(iterate.room[0]) * wider, ravel(iterate.room[1]) * wider
            free = ravel(iterate.free)
            counts = free | (grad == 0) & (room[0] < room[1])
        pivots = select(counts, abs(small.diagonal(iterate.factor.root)) / units, 1)
        is_full = jnp.all(pivots > self._eps**0.75)
        is_clear = (pivots <= NULL * self._eps) | (pivots > self._eps ** (1 / 3))
        has_gap = ~is_full & jnp.all(is_clear)
        model = damped.Model(
            root=select(old.uses_secant, old.secant, iterate.factor.root)
            / units[None, :],
            grad=grad,
            ridge=select(has_gap, self._eps**0.4, jnp.full_like(reach, self._eps)),
            is_plain=is_full & jnp.all(free) & ~old.uses_secant,
            weights=jnp.maximum(old.scales / units, 1),
            free=free,
            held=jnp.zeros_like(grad),
            room=room,
        )
        return model, is_full, has_gap

    def _nudged(
        self, model: damped.Model, old: DenseModel, iterate: Iterate, norms: Array
    ) -> tuple[damped.Model, DenseModel]:
        """Once all slopes are slight, sets those that rest on a bound just off it."""
        if model.room is None:
            return model, old
        is_slight, value = abs(model.grad) <= self._eps**0.375, iterate.value
        inwards = jnp.clip(jnp.where(model.room[0] == 0, NUDGE, -NUDGE), *model.room)
        held = select(
            is_slight & ~model.free & (norms > 0), inwards.astype(norms.dtype), 0
        )
        is_due = jnp.any(held != 0) & jnp.all(is_slight | ~model.free)
        is_due &= value.astype(norms.dtype) < (1 - COLLAPSE) * old.nudged_at
        nudged_at = select(is_due, value.astype(norms.dtype), old.nudged_at)
        new = old._replace(is_nudge=is_due, nudged_at=nudged_at)
        return model._replace(held=select(is_due, held, 0)), new

    def _ratio(self, memory: Memory, old: Iterate, new: Iterate) -> Array:
        before, after = old.factor.norms, new.factor.norms
        fall = jnp.sqrt(divide(new.value, old.value)).astype(before.dtype)
        x, s = ravel(old.x), ravel(new.x) - ravel(old.x)
        is_lost = (after < COLLAPSE * fall * before) & (abs(s) > abs(x) / 2)
        if new.room is not None:  # An amplitude of 0 leaves its shape with no effect.
            lands = (s != 0) & ((ravel(new.room[0]) == 0) | (ravel(new.room[1]) == 0))
            is_lost &= ~jnp.any(lands & ~is_lost)
        is_void = jnp.any(is_lost | ~jnp.isfinite(after))
        return select(is_void, 0, super()._ratio(memory, old, new))

    def _judge(
        self, memory: Memory, old: Iterate, new: Iterate
    ) -> tuple[Array, Array, Memory]:
        model = memory.model
        is_accepted, retries, judged = super()._judge(memory, old, new)
        crawls = (memory.last.size < LARGE) & (new.value > (1 - SLOW) * old.value)
        model = batching.where_any(
            is_accepted & (crawls | (memory.last.gain < SLOW)),
            lambda _: self._corrected(memory, old, new),
            model._replace(uses_secant=model.uses_secant & retries),
        )
        usual = is_accepted, retries, judged._replace(model=model)

        # A sweep or a nudge is no step of the region, and leaves it to start afresh.
        is_lower = new.value < (1 - self._eps**0.5) * old.value
        is_lower &= vectors.all_finite(new.grad, like=new.value)
        moves = select(model.is_nudge, is_lower, self._ratio(memory, old, new) > LINEAR)
        apart = memory._replace(
            model=memory.model._replace(turn=model.turn + 1),
            radius=jnp.zeros_like(memory.radius),
        )
        is_apart = (model.turn < len(model.scales)) | model.is_nudge
        return select(is_apart & memory.is_own, (moves, ~moves, apart), usual)

    def _corrected(self, memory: Memory, old: Iterate, new: Iterate) -> DenseModel:
        """The model after a step, which may have shown the residuals' own curvature."""
        model = memory.model
        s, y = ravel(new.x) - ravel(old.x), ravel(new.grad) - ravel(old.grad)
        image, bend = times(new.factor.root, s), dot(s, y)
        ratio = divide(dot(image, image), bend)
        root = select(model.uses_secant, model.secant, old.factor.root)
        u = times(root, s)
        u = u / vectors.norm(u)
        root += u[:, None] * (y / jnp.sqrt(bend) - times(root.T, u))[None, :]
        is_off = (ratio > 0) & ((ratio > MISFIT) | (ratio < 1 / MISFIT))
        # In a valley that bends, a step to the radius misfits a little in any case.
        is_off &= (memory.last.length < memory.radius) | (ratio < 1 / 2)
        corrected = model._replace(
            secant=root, uses_secant=is_off & jnp.all(jnp.isfinite(root))
        )
        noise = self._rounding(memory.last) * old.value.astype(bend.dtype)
        return select(abs(bend) > noise / COLLAPSE, corrected, model)


class MatrixFree(Marquardt):
    """Steihaug's conjugate gradients. It keeps the largest norm of each column."""

    def _init_model(self, x: Vector) -> Vector:
        return vectors.zeros_like(x)

    def _propose(self, memory: Memory, iterate: Iterate) -> tuple[Proposal, Memory]:
        assert iterate.hessian is not None
        gauss_newton: Any = iterate.hessian()
        scales = jax.tree.map(jnp.maximum, memory.model, gauss_newton.column_norms())
        units = jax.tree.map(lambda d: divide(jnp.ones_like(d), d), scales)
        units = vectors.masked(units, iterate.free)

        def product(v: Vector) -> Vector:
            return vectors.multiply(units, gauss_newton(vectors.multiply(units, v)))

        grad = vectors.multiply(units, iterate.grad)
        size = vectors.norm(vectors.multiply(scales, iterate.x))
        reach = jnp.sqrt(2 * iterate.value).astype(size.dtype)
        cosine = divide(vectors.norm(grad), reach)
        radius = select(memory.radius > 0, memory.radius, size + reach / self._eps**0.5)
        # The less there is to gain, the more it matters that none of it is missed.
        forcing = jnp.clip(cosine, self._eps**0.5, MAX_FORCING)
        found = trust_region.truncated(product, grad, radius, forcing)
        length = vectors.norm(found.step)
        is_whole, yes = damped.SLACK * length < radius, jnp.ones((), bool)
        gain = divide(2 * found.decrease, reach**2)
        proposal = Proposal(
            step=vectors.multiply(units, found.step),
            length=length,
            promise=found.decrease,
            gain=select(is_whole, gain, jnp.maximum(gain, cosine**2)),
            size=divide(size, reach),
            is_tight=is_whole & (length <= self._eps**0.5 * size),
            is_sure=yes,
            is_redundant=~yes,
            is_plain=yes,
        )
        return proposal, memory._replace(model=scales, radius=radius)
