"""The one place that imports matplotlib."""

from typing import Any


def subplots(*grid: int, **options: Any) -> Any:
    """The axes of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "`jaxls.plot` needs matplotlib. Install the `plot` extra of "
            "jaxls-linesearch, or run `pip install matplotlib`."
        ) from error
    return pyplot.subplots(*grid, layout="constrained", **options)[1]
