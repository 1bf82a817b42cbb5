"""Keeping BLAS to one thread while the package's own threads work.

After each call, BLAS's idle threads spin for many milliseconds on the cores that ours need.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock
from typing import Any

_lock = Lock()
_limits: list[Any] = []  # One entry for each caller inside; the first holds the limit.


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS in the whole process, until the last caller has left."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (It brings a BLAS of its own, which must be found too.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _after_fork() -> None:
    """Let a child go on, though another thread of its parent held the lock."""
    global _lock
    _lock = Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
