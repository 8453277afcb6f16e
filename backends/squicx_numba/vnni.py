"""One tile of an 8-bit product with AVX-512 VNNI, which LLVM does not find by itself."""

from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils

from squicx_numba.compiler import intrinsic

# 6 rows by 4 vectors of sums, 4 vectors of operands and a broadcast fill 29 of the 32 registers.
TILE_ROWS, TILE_COLS = 6, 64
_LANES = 16
_VECTORS = TILE_COLS // _LANES
_I32, _I64 = ir.IntType(32), ir.IntType(64)
_INTS, _FLOATS = ir.VectorType(_I32, _LANES), ir.VectorType(ir.FloatType(), _LANES)


@cache
def is_available() -> bool:
    """Whether numba compiles for this processor, and the processor has the instruction."""
    settings = vars(config)
    is_redirected = any(settings[name] for name in ("CPU_NAME", "CPU_FEATURES", "DISABLE_JIT"))
    if is_redirected or not settings["ENABLE_AVX"]:
        return False
    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:
        return False
    return all(features.get(name) for name in ("avx512vnni", "avx512bw"))


@intrinsic
def nominate_tile(
    _context: Any, rows: Any, row_terms: Any, panel: Any, offsets: Any, col_terms: Any, masks: Any
) -> Any:
    """Set bit j of `masks[i]` where the product of row i and column j may pass its floor.

    `rows` is (depth, TILE_ROWS) and `panel` (depth, TILE_COLS). Each int32 in them holds four
    samples, unsigned in `rows` and signed in `panel`. The sums start from `offsets`. With
    (a, b, c) = `row_terms[:, i]` and (s, f, e) = `col_terms[:, j]`, the test is
    `|sum| * s > a * f + b * e + c`. Returns the union of the masks.
    """
    return types.uint64(rows, row_terms, panel, offsets, col_terms, masks), _emit_tile


def _emit_tile(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    rows, row_terms, panel, offsets, col_terms, masks = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    emit = _Vectors(builder)
    sums = _emit_sums(emit, rows, panel, offsets)
    union = _I64(0)
    for i in range(TILE_ROWS):
        a, b, c = (emit.splat(row_terms, _I64(term * TILE_ROWS + i), _FLOATS) for term in range(3))
        mask = _I64(0)
        for v in range(_VECTORS):
            s, f, e = (
                emit.load(col_terms, _I64(term * TILE_COLS + v * _LANES), _FLOATS)
                for term in range(3)
            )
            size = emit.call("fabs", builder.sitofp(builder.load(sums[i][v]), _FLOATS))
            floor = emit.call("fma", a, f, emit.call("fma", b, e, c))
            passes = builder.fcmp_ordered(">", builder.fmul(size, s), floor)
            bits = builder.zext(builder.bitcast(passes, ir.IntType(_LANES)), _I64)
            mask = builder.or_(mask, builder.shl(bits, _I64(v * _LANES)))
        builder.store(mask, builder.gep(masks.data, [_I64(i)]))
        union = builder.or_(union, mask)
    return union


def _emit_sums(emit: "_Vectors", rows: Any, panel: Any, offsets: Any) -> list[list[Any]]:
    builder = emit.builder
    starts = [emit.load(offsets, _I64(v * _LANES), _INTS) for v in range(_VECTORS)]
    sums = [[cgutils.alloca_once(builder, _INTS) for _ in starts] for _ in range(TILE_ROWS)]
    for row in sums:
        for total, start in zip(row, starts, strict=True):
            builder.store(start, total)
    multiply_add = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_INTS, [_INTS] * 3), "llvm.x86.avx512.vpdpbusd.512"
    )
    with cgutils.for_range(builder, builder.extract_value(rows.shape, 0)) as loop:

        def place(width: int, index: int) -> Any:
            return builder.add(builder.mul(loop.index, _I64(width)), _I64(index))

        signed = [emit.load(panel, place(TILE_COLS, v * _LANES), _INTS) for v in range(_VECTORS)]
        for i, row in enumerate(sums):
            unsigned = emit.splat(rows, place(TILE_ROWS, i), _INTS)
            for total, operand in zip(row, signed, strict=True):
                grown = builder.call(multiply_add, [builder.load(total), unsigned, operand])
                builder.store(grown, total)
    return sums


class _Vectors:
    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def load(self, array: Any, index: Any, kind: Any) -> Any:
        address = self.builder.bitcast(self.builder.gep(array.data, [index]), kind.as_pointer())
        return self.builder.load(address, align=4)

    def splat(self, array: Any, index: Any, kind: Any) -> Any:
        value = self.builder.load(self.builder.gep(array.data, [index]))
        first = self.builder.insert_element(kind(ir.Undefined), value, _I32(0))
        return self.builder.shuffle_vector(first, first, _INTS(None))

    def call(self, name: str, *operands: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(operands))
        function = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v16f32")
        return self.builder.call(function, operands)
