"""What threads would fight over: the cores that BLAS spins on, and the interpreter."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from threading import Lock, Thread
from typing import Any

Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
"""Like the built-in `map`. A caller may supply a parallel one."""
TASKS = 2
"""More would use more threads, but each holds arrays as long as the record."""
THREADED = 8
"""Fewer batches than this are done sooner than they are handed to threads."""

_lock, _turn = Lock(), Lock()
_limits: list[Any] = []  # One entry for each caller inside; the first holds the limit.


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS in the whole process, until the last caller has left.

    After each call, its idle threads spin for many milliseconds on the cores that ours need.
    """
    with _lock:
        _limits.append(None if _limits else _aside(_limited))
    try:
        with _limited():  # Some libraries keep a limit for each thread.
            yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                _aside(limit.restore_original_limits)


def _limited() -> Any:
    return _controller().limit(limits=1, user_api="blas")


def _aside(work: Callable[[], Any]) -> Any:
    """Change the limit of the process from a thread that then ends.

    From threadpoolctl 3.8, no other thread can change it while that one lives.
    """
    _controller()  # It imports, which a thread may not do while the caller is being imported.
    results: list[Any] = []
    thread = Thread(target=lambda: results.append(work()))
    try:
        thread.start()
    except RuntimeError:  # The interpreter is shutting down, or may start no more threads.
        return work()
    thread.join()
    return results[0]


def own_turn() -> AbstractContextManager[Any]:
    """Wait for the others that ask, before work that is many short calls of NumPy.

    Each call would hand the interpreter to another thread, so two would be slower than one.
    """
    return _turn


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (It brings a BLAS of its own, which must be found too.)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _after_fork() -> None:
    """Let a child go on, though another thread of its parent held a lock."""
    global _lock, _turn
    _lock, _turn = Lock(), Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
