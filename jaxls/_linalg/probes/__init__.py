"""Measures the curvature at a point, from the gradients a little way off.

A probe is a short step s and the change y in the gradient over it. Each is made
conjugate to those before, so Newton's step is the sum of the steps to the minimum along
each, and nothing is factorized.
"""

from jaxls._core import vectors
from jaxls._core.vectors import Vector
from jaxls._linalg.probes.dense import Dense
from jaxls._linalg.probes.krylov import Krylov


def suited(x: Vector) -> type[Dense] | type[Krylov]:
    """The measurement for so many parameters."""
    size = vectors.size(x)
    return Dense if isinstance(size, int) and size <= vectors.FEW else Krylov
