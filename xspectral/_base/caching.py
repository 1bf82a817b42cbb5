"""Properties of frozen values that are computed once.

In Python 3.11, `functools.cached_property` holds one lock for all the instances of a class, so
threads that fit different series would wait for each other.
"""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

__all__ = ["cached_property", "with_cached"]

Value = TypeVar("Value")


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
