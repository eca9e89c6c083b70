"""Rules for `initial_step` that choose each first trial from the search before.

A rule takes its `fallback` on the first update, after a failed search, and where its
formula gives no positive finite number.
"""

from jaxls._searches.initial_step import previous, quadratic, slope_ratio

__all__ = ["previous", "quadratic", "slope_ratio"]
