"""Any frozen dataclass as named numbers, arrays and text, and back by its annotations.

A new field is saved with no change here, and takes its default in a file that lacks it.
"""

import json
from collections.abc import Collection, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

Leaves = dict[str, Any]
"""Floats, float arrays and JSON text, by name."""
_SAVED_AS = {"sinusoid_count": "tone_count", "nonstationarity": "unevenness"}
"""Released files have these names."""


def flatten(value: Any, name: str, skip: Collection[str] = ()) -> Leaves:
    """Name each field `name`_field, to any depth. None leaves nothing."""
    leaves: Leaves = {}
    for field, hint in _fields(value.__class__).items():
        if field not in skip:
            leaves |= _flatten(getattr(value, field), hint, _saved_name(name, field))
    return leaves


def rebuild(kind: Any, leaves: Leaves, name: str, **given: Any) -> Any:
    """Undo `flatten`. The fields that it skipped are `given`."""
    for field, hint in _fields(kind).items():
        if field not in given:
            value = _rebuild(hint, leaves, _saved_name(name, field))
            # What is absent takes its default, unless None is a value that was saved.
            if value is not None or _required(hint) is not hint:
                given[field] = value
    return kind(**given)


def _saved_name(name: str, field: str) -> str:
    return f"{name}_{_SAVED_AS.get(field, field)}"


def tuples(value: Any) -> Any:
    """Turn the lists of JSON back into tuples."""
    return tuple(map(tuples, value)) if isinstance(value, list) else value


def _flatten(value: Any, hint: Any, name: str) -> Leaves:
    hint = _required(hint)
    if value is None:
        return {}
    if _is_record(hint):
        return {name: 1.0} | flatten(value, name)
    if _is_ragged(hint):
        items = enumerate(_item_hints(hint, len(value)))
        parts = (_flatten(value[k], item, f"{name}_{k}") for k, item in items)
        return {name: float(len(value))} | {k: v for part in parts for k, v in part.items()}
    if _is_text(hint):
        return {name: json.dumps(dict(value) if isinstance(value, Mapping) else value)}
    numbers = np.asarray(value).astype(float, casting="same_kind")
    return {name: numbers if numbers.ndim else float(numbers)}


def _rebuild(full_hint: Any, leaves: Leaves, name: str) -> Any:
    hint, leaf = _required(full_hint), leaves.get(name)
    if isinstance(leaf, float) and np.isnan(leaf) and full_hint is not float:
        leaf = None
    if leaf is None:
        return None
    if _is_record(hint):
        return rebuild(hint, leaves, name)
    if _is_ragged(hint):
        items = enumerate(_item_hints(hint, int(leaf)))
        return tuple(_rebuild(item, leaves, f"{name}_{k}") for k, item in items)
    if _is_text(hint):
        return tuples(json.loads(leaf))
    return _numbers(hint, leaf)


def _numbers(hint: Any, leaf: Any) -> Any:
    if hint in (bool, int, float):
        return hint(leaf)
    if get_origin(hint) is tuple:
        items = _item_hints(hint, len(leaf))
        return tuple(_numbers(item, part) for item, part in zip(items, leaf, strict=True))
    if get_origin(hint) is NDArray:
        (dtype,) = get_args(hint)
        return np.asarray(leaf, float if dtype is Any else dtype)
    return leaf


@cache
def _fields(kind: Any) -> dict[str, Any]:
    hints = get_type_hints(kind)
    names = kind._fields if issubclass(kind, tuple) else [f.name for f in fields(kind) if f.init]
    return {name: hints[name] for name in names}


def _required(hint: Any) -> Any:
    """Take None out of an optional type."""
    if get_origin(hint) is not Union:
        return hint
    return next(each for each in get_args(hint) if each is not NoneType)


def _is_record(hint: Any) -> bool:
    return is_dataclass(hint) or hasattr(hint, "_fields")


def _is_text(hint: Any) -> bool:
    if get_origin(hint) is Literal:
        return isinstance(get_args(hint)[0], str)
    return hint is str or any(map(_is_text, get_args(hint)))


def _item_hints(hint: Any, count: int) -> tuple[Any, ...]:
    items = get_args(hint)
    return items[:1] * count if items[-1] is ... else items


def _is_ragged(hint: Any) -> bool:
    """Whether this is a tuple whose items do not make one array."""
    items = get_args(hint) if get_origin(hint) is tuple else ()
    return any(_is_record(item) or get_origin(item) is NDArray for item in items)
