"""Properties of frozen values that are computed once, beyond what `functools` offers."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

_RECENT = 16


class recent_property[Value]:
    """A large one, kept for the last few instances alone, so that a cube's models stay small."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self._cached = lru_cache(_RECENT)(function)
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        return self if instance is None else self._cached(instance)  # type: ignore[return-value]


def with_cached[Value](value: Value, **properties: Any) -> Value:
    """Give a new value those of its cached properties that are known already."""
    vars(value).update(properties)
    return value
