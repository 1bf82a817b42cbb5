"""Running one function over many stretches, whether they are in memory or lazy.

Lazy work goes to the user's dask scheduler. Work in memory never leaves the process: a single job
is simply called, and several share dask's threads. Either way dask's callbacks, such as its
`ProgressBar`, see the work.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import partial
from threading import Lock
from typing import Any

import dask
import dask.local
import dask.threaded
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT

from xspectral._base.threads import serial_blas

Job = tuple[Any, ...]
"""The arguments of one call. Any of them may be a `Delayed`."""

_FAN_IN = 4
_SERIAL = ("sync", "synchronous", "single-threaded")
_sharing_cores = ContextVar("sharing_cores", default=False)


def apply[Result](function: Callable[..., Result], *arguments: Any) -> Result | Delayed:
    """Call `function` now, or lazily if any argument is a `Delayed`."""
    if not _is_lazy(arguments):
        return function(*arguments)
    wrapped = [a if a is None or isinstance(a, int | float) else shared(a) for a in arguments]
    return delayed(function)(*wrapped)


def shared(value: Any) -> Delayed:
    """Put a value in the graph once, however many tasks take it."""
    # Left to itself, dask would take dataclasses apart in search of collections.
    return value if isinstance(value, Delayed) else delayed(value, traverse=False)


def each[Result](function: Callable[..., Result], jobs: Sequence[Job]) -> list[Result] | Delayed:
    """Return `function` of every job: a list now, or one `Delayed` list if any job is lazy."""
    if any(map(_is_lazy, jobs)):
        return apply(listed, *(apply(function, *job) for job in jobs))
    return _run(function, jobs)


def in_threads[Result](function: Callable[[Any], Result], arguments: Sequence[Any]) -> list[Result]:
    """Map over arguments in memory, unseen by dask's progress bar.

    This is for the steps of a search, each of which would otherwise draw a bar and wait for it.
    """
    return _run(function, [(argument,) for argument in arguments], callbacks=())


def in_turn[Result](function: Callable[..., Result], jobs: Sequence[Job]) -> list[Result]:
    """Run jobs one after another, as the steps of one progress bar. Each may use every core."""
    if not is_watched():
        return [function(*job) for job in jobs]
    graph = _graph(function, jobs)
    return list(dask.local.get_sync(graph, list(graph)))


def on_one_core[Result](function: Callable[..., Result], *arguments: Any) -> Result:
    """Call one of several jobs that run at once. Threads of its own would only fight the others."""
    token = _sharing_cores.set(True)
    try:
        return function(*arguments)
    finally:
        _sharing_cores.reset(token)


def is_watched() -> bool:
    """Tell whether a progress bar, or another of dask's callbacks, waits for tasks."""
    return bool(Callback.active) and not _sharing_cores.get()


def reduce[Result](
    function: Callable[..., Result], combine: Callable[..., Result], jobs: Sequence[Job]
) -> Result | Delayed:
    """Combine `function` of every job in a tree of fixed order, lazily if any job is lazy."""
    lazy = any(map(_is_lazy, jobs))
    level: Any = [apply(function, *job) for job in jobs] if lazy else each(function, jobs)
    while len(level) > 1:
        level = [apply(combine, *level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)]
    return level[0]


def evaluate(*values: Any) -> tuple[Any, ...]:
    """Compute those values that are a `Delayed`, in one pass, so that they share their reads."""
    together = apply(listed, *values)
    if not isinstance(together, Delayed):
        return tuple(together)
    # Each call is a layer of its own, and dask culls layers in quadratic time. One layer is linear.
    return tuple(Delayed(together.key, dict(together.dask)).compute())


def _run[Result](
    function: Callable[..., Result], jobs: Sequence[Job], **options: Any
) -> list[Result]:
    serial = dask.config.get("scheduler", None) in _SERIAL
    if len(jobs) < 2 or _sharing_cores.get() or (serial and options):
        return [function(*job) for job in jobs]
    if serial:
        return in_turn(function, jobs)
    graph = _graph(partial(on_one_core, function), jobs)
    with serial_blas(), _threads() as pool:
        return list(dask.threaded.get(graph, list(graph), pool=pool, **options))


def _graph(function: Callable[..., Any], jobs: Sequence[Job]) -> dict[Any, Any]:
    return {("xspectral", index): (partial(function, *job),) for index, job in enumerate(jobs)}


def _threads() -> AbstractContextManager[Executor | None]:
    """Avoid a pool that the user gave dask. It may be of processes, or be running the caller."""
    if dask.config.get("pool", None) is None:
        return nullcontext()
    return ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)


def _is_lazy(arguments: Job) -> bool:
    return any(isinstance(argument, Delayed) for argument in arguments)


def listed[Result](*values: Result) -> list[Result]:
    return list(values)


def _after_fork() -> None:
    """Forget dask's thread pools. A child has none of their threads, and would wait for ever."""
    dask.threaded.default_pool, dask.threaded.pools_lock = None, Lock()
    dask.threaded.pools.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
