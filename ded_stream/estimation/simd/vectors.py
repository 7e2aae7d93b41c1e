"""Sixteen float32 values that kernels treat as one number.

A pulse covers only a few dozen bins. Left to itself, the compiler runs much of so short a loop one
bin at a time, and all of it if the loop takes a logarithm. With this type the loops are vectors by
construction, on any processor, and their sums are always taken in the same order.

`+ - * /` work between lanes and numbers. Nothing checks bounds: pad arrays by `LANES`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ded_stream.model.arrays import Array

LANES = 16

Lanes = Any
"""Exists only inside kernels."""

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_LONGS = ir.VectorType(ir.IntType(64), LANES)
_ROOT_HALF_BITS = 0x3F3504F3
_CACHE_LINE = 64  # Bytes.


def aligned_zeros(size: int, dtype: type, *, at: int = 0) -> Array:
    """Entry `at` starts a cache line. Lanes that straddle two lines take twice as long to move."""
    room: Array = np.zeros(size + _CACHE_LINE, dtype)
    skipped = -room[at:].ctypes.data % _CACHE_LINE // room.itemsize
    return room[skipped : skipped + size]


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _lanes:
        return value
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), single, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _define_operator(symbols: tuple[Any, ...], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _lanes if _lanes in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        left, right = (_spread(context, builder, *pair) for pair in pairs)
        # A flag of our own keeps Numba from adding those that would reorder the arithmetic.
        return getattr(builder, instruction)(left, right, flags=["contract"])

    for symbol in symbols:
        type_callable(symbol)(lambda context: typer)
        for kinds in [(_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)]:
            lower_builtin(symbol, *kinds)(emit)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv,), "fdiv")


def _primitive(define: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(define)  # type: ignore[no-any-return]


def _on_lanes(signature: Any, emit: Callable[..., Any]) -> Any:
    """Define a primitive whose arguments are lanes, or numbers to be spread across them."""

    def lower(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair) for pair in pairs))

    return signature, lower


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any) -> Any:
    """A pointer to `array[index]`, for a primitive whose first two arguments are those."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), vector.as_pointer())


def _fold(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for shift in (8, 4, 2, 1):
        order = _INTS([(lane + shift) % LANES for lane in range(LANES)])
        value = combine(value, builder.shuffle_vector(value, value, order))
    return builder.fpext(builder.extract_element(value, ir.IntType(32)(0)), ir.DoubleType())


@_primitive
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index : index + LANES]`, of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, _FLOATS), align=4)

    return (_lanes(array, types.intp), emit) if array.dtype == types.float32 else None


@_primitive
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, _FLOATS), align=4)

    return (types.void(array, types.intp, _lanes), emit) if array.dtype == types.float32 else None


@_primitive
def rises(_: Any, array: Any, index: Any, run: Any) -> Any:
    """`array[i + run] - array[i]` for i from `index` on, of int64s, subtracted before rounding.

    The differences must be under 2⁵¹.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        before, after = (
            builder.load(_address(context, builder, signature, (values[0], at), _LONGS), align=8)
            for at in (values[1], builder.add(values[1], values[2]))
        )
        # Few processors convert int64 vectors, so write each into the mantissa of 1.5 × 2⁵².
        offset = _DOUBLES(1.5 * 2**52)
        bits = builder.add(builder.sub(after, before), builder.bitcast(offset, _LONGS))
        exact = builder.fsub(builder.bitcast(bits, _DOUBLES), offset, flags=["contract"])
        return builder.fptrunc(exact, _FLOATS)

    return (_lanes(array, types.intp, types.intp), emit) if array.dtype == types.int64 else None


@_primitive
def add_up(_: Any, array: Any, index: Any, sums: Any, carry: Any) -> Any:
    """Write `carry` + the running sum of `LANES` integers to the same place in int64 `sums`.

    Returns the last sum.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = ir.VectorType(ir.IntType(array.dtype.bitwidth), LANES)
        numbers = builder.load(_address(context, builder, signature, values, stored), align=1)
        # Twice the bits hold any such sum, and narrow lanes are quicker to add.
        roomy = ir.VectorType(ir.IntType(min(2 * array.dtype.bitwidth, 64)), LANES)
        numbers = numbers if stored == roomy else builder.sext(numbers, roomy)
        for shift in (1, 2, 4, 8):
            order = _INTS([LANES + lane - shift for lane in range(LANES)])
            numbers = builder.add(numbers, builder.shuffle_vector(roomy(None), numbers, order))
        numbers = numbers if roomy == _LONGS else builder.sext(numbers, _LONGS)
        carried = builder.insert_element(_LONGS(None), values[3], ir.IntType(32)(0))
        carried = builder.shuffle_vector(carried, carried, _INTS(None))
        first = context.make_array(sums)(context, builder, values[2]).data
        place = builder.bitcast(builder.gep(first, [values[1]]), _LONGS.as_pointer())
        builder.store(builder.add(numbers, carried), place, align=8)
        return builder.add(values[3], builder.extract_element(numbers, ir.IntType(32)(LANES - 1)))

    usable = array.dtype in types.signed_domain and sums.dtype == types.int64
    return (types.int64(array, types.intp, sums, types.int64), emit) if usable else None


@_primitive
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring `array.flat[index]` into the cache. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _address(context, builder, signature, values, ir.IntType(8))
        options = [ir.IntType(32)(option) for option in (0, 2, 1)]  # To read, from level 2, data.
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in (place, *options)])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [place, *options])

    return types.void(array, types.intp), emit


@_primitive
def spread(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _on_lanes(_lanes(number), lambda builder, value: value)


@_primitive
def lane_numbers(_: Any) -> Any:
    """0, 1, 2, ..."""
    return _on_lanes(_lanes(), lambda builder: _FLOATS([float(lane) for lane in range(LANES)]))


@_primitive
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then if left < right else otherwise`, lane by lane."""

    def emit(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _on_lanes(_lanes(left, right, then, otherwise), emit)


@_primitive
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, value: Any) -> Any:
        return _fold(builder, value, lambda a, b: builder.fadd(a, b, flags=["contract"]))

    return _on_lanes(types.float64(value), emit)


@_primitive
def largest(_: Any, value: Any) -> Any:
    """The greatest of the lanes."""

    def emit(builder: Any, value: Any) -> Any:
        return _fold(
            builder, value, lambda a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
        )

    return _on_lanes(types.float64(value), emit)


@_primitive
def rounded(_: Any, value: Any) -> Any:
    """The nearest whole numbers."""

    def emit(builder: Any, value: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        rint = cgutils.get_or_insert_function(builder.module, kind, f"llvm.rint.v{LANES}f32")
        return builder.call(rint, [value])

    return _on_lanes(_lanes(value), emit)


@_primitive
def power_of_two(_: Any, exponent: Any) -> Any:
    """2 ** `exponent`, for whole numbers from -126 to 127."""

    def emit(builder: Any, exponent: Any) -> Any:
        biased = builder.add(builder.fptosi(exponent, _INTS), _INTS(127))
        return builder.bitcast(builder.shl(biased, _INTS(23)), _FLOATS)

    return _on_lanes(_lanes(exponent), emit)


@_primitive
def nearest_exponent(_: Any, value: Any) -> Any:
    """log2 of a positive `value`, rounded."""

    def emit(builder: Any, value: Any) -> Any:
        bits = builder.sub(builder.bitcast(value, _INTS), _INTS(_ROOT_HALF_BITS))
        return builder.sitofp(builder.ashr(bits, _INTS(23)), _FLOATS)

    return _on_lanes(_lanes(value), emit)
