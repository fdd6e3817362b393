"""SciPy's BLAS and LAPACK, callable from kernels with Fortran's arguments given by value.

Routines are linked by name and not by address, so that compiled kernels can be cached.
"""

import sys
from collections.abc import Callable
from types import ModuleType

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import cython_blas, cython_lapack

LEFT, RIGHT, LOWER, UPPER, PLAIN, TRANSPOSED, UNIT, NON_UNIT = b"LRLUNTUN"


# Every integer is passed in 64 bits, which a little-endian callee may as well read as 32 bits or
# as a character. Cached kernels thus stay right whichever width SciPy was built with.
def _bind(module: ModuleType, name: str) -> Callable:
    symbol = f"pymc_slm_{name}"
    binding.add_symbol(symbol, get_cython_function_address(module.__name__, name))

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> ir.Value | None:
        addresses = []
        for kind, value in zip(
            signature.args[0], cgutils.unpack_tuple(builder, args[0]), strict=True
        ):
            if isinstance(kind, types.Integer):
                value = context.cast(builder, value, kind, types.int64)
            if not isinstance(kind, types.CPointer):
                value = cgutils.alloca_once_value(builder, value)
            addresses.append(builder.bitcast(value, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(addresses))
        builder.call(cgutils.get_or_insert_function(builder.module, prototype, symbol), addresses)
        # LAPACK reports in its last argument; for BLAS this value means nothing.
        return builder.load(builder.bitcast(addresses[-1], ir.IntType(32).as_pointer()))

    def routine(typing_context: object, *args: object) -> tuple:
        return types.int32(types.StarArgTuple.from_types(args)), generate

    return intrinsic(routine)


if sys.byteorder != "little":
    raise ImportError("pymc-slm's sparse matrix kernels need a little-endian processor")

gemm, symm, syrk, trsm = (_bind(cython_blas, f"d{n}") for n in ("gemm", "symm", "syrk", "trsm"))
potrf, potri = (_bind(cython_lapack, name) for name in ("dpotrf", "dpotri"))
