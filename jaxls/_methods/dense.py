"""The limit on methods that hold an n × n matrix."""

from typing import Any

from jaxls._core import settings, vectors
from jaxls._core.vectors import Vector
from jaxls._methods.base import Method


class DenseMethod(Method):
    """A method that refuses a matrix too large for memory."""

    max_size: int = 10_000

    def __post_init__(self) -> None:
        settings.require_count("max_size", self.max_size)

    def _begin(self, x: Vector) -> Any:
        size = vectors.size(x)
        if size > self.max_size:
            gigabytes = size**2 * vectors.zero(x).dtype.itemsize / 1e9
            raise ValueError(
                f"{type(self).__name__} needs dense {size} × {size} matrices, of "
                f"{gigabytes:.3g} GB each, and refuses more than `max_size`="
                f'{self.max_size} parameters. Use L-BFGS (`method="lbfgs"`), or raise '
                "`max_size`."
            )
        return ()
