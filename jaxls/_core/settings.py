"""Immutable pytrees of settings, checked when they are built."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, dataclass_transform

import jax
import numpy as np


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Settings:
    """Makes each subclass a frozen, keyword-only dataclass and a pytree.

    Fields annotated `int`, `bool` or `str` are static, as are those declared with
    `dataclasses.field(metadata={"static": True})`. The others are leaves, and so may be
    traced. Checks belong in `__post_init__`.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        fields = dataclasses.fields(cls)
        static = [field.name for field in fields if _is_static(field)]
        dynamic = [field.name for field in fields if field.name not in static]

        def flatten(settings: Any) -> tuple[list[Any], tuple[Any, ...]]:
            key = jax.tree_util.GetAttrKey
            leaves = [(key(name), getattr(settings, name)) for name in dynamic]
            return leaves, tuple(getattr(settings, name) for name in static)

        def unflatten(fixed: tuple[Any, ...], leaves: Iterable[Any]) -> Any:
            # No checks here: libraries rebuild pytrees from placeholders.
            settings = object.__new__(cls)
            vars(settings).update(zip(static + dynamic, (*fixed, *leaves), strict=True))
            return settings

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def _is_static(field: dataclasses.Field[Any]) -> bool:
    by_type = field.type in (int, bool, str, "int", "bool", "str")
    return field.metadata.get("static", by_type)


def require(holds: Callable[..., Any], allowed: str, **settings: Any) -> None:
    """Raises unless `holds(*settings)`. Traced settings cannot be judged, and pass."""
    if any(isinstance(value, jax.core.Tracer) for value in settings.values()):
        return
    given = " and ".join(f"`{name}`={value!r}" for name, value in settings.items())
    values = [np.asarray(value) for value in settings.values()]
    if not all(np.can_cast(value.dtype, float, "same_kind") for value in values):
        raise TypeError(f"Got {given}. Pass real numbers with {allowed}.")
    if not np.all(holds(*values)):
        raise ValueError(f"Got {given}, but it must hold that {allowed}.")


def require_fraction(name: str, value: Any, below: float = 1) -> None:
    """Raises unless 0 < value < `below`."""
    allowed = f"0 < {name} < {below}: choose it in (0, {below})"
    require(lambda x: (x > 0) & (x < below), allowed, **{name: value})


def require_positive(name: str, value: Any) -> None:
    """Raises unless the value is positive and finite."""
    require(lambda x: (x > 0) & (x < np.inf), f"0 < {name} < inf", **{name: value})


def require_non_negative(name: str, value: Any) -> None:
    """Raises unless the value is at least 0 and finite."""
    require(lambda x: (x >= 0) & (x < np.inf), f"0 <= {name} < inf", **{name: value})


def require_count(name: str, value: Any, least: int = 1) -> None:
    """Raises unless the value is a concrete integer of at least `least`."""
    if not isinstance(value, int | np.integer):
        raise TypeError(f"`{name}` is static: pass a Python int, not {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, but is {value}.")
