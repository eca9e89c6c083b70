"""The six searches, and a check of their conditions that shares no code with them."""

import numpy as np
import pytest

import jaxls

CLASSES = [
    jaxls.MoreThuente,
    jaxls.Zoom,
    jaxls.HagerZhang,
    jaxls.Backtracking,
    jaxls.Goldstein,
    jaxls.Bisection,
]
every_search = pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
every_precision = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def meets_condition(search, phi, step, eps):
    """Whether each step passes. `phi(t)` gives values and slopes in NumPy's float64."""
    (value0, slope0), (value, slope) = phi(0 * step), phi(step)
    rise, linear = value - value0, step * slope0
    # The search saw values and slopes that were rounded to `eps`.
    blur = 4 * search.noise * eps * (1 + abs(value0) + abs(value))
    c2 = getattr(search, "c2", 0) + 1e3 * eps

    match search:
        case jaxls.MoreThuente() | jaxls.Zoom():
            is_noise = abs(rise) <= blur
            by_slope = is_noise & (slope <= (2 * search.c1 - 1) * slope0)
            decreased = by_slope | (rise <= search.c1 * linear + blur)
            return decreased & (abs(slope) <= -c2 * slope0)
        case jaxls.HagerZhang():
            by_slope = slope <= (2 * search.c1 - 1 - 1e3 * eps) * slope0
            approximate = by_slope & (rise <= search.epsilon * abs(value0) + blur)
            exact = rise <= search.c1 * linear + blur
            return (exact | approximate) & (slope >= c2 * slope0)
        case jaxls.Backtracking():
            return rise <= search.c1 * linear + blur
        case jaxls.Goldstein():
            low, high = (1 - search.c) * linear, search.c * linear
            return (low - blur <= rise) & (rise <= high + blur)
        case jaxls.Bisection():
            width = search.tol + 1e3 * eps * step
            turns = (phi(step - width)[1] <= 0) & (phi(step + width)[1] >= 0)
            return turns & (rise <= blur)
    raise TypeError(search)
