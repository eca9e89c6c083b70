"""The conditions by which the searches accept a step, as predicates.

Each takes the line's `start` (at step 0) and a `trial`, both `jaxls.Point`s, and works
elementwise on arrays.
"""

from jaxls._searches.conditions import (
    approximate_wolfe,
    armijo,
    curvature,
    goldstein,
    strong_wolfe,
    wolfe,
)

__all__ = [
    "approximate_wolfe",
    "armijo",
    "curvature",
    "goldstein",
    "strong_wolfe",
    "wolfe",
]
