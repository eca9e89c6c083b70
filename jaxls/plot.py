"""Pictures of what a search or a minimizer did.

They need matplotlib, from the `plot` extra, and import it only when they are called.
Call them outside `jit` and `vmap`.
"""

from jaxls._plot.history import history
from jaxls._plot.search import line_search, scalar_search

__all__ = ["history", "line_search", "scalar_search"]
