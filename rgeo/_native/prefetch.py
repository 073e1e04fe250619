"""A hint that memory will soon be read. The processor's own guesses stop at every page's end."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rgeo._native.bridge import call_c

_READ, _KEEP_NEAR, _DATA = ir.IntType(32)(0), ir.IntType(32)(3), ir.IntType(32)(1)


@intrinsic
def prefetch(typing_context: Any, data: Any, index: Any) -> Any:
    """Start loading `data[index]`, which may lie beyond the end of its array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(builder.gep(values[0], [values[1]]), cgutils.voidptr_t)
        call_c(builder, "llvm.prefetch.p0", ir.VoidType(), place, _READ, _KEEP_NEAR, _DATA)
        return context.get_dummy_value()

    return types.none(data, types.intp), emit
