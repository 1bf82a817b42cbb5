"""Properties of frozen values that are computed once.

In Python 3.11, `functools.cached_property` holds one lock for all the instances of a class, so
threads that fit different series would wait for each other.
"""

import sys
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Generic, TypeVar

__all__ = ["cached_property", "recent_property", "with_cached"]

Value = TypeVar("Value")

_RECENT = 16


class recent_property(Generic[Value]):
    """A large one, kept for the last few instances alone, so that a cube's models stay small."""

    def __init__(self, function: Callable[[Any], Value]) -> None:
        self._cached = lru_cache(_RECENT)(lambda key: function(key.value))
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        return self if instance is None else self._cached(_Identity(instance))  # type: ignore[return-value]


class _Identity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return self.value is other.value


def with_cached(value: Value, **properties: Any) -> Value:
    """Give a new value those of its cached properties that are known already."""
    vars(value).update(properties)
    return value


if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property
else:

    class cached_property:
        def __init__(self, function: Callable[[Any], Any]) -> None:
            self.function, self.__doc__ = function, function.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.function.__name__, self.function(instance))
