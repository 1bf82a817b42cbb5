"""Eight numbers that compiled loops treat as one, so that they work on eight problems at once.

The last axis of an array holds the eight, and `in_lanes` hides it. Arithmetic and comparisons then
read as they do for single numbers, and become the processor's vector instructions. Each function
here is written twice: in NumPy, which says what it means, and for the compiler, through
`numba.extending`.
"""

import math
import operator
from collections.abc import Callable
from ctypes import addressof, c_char
from functools import partial
from threading import local
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable
from numpy.typing import NDArray

from xspectral._base.points import Floats

WIDTH = 8

Lanes = Any
"""`WIDTH` numbers. A comparison gives ones and zeros."""
LaneArray = Any
"""An array of `Lanes`."""

_FLOATS, _INTEGERS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)
_FRACTION_BITS, BIAS = 52, 1023
_kept = local()


def empty(*shape: int) -> Floats:
    """Return an array with a last axis for the lanes, none of which straddles two cache lines."""
    size = WIDTH * math.prod(shape)
    memory = np.empty(size + WIDTH)
    skipped = -addressof(c_char.from_buffer(memory.data)) // memory.itemsize % WIDTH
    return memory[skipped : skipped + size].reshape(*shape, WIDTH)


def scratch(purpose: str, *shape: int) -> Floats:
    """As `empty`, but it holds only until this thread asks again for the same purpose.

    Where freed memory goes straight back to the system, as on dask's workers, new pages would cost
    more than the work that is done in them.
    """
    kept, size = vars(_kept), math.prod(shape)
    if len(kept.get(purpose, ())) < size:
        kept[purpose] = empty(size)
    return kept[purpose][:size].reshape(*shape, WIDTH)


def grouped(items: NDArray[Any]) -> NDArray[Any]:
    """Turn (items, ...) into (groups, ..., `WIDTH`). The last item fills the last group."""
    if spare := -len(items) % WIDTH:
        items = items.take(np.arange(len(items) + spare), axis=0, mode="clip")
    groups = items.reshape(-1, WIDTH, *items.shape[1:])
    return np.ascontiguousarray(groups.transpose(0, *range(2, groups.ndim), 1))


def ungrouped(groups: NDArray[Any]) -> NDArray[Any]:
    """Undo `grouped`, but for the filling."""
    items = groups.transpose(0, -1, *range(1, groups.ndim - 1))
    return items.reshape(-1, *groups.shape[1:-1])


class _LanesType(types.Type):
    def unify(self, typingctx: Any, other: Any) -> Any:
        return self if _is_number(other) else None


_LANES = _LanesType("Lanes")
_SQUARE = types.UniTuple(_LANES, WIDTH)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _is_number(kind: Any) -> bool:
    return kind == _LANES or isinstance(kind, types.Float | types.Integer)


@lower_cast(types.Float, _LanesType)
@lower_cast(types.Integer, _LanesType)
def _repeat(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    value = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(_FLOATS(None), value, _INDEX(0))
    return _shuffle(builder, first, first, [0] * WIDTH)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, WIDTH)(order))


def _elementwise(
    function: Any, arguments: int, emit: Callable[..., Any], result: Any = _LANES
) -> None:
    """Compile `function` as `emit(builder, *lanes)`. Any single number among them is repeated."""

    def typed(*kinds: Any) -> Any:
        own = _LANES in kinds or function is spread
        return result if own and all(map(_is_number, kinds)) else None

    def lowered(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        each = zip(values, signature.args, strict=True)
        return emit(builder, *(context.cast(builder, *pair, _LANES) for pair in each))

    typers = (lambda a: typed(a), lambda a, b: typed(a, b), lambda a, b, c: typed(a, b, c))
    type_callable(function)(lambda _: typers[arguments - 1])
    for kinds in np.ndindex((2,) * arguments):
        if any(kinds) or function is spread:
            lower_builtin(function, *((types.Number, _LanesType)[k] for k in kinds))(lowered)


def _call(name: str, builder: Any, value: Any) -> Any:
    name, module = f"llvm.{name}.v{WIDTH}f64", builder.module
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(module.globals.get(name) or ir.Function(module, kind, name), [value])


def _compare(relation: str, builder: Any, first: Any, second: Any) -> Any:
    return builder.uitofp(builder.fcmp_ordered(relation, first, second), _FLOATS)


def _choose(relation: str, builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(relation, first, second), first, second)


def _select(builder: Any, condition: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("!=", condition, _FLOATS(0.0)), first, second)


def _split(builder: Any, value: Any) -> Any:
    bits = builder.bitcast(value, _INTEGERS)
    exponent = builder.sub(builder.lshr(bits, _INTEGERS(_FRACTION_BITS)), _INTEGERS(BIAS))
    rest = builder.sub(bits, builder.shl(exponent, _INTEGERS(_FRACTION_BITS)))
    exponent = builder.trunc(exponent, ir.VectorType(_INDEX, WIDTH))
    return _packed(builder, [builder.sitofp(exponent, _FLOATS), builder.bitcast(rest, _FLOATS)])


def _power_of_two(builder: Any, exponent: Any) -> Any:
    whole = builder.sext(builder.fptosi(exponent, ir.VectorType(_INDEX, WIDTH)), _INTEGERS)
    bits = builder.shl(builder.add(whole, _INTEGERS(BIAS)), _INTEGERS(_FRACTION_BITS))
    return builder.bitcast(bits, _FLOATS)


def _total(builder: Any, value: Any) -> Any:
    for size in (4, 2, 1):
        value = builder.fadd(
            value, _shuffle(builder, value, value, [k ^ size for k in range(WIDTH)])
        )
    return builder.extract_element(value, _INDEX(0))


def _packed(builder: Any, values: list[Any]) -> Any:
    packed = ir.ArrayType(_FLOATS, len(values))(None)
    for place, value in enumerate(values):
        packed = builder.insert_value(packed, value, place)
    return packed


def spread(number: float) -> Lanes:
    """Put one number in every lane."""
    return np.full(WIDTH, number, float)


def numbers() -> Lanes:
    """Give each lane its own number."""
    return np.arange(float(WIDTH))


def total(value: Lanes) -> float:
    """Add up the lanes."""
    return float(np.sum(value))


def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


def floor(value: Lanes) -> Lanes:
    return np.floor(value)


def larger(first: Lanes, second: Lanes) -> Lanes:
    """Return the larger of two, or the second if either is NaN."""
    return np.where(first > second, first, second)


def smaller(first: Lanes, second: Lanes) -> Lanes:
    """Return the smaller of two, or the second if either is NaN."""
    return np.where(first < second, first, second)


def where(condition: Lanes, first: Lanes, second: Lanes) -> Lanes:
    return np.where(condition, first, second)


def split(value: Lanes) -> tuple[Lanes, Lanes]:
    """Return e and m, where a normal positive `value` is m 2^e with 1 ≤ m < 2."""
    half, exponent = np.frexp(value)
    return exponent - 1.0, 2 * half


def power_of_two(exponent: Lanes) -> Lanes:
    """Return 2^e, for a whole e from -1022 to 1023."""
    return np.exp2(exponent)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _elementwise(getattr(operator, _prefix + _name), 2, getattr(ir.IRBuilder, _instruction))
for _name, _relation in (("lt", "<"), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _elementwise(getattr(operator, _name), 2, partial(_compare, _relation))
for _function, _name in ((abs, "fabs"), (sqrt, "sqrt"), (floor, "floor")):
    _elementwise(_function, 1, partial(_call, _name))
type_callable(numbers)(lambda _: lambda: _LANES)
lower_builtin(numbers)(lambda *_: _FLOATS(numbers().tolist()))
_elementwise(operator.neg, 1, ir.IRBuilder.fneg)
_elementwise(spread, 1, lambda builder, value: value)
_elementwise(larger, 2, partial(_choose, ">"))
_elementwise(smaller, 2, partial(_choose, "<"))
_elementwise(where, 3, _select)
_elementwise(split, 1, _split, types.UniTuple(_LANES, 2))
_elementwise(total, 1, _total, types.float64)
_elementwise(power_of_two, 1, _power_of_two)


class _Copying(np.ndarray):
    """Reading an element gives a value, as it does when compiled, and not a view."""

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        return np.array(part) if part.ndim == 1 else part

    def __setitem__(self, index: Any, value: Any) -> None:
        self.view(np.ndarray)[index] = value


def in_lanes(array: Floats) -> LaneArray:
    """View a contiguous array whose last axis has `WIDTH` entries, or cut a vector into lanes.

    The caller must hold the array meanwhile.
    """
    return (array if array.ndim > 1 else array.reshape(-1, WIDTH)).view(_Copying)


@type_callable(in_lanes)
def _type_in_lanes(_: Any) -> Any:
    def typed(array: Any) -> Any:
        if isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64:
            return types.Array(_LANES, max(array.ndim - 1, 1), "C", aligned=False)
        return None

    return typed


@lower_builtin(in_lanes, types.Array)
def _lower_in_lanes(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    view = context.make_array(signature.return_type)(context, builder)
    view.data = builder.bitcast(array.data, _FLOATS.as_pointer())
    view.itemsize = builder.mul(array.itemsize, array.itemsize.type(WIDTH))
    view.nitems = builder.sdiv(array.nitems, array.nitems.type(WIDTH))
    for axis in range(signature.args[0].ndim - 1):
        view.shape = builder.insert_value(
            view.shape, builder.extract_value(array.shape, axis), axis
        )
        stride = builder.extract_value(array.strides, axis)
        view.strides = builder.insert_value(view.strides, stride, axis)
    if signature.args[0].ndim == 1:
        view.shape = builder.insert_value(view.shape, view.nitems, 0)
        view.strides = builder.insert_value(view.strides, view.itemsize, 0)
    return view._getvalue()


def rows_at(table: Floats, row: Lanes) -> tuple[Lanes, ...]:
    """Give each lane the `WIDTH` entries of its own row of a contiguous table."""
    return tuple(table.reshape(-1, WIDTH)[row.astype(int)].T)


def add_to_rows(table: Floats, row: Lanes, entries: tuple[Lanes, ...]) -> None:
    """Add each lane's `WIDTH` entries to its own row. It is slow where rows coincide."""
    np.add.at(table.reshape(-1, WIDTH), row.astype(int), np.transpose(entries))


type_callable(rows_at)(lambda _: lambda table, row: _SQUARE if table.layout == "C" else None)
type_callable(add_to_rows)(
    lambda _: lambda table, row, entries: types.none if table.layout == "C" else None
)


@lower_builtin(rows_at, types.Array, _LanesType)
def _lower_rows_at(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    rows = [builder.load(row, align=8) for row in _rows(context, builder, signature, values)]
    return _packed(builder, _transposed(builder, rows))


@lower_builtin(add_to_rows, types.Array, _LanesType, types.UniTuple)
def _lower_add_to_rows(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    entries = _transposed(builder, [builder.extract_value(values[2], k) for k in range(WIDTH)])
    for row, entry in zip(_rows(context, builder, signature, values), entries, strict=True):
        builder.store(builder.fadd(builder.load(row, align=8), entry), row, align=8)
    return context.get_dummy_value()


def _rows(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    table = context.make_array(signature.args[0])(context, builder, values[0])
    start = builder.bitcast(table.data, _FLOATS.as_pointer())
    numbers = builder.fptosi(values[1], ir.VectorType(_INDEX, WIDTH))
    return [builder.gep(start, [builder.extract_element(numbers, _INDEX(k))]) for k in range(WIDTH)]


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Swap ever larger tiles across the diagonal."""
    for size in (1, 2, 4):
        upper = [k + WIDTH - size if k & size else k for k in range(WIDTH)]
        lower = [k + WIDTH if k & size else k + size for k in range(WIDTH)]
        rows = [
            _shuffle(builder, rows[k & ~size], rows[k | size], lower if k & size else upper)
            for k in range(WIDTH)
        ]
    return rows
