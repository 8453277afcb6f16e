"""Operations on LANES numbers at once, for loops too short for LLVM to vectorise well.

They use portable vector types, so every processor gets its own widest instructions. Indices
are not checked.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from squicx.protocol.types import Array
from squicx_numba.compiler import intrinsic

LANES = 16
# Enough vectors side by side to hide the time that each addition takes.
STRIP = 4 * LANES
_LINE_BYTES = 64
_FUSED = ("contract",)
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def aligned(shape: int | tuple[int, ...], dtype: Any, allocate: Any = np.empty) -> Array:
    """An array that starts on a cache line. A vector that straddles two takes twice as long."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = allocate(size + _LINE_BYTES, np.uint8)
    start = -room.ctypes.data % _LINE_BYTES
    return room[start : start + size].view(dtype).reshape(shape)


class _Operands:
    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.context, self.builder = context, builder
        self.kinds, self.values = signature.args, values
        self.vector = ir.VectorType(context.get_value_type(self.kinds[0].dtype), LANES)

    def array(self, place: int) -> Any:
        return self.context.make_array(self.kinds[place])(
            self.context, self.builder, self.values[place]
        )

    def cast(self, place: int, kind: Any) -> Any:
        return self.context.cast(self.builder, self.values[place], self.kinds[place], kind)

    def item(self, place: int, index: Any, kind: Any) -> Any:
        value = self.builder.load(self.builder.gep(self.array(place).data, [index]))
        return self.context.cast(self.builder, value, self.kinds[place].dtype, kind)

    def lanes(self, place: int, index: Any) -> Any:
        address = self.builder.gep(self.array(place).data, [index])
        return self.builder.bitcast(address, self.vector.as_pointer())

    def lanes_of_row(self, place: int, row: Any, column: Any) -> Any:
        width = self.builder.extract_value(self.array(place).shape, 1)
        return self.lanes(place, self.builder.add(self.builder.mul(row, width), column))

    def splat(self, value: Any) -> Any:
        first = self.builder.insert_element(self.vector(ir.Undefined), value, _I32(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(_I32, LANES)(None))

    def sizes(self, source: Any) -> Any:
        """The absolute values of the vector at this address."""
        name = f"llvm.fabs.v{LANES}f{self.kinds[0].dtype.bitwidth}"
        kind = ir.FunctionType(self.vector, [self.vector])
        absolute = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(absolute, [self.builder.load(source, align=4)])

    def multiply_add(self, total: Any, weight: Any, source: Any) -> None:
        builder = self.builder
        product = builder.fmul(self.splat(weight), builder.load(source, align=4), flags=_FUSED)
        grown = builder.fadd(builder.load(total, align=4), product, flags=_FUSED)
        builder.store(grown, total, align=4)


@intrinsic
def add_lanes(_context: Any, out: Any, matrix: Any, row: Any, column: Any, weight: Any) -> Any:
    """`out[column:][:LANES] += weight * matrix[row, column:][:LANES]`."""

    def emit(*call: Any) -> None:
        given = _Operands(*call)
        row, column = given.cast(2, types.intp), given.cast(3, types.intp)
        source = given.lanes_of_row(1, row, column)
        given.multiply_add(given.lanes(0, column), given.cast(4, out.dtype), source)

    return types.void(out, matrix, row, column, weight), emit


@intrinsic
def add_products(_context: Any, out: Any, left: Any, right: Any, weight: Any) -> Any:
    """`out[:LANES] += weight * left[:LANES] * right[:LANES]`."""

    def emit(*call: Any) -> None:
        given = _Operands(*call)
        builder, start = given.builder, given.context.get_constant(types.intp, 0)
        product = builder.fmul(*(builder.load(given.lanes(k, start), align=4) for k in (1, 2)))
        source = cgutils.alloca_once_value(builder, product)
        given.multiply_add(given.lanes(0, start), given.cast(3, out.dtype), source)

    return types.void(out, left, right, weight), emit


def _combiner(width: int, adds: bool = False) -> Any:
    """`out.flat[at:][:width] = weights[a:b] @ matrix[rows[a:b], column:][:, :width]`, or `+=`.

    `span` is (a, b), as int64.
    """

    def emit(*call: Any) -> None:
        given = _Operands(*call)
        builder, shifts = given.builder, range(0, width, LANES)
        at, column = given.cast(1, types.intp), given.cast(3, types.intp)
        outs = [given.lanes(0, builder.add(at, at.type(shift))) for shift in shifts]
        starts = (builder.load(out, align=4) if adds else given.vector(None) for out in outs)
        totals = [cgutils.alloca_once_value(builder, start) for start in starts]
        first, last = cgutils.unpack_tuple(builder, given.values[6], 2)
        with cgutils.for_range(builder, last, start=first) as loop:
            row = given.item(4, loop.index, types.intp)
            weight = given.item(5, loop.index, given.kinds[0].dtype)
            for total, shift in zip(totals, shifts, strict=True):
                source = given.lanes_of_row(2, row, builder.add(column, column.type(shift)))
                given.multiply_add(total, weight, source)
        for total, out in zip(totals, outs, strict=True):
            builder.store(builder.load(total), out, align=4)

    def combine(
        _context: Any,
        out: Any,
        at: Any,
        matrix: Any,
        column: Any,
        rows: Any,
        weights: Any,
        span: Any,
    ) -> Any:
        return types.void(out, at, matrix, column, rows, weights, span), emit

    return intrinsic(combine)


combine_lanes, combine_two = _combiner(LANES), _combiner(2 * LANES)
combine_strip, add_to_strip = _combiner(STRIP), _combiner(STRIP, adds=True)


@intrinsic
def any_positive(_context: Any, values: Any, start: Any) -> Any:
    """`(values[start:][:STRIP] > 0).any()`."""

    def emit(*call: Any) -> Any:
        given = _Operands(*call)
        builder, start, bits = given.builder, given.cast(1, types.intp), ir.IntType(LANES)(0)
        for shift in range(0, STRIP, LANES):
            some = builder.load(given.lanes(0, builder.add(start, start.type(shift))), align=4)
            signs = builder.fcmp_ordered(">", some, given.vector(None))
            bits = builder.or_(bits, builder.bitcast(signs, bits.type))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(values, start), emit


@intrinsic
def bits_over(_context: Any, values: Any, start: Any, bound: Any) -> Any:
    """Bit k is set where `abs(values[start + k]) > bound`, for k under STRIP."""

    def emit(*call: Any) -> Any:
        given = _Operands(*call)
        builder, start, bits = given.builder, given.cast(1, types.intp), _I64(0)
        bounds = given.splat(given.cast(2, values.dtype))
        for shift in range(0, STRIP, LANES):
            some = given.sizes(given.lanes(0, builder.add(start, start.type(shift))))
            found = builder.bitcast(builder.fcmp_ordered(">", some, bounds), ir.IntType(LANES))
            bits = builder.or_(bits, builder.shl(builder.zext(found, _I64), _I64(shift)))
        return bits

    return types.uint64(values, start, bound), emit


@intrinsic
def largest_product(_context: Any, values: Any, weights: Any) -> Any:
    """`(abs(values) * weights).max()`, where the length is a multiple of LANES."""

    def emit(*call: Any) -> Any:
        given = _Operands(*call)
        builder, length = given.builder, given.array(0).nitems
        largest = cgutils.alloca_once_value(builder, given.vector(None))

        def larger(first: Any, second: Any) -> Any:
            return builder.select(builder.fcmp_ordered(">", first, second), first, second)

        with cgutils.for_range_slice(builder, length.type(0), length, length.type(LANES)) as (
            at,
            _,
        ):
            product = builder.fmul(given.sizes(given.lanes(0, at)), given.sizes(given.lanes(1, at)))
            builder.store(larger(product, builder.load(largest)), largest)
        left = builder.load(largest)
        while (half := left.type.count // 2) > 0:
            masks = (ir.VectorType(_I32, half)([*range(k, k + half)]) for k in (0, half))
            left = larger(*(builder.shuffle_vector(left, left, mask) for mask in masks))
        return builder.extract_element(left, _I32(0))

    return values.dtype(values, weights), emit


@intrinsic
def spread_lanes(
    _context: Any, out: Any, source: Any, row: Any, rows: Any, weights: Any, span: Any
) -> Any:
    """`out[rows[a:b]] += weights[a:b, None] * source[row]`, where rows are LANES long.

    `span` is (a, b), as int64.
    """

    def emit(*call: Any) -> None:
        given = _Operands(*call)
        builder, start = given.builder, given.context.get_constant(types.intp, 0)
        held = builder.load(given.lanes_of_row(1, given.cast(2, types.intp), start), align=4)
        source = cgutils.alloca_once_value(builder, held)
        first, last = cgutils.unpack_tuple(builder, given.values[5], 2)
        with cgutils.for_range(builder, last, start=first) as loop:
            at = builder.mul(given.item(3, loop.index, types.intp), start.type(LANES))
            given.multiply_add(given.lanes(0, at), given.item(4, loop.index, out.dtype), source)

    return types.void(out, source, row, rows, weights, span), emit


@intrinsic
def clear_lanes(_context: Any, out: Any, row: Any) -> Any:
    """`out[row] = 0`, where rows are LANES long."""

    def emit(*call: Any) -> None:
        given = _Operands(*call)
        at = given.builder.mul(
            given.cast(1, types.intp), given.context.get_constant(types.intp, LANES)
        )
        given.builder.store(given.vector(None), given.lanes(0, at), align=4)

    return types.void(out, row), emit


@intrinsic
def prefetch(_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start fetching `matrix[row, column]` into the second-level cache."""

    def emit(*call: Any) -> None:
        given = _Operands(*call)
        address = given.lanes_of_row(0, given.cast(1, types.intp), given.cast(2, types.intp))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        hint = cgutils.get_or_insert_function(given.builder.module, kind, "llvm.prefetch.p0")
        for_reading, locality, of_data = _I32(0), _I32(2), _I32(1)
        pointer = given.builder.bitcast(address, cgutils.voidptr_t)
        given.builder.call(hint, [pointer, for_reading, locality, of_data])

    return types.void(matrix, row, column), emit
