"""BLAS and LAPACK on parts of flat arrays, called from inside kernels.

numba's own `np.dot` takes only whole contiguous arrays and cannot add to its result. The routines'
addresses come as an argument, since a kernel that held them could not be kept on disk.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from squicx.protocol.types import Array
from squicx_numba.compiler import intrinsic

GEMM, SYRK, TRMM, POTRF, TRTRI = range(5)
PLAIN, TRANSPOSED, LOWER, LEFT, RIGHT, NOT_UNIT = map(ord, "NTLLRN")
_ROUTINES = ("blas gemm", "blas syrk", "blas trmm", "lapack potrf", "lapack trtri")


@cache
def addresses(dtype: np.dtype) -> Array:
    prefix = "s" if dtype == np.float32 else "d"
    return np.array(
        [
            get_cython_function_address(f"scipy.linalg.cython_{library}", prefix + name)
            for library, name in map(str.split, _ROUTINES)
        ],
        np.uintp,
    )


def _is_matrix(kind: Any) -> bool:
    return isinstance(kind, types.BaseTuple)


@intrinsic
def fortran(_context: Any, address: Any, arguments: Any) -> Any:
    """Call a routine with a tuple of its arguments. Returns the last, which is LAPACK's `info`.

    A matrix is `(array, start)`, by columns. Letters are given by their codes, and fractions are
    rounded to the matrices' type.
    """
    number = next(kind[0].dtype for kind in arguments if _is_matrix(kind))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        given = cgutils.unpack_tuple(builder, values[1])
        for kind, value in zip(signature.args[1], given, strict=True):
            if _is_matrix(kind):
                array, start = cgutils.unpack_tuple(builder, value)
                data = context.make_array(kind[0])(context, builder, array).data
                pointer = builder.gep(data, [context.cast(builder, start, kind[1], types.intp)])
            else:
                # The low bytes come first, so this serves as a letter and as any whole number.
                held = number if isinstance(kind, types.Float) else types.int64
                pointer = cgutils.alloca_once(builder, context.get_value_type(held))
                builder.store(context.cast(builder, value, kind, held), pointer)
            pointers.append(pointer)
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        untyped = [builder.bitcast(each, cgutils.voidptr_t) for each in pointers]
        builder.call(builder.inttoptr(values[0], routine.as_pointer()), untyped)
        return builder.load(pointers[-1])

    return types.int64(address, arguments), emit
