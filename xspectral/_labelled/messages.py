"""Warnings, and the wording that errors and warnings share."""

import inspect
import warnings
from collections.abc import Iterable, Sequence

from xspectral._base.errors import SpectralWarning

_MOST_NAMED = 20


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package this is called."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("xspectral._"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SpectralWarning, stacklevel=level)


def quoted(names: Iterable[object]) -> str:
    return listed([repr(name) for name in names], most=100) or "none"


def listed(items: Sequence[str], most: int = _MOST_NAMED) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
