"""The one way that hot loops are compiled.

It leans on two of numba's internals, the cache's key and the typing of calls. Tests in
`tests/test_process.py` name whichever has changed.
"""

import hashlib
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, cast

import numba
import numpy as np
from numba.core import event
from numba.core.caching import FunctionCache

from xspectral._base import lanes

_SWITCHED_OFF = cast(Any, numba.config).DISABLE_JIT
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered so that they vectorise. NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
}


def compiled[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile on first call: serial, without the GIL, and cached on disk where that is possible."""
    if _SWITCHED_OFF:
        return function
    dispatcher = _dispatcher(function)
    with suppress(RuntimeError):  # Neither the install nor the user's cache folder is writable.
        dispatcher._cache = _Cache(function)
    return cast(Function, dispatcher)


def inlined[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a small helper into the `compiled` loops that call it. Python cannot call it."""
    if _SWITCHED_OFF:
        return function
    return cast(Function, _dispatcher(function, forceinline=True, no_cpython_wrapper=True))


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    """A literal argument has a type of its own, for which numba would compile a second time."""
    dispatcher: Any = numba.njit(**_OPTIONS, **options)(function)
    dispatcher.of_xspectral = True
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, named: template(
        tuple(map(numba.types.unliteral, types)), named
    )
    return dispatcher


class _Notice(event.Listener):
    """Explains the first wait. numba tells of every loop that it compiles, and of no cached one."""

    given = False

    def on_start(self, event: Any) -> None:
        if self.given or not hasattr(event.data["dispatcher"], "of_xspectral"):
            return
        self.given = True
        if sys.stderr and not os.environ.get("XSPECTRAL_QUIET"):
            with suppress(OSError, ValueError):  # Standard error may be closed.
                sys.stderr.write(
                    "xspectral is compiling its loops for first use, which takes up to half a "
                    "minute. Set XSPECTRAL_QUIET=1 to hide this line.\n"
                )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())


class _Cache(FunctionCache):
    """numba watches only a loop's own file, but compiles in helpers and constants from others."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        text = repr(list(_ingredients((self._py_func, _OPTIONS, _lowering()), set())))
        return *super()._index_key(signature, codegen), hashlib.sha256(text.encode()).hexdigest()


@cache
def _lowering() -> str:
    """Stand for the instructions that lanes compile to, which no loop names."""
    code = cast(Any, lanes.__loader__).get_code(lanes.__name__)
    return hashlib.sha256(repr(list(_ingredients(code, set()))).encode()).hexdigest()


def _ingredients(value: Any, seen: set[Any]) -> Iterator[Any]:
    """Yield the bytecode and constants that `value` brings into a loop, to any depth."""
    value, parts = getattr(value, "py_func", value), cast(Any, ())
    if isinstance(value, FunctionType) and value not in seen:
        seen.add(value)
        names = sorted(_names(value.__code__))
        used = [value.__globals__.get(name) for name in names]
        modules = [vars(each) for each in used if isinstance(each, ModuleType)]
        own = [m for m in modules if m["__package__"] != m["__name__"]]  # Not NumPy or numba.
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = (
            value.__code__,
            value.__defaults__,
            cells,
            used,
            [list(map(m.get, names)) for m in own],
        )
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_names, value.co_consts
    elif isinstance(value, tuple | list):
        parts = value
    elif isinstance(value, dict):
        parts = list(value.items())
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, np.ndarray):
        yield value.shape, value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | np.generic):
        yield value
    elif isinstance(value, type):
        yield value.__name__, getattr(value, "_fields", ())
    for part in parts:
        yield from _ingredients(part, seen)


def _names(code: CodeType) -> set[str]:
    inner = [_names(each) for each in code.co_consts if isinstance(each, CodeType)]
    return set(code.co_names).union(*inner)
