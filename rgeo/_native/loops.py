"""Calls by address: of the machine's kernels, and of the inner loops of NumPy's and SciPy's ufuncs.

Those loops need no compiling and no GIL, and give the very numbers that the user's function gets.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rgeo._native.bridge import WORD
from rgeo._native.calls import emit_checked_call, function_at

_KERNEL = types.intp(*[types.intp] * 6)
_word_at = ctypes.c_ssize_t.from_address


class _Ufunc(ctypes.Structure):
    """The start of `PyUFuncObject` in NumPy's C API, after the head that all objects have."""

    _fields_ = (
        ("counts", ctypes.c_int * 4),
        ("functions", ctypes.POINTER(ctypes.c_ssize_t)),
        ("data", ctypes.POINTER(ctypes.c_ssize_t)),
    )


def inner_loop(ufunc: np.ufunc, kinds: str) -> tuple[int, int]:
    """The loop for types such as "dd->d", and the last argument that it takes."""
    record, place = _Ufunc.from_address(id(ufunc) + object.__basicsize__), ufunc.types.index(kinds)
    return record.functions[place], record.data[place] if record.data else 0


def data_address(array: np.ndarray) -> int:
    """`array.ctypes.data` in a tenth of the time. It is the first field, by NumPy's C API."""
    return _word_at(id(array) + object.__basicsize__).value


@intrinsic
def call_kernel(typing_context: Any, address: Any, words: Any) -> Any:
    """Call a linked function from six words to one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = function_at(context, builder, values[0], _KERNEL)
        given = cgutils.unpack_tuple(builder, values[1])
        return emit_checked_call(context, builder, callee, _KERNEL, given)

    return types.intp(types.intp, types.UniTuple(types.intp, 6)), emit


@intrinsic
def call_loop(typing_context: Any, address: Any, operands: Any, words: Any) -> Any:
    """Call an inner loop on up to four operands. The words are its sizes, steps and data."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(ir.VoidType(), [WORD] * 4)
        listed = builder.ptrtoint(cgutils.alloca_once_value(builder, values[1]), WORD)
        callee = builder.inttoptr(values[0], prototype.as_pointer())
        builder.call(callee, [listed, *cgutils.unpack_tuple(builder, values[2])])
        return context.get_dummy_value()

    return types.none(
        types.intp, types.UniTuple(types.intp, 4), types.UniTuple(types.intp, 3)
    ), emit
