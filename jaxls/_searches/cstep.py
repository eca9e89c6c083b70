"""One safeguarded step of Moré and Thuente's interval (their section 4)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxls._core.scalars import scalar_dtype, select
from jaxls._searches.interpolation import between, cubic, on_parabola, secant
from jaxls._searches.point import Point

SHRINK = 0.66  # The share of the interval that a step, or two trials, may leave.


HIGHER, OPPOSITE, FLATTER, STEEPER = 1, 2, 3, 4  # The paper's four cases.


def classify(best: Point, trial: Point) -> Array:
    """How a trial compares with the interval's best end."""
    is_opposite = jnp.sign(trial.slope) * jnp.sign(best.slope) < 0
    is_flatter = jnp.abs(trial.slope) < jnp.abs(best.slope)
    case = jnp.where(is_opposite, OPPOSITE, jnp.where(is_flatter, FLATTER, STEEPER))
    return jnp.where(trial.value > best.value, HIGHER, case).astype(jnp.int8)


def new_ends(
    case: Array, best: Point, other: Point, trial: Point
) -> tuple[Point, Point]:
    """The best end and the other, once the trial has replaced one of them."""
    other = select(case == OPPOSITE, best, other)
    return select(case == HIGHER, (best, trial), (trial, other))


def anchors(
    case: Array, best: Point, other: Point, trial: Point
) -> tuple[Point, Point]:
    """The two points to interpolate, so that one cubic and secant serve all cases."""
    partner = select(case == STEEPER, other, best)
    return select(case == HIGHER, (best, trial), (trial, partner))


def next_trial(
    case: Array,
    through: tuple[Point, Point],
    steps: tuple[Array, Array, Array],
    bracketed: Array,
    bounds: tuple[Array, Array],
) -> Array:
    """The step to try next, from the `anchors` and the best, other and trial steps.

    `bounds` limit it while nothing is bracketed.
    """
    (a, b), (best, other, trial) = through, steps
    by_cubic = cubic(a, b)
    by_parabola = secant(a, select(case == HIGHER, on_parabola(a, b), b))

    forward = trial > best
    bound = jnp.where(forward, bounds[1], bounds[0])
    is_beyond = jnp.where(forward, by_cubic > trial, by_cubic < trial)
    by_cubic = jnp.where((case == FLATTER) & ~is_beyond, bound, by_cubic)

    cubic_is_nearer = jnp.abs(by_cubic - a.step) < jnp.abs(by_parabola - a.step)
    nearer = jnp.where(cubic_is_nearer, by_cubic, by_parabola)
    farther = jnp.where(cubic_is_nearer, by_parabola, by_cubic)
    limit = between(trial, other, SHRINK)
    limited = jnp.where(forward, jnp.minimum(nearer, limit), jnp.maximum(nearer, limit))
    return jax.lax.select_n(
        case - HIGHER,
        jnp.where(cubic_is_nearer, by_cubic, between(by_cubic, by_parabola)),
        farther,
        jnp.where(bracketed, limited, jnp.clip(farther, *bounds)),
        jnp.where(bracketed, by_cubic, bound),
    )


class CstepResult(NamedTuple):
    """The interval after `cstep`, under MINPACK's names.

    Attributes:
        stx: The best end's step.
        fstx: Its value.
        dgx: Its slope.
        sty: The other end's step.
        fsty: Its value.
        dgy: Its slope.
        alpha: The next trial.
        bracketed: Whether the interval now holds a minimizer.
        info: The case, 1 to 4.
    """

    stx: Array
    fstx: Array
    dgx: Array
    sty: Array
    fsty: Array
    dgy: Array
    alpha: Array
    bracketed: Array
    info: Array


def cstep(
    stx: ArrayLike,
    fstx: ArrayLike,
    dgx: ArrayLike,
    sty: ArrayLike,
    fsty: ArrayLike,
    dgy: ArrayLike,
    alpha: ArrayLike,
    f: ArrayLike,
    dg: ArrayLike,
    bracketed: ArrayLike,
    stmin: ArrayLike,
    stmax: ArrayLike,
) -> CstepResult:
    """Updates Moré and Thuente's interval with a trial, and chooses the next trial.

    `stx`, `fstx` and `dgx` are the step, value and slope of the interval's best end;
    `sty`, `fsty` and `dgy` of its other end; `alpha`, `f` and `dg` of the trial.
    `stmin` and `stmax` bound an extrapolation. No input is refused.

    | Case | The trial is | Next trial |
    |---|---|---|
    | 1 | higher | cubic step if nearer `stx` than the quadratic one, else their mean |
    | 2 | of opposite slope | of cubic and secant, the farther from `alpha` |
    | 3 | flatter | bracketed, the nearer, at most 0.66 of the way; else the farther |
    | 4 | no flatter | bracketed, the cubic through `alpha` and `sty`; else the bound |

    Examples:
        >>> result = jaxls.cstep(0, 1, -2, 0, 1, -2, 3, 4, 4, False, 0, 10)  # (t − 1)²
        >>> print(f"case {result.info}, next trial {result.alpha:.3f}")
        case 1, next trial 1.000
    """
    given = (stx, fstx, dgx, sty, fsty, dgy, alpha, f, dg, stmin, stmax)
    dtype = scalar_dtype(*given)
    *points, low, high, bracketed = jnp.broadcast_arrays(
        *(jnp.asarray(x, dtype) for x in given), jnp.asarray(bracketed, bool)
    )
    best, other, trial = Point(*points[:3]), Point(*points[3:6]), Point(*points[6:])

    case = classify(best, trial)
    through = anchors(case, best, other, trial)
    steps = (best.step, other.step, trial.step)
    step = next_trial(case, through, steps, bracketed, (low, high))
    best, other = new_ends(case, best, other, trial)
    bracketed |= case <= OPPOSITE
    return CstepResult(*best, *other, step, bracketed, case.astype(jnp.int32))
