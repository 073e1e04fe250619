"""SciPy's BLAS, through Numba's wrappers, which are built for one width of integer."""

import ctypes
from typing import Any

import numpy as np
from numba import types
from numba.extending import get_cython_function_address, intrinsic

from rgeo._native.bridge import emit_lazy_address

gemm = types.ExternalFunction("numba_xxgemm", types.intc(*[types.char] * 3, *[types.intp] * 11))
gemv = types.ExternalFunction("numba_xxgemv", types.intc(*[types.char] * 2, *[types.intp] * 8))


def _scipy_bits() -> int:
    """Found by trial, with a count that is 1 in 32 bits and negative in 64."""
    count, step = np.array([1, -1], np.int32), np.array([1], np.intp)
    source, target = np.ones(1), np.zeros(1)
    address = get_cython_function_address("scipy.linalg.cython_blas", "dcopy")
    copy = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)
    copy(*(array.ctypes.data for array in (count, source, step, target, step)))
    return 32 if target[0] else 64


def _largest_size() -> int:
    from numba.np.linalg import F_INT_nptype  # slow to import

    found, expected = _scipy_bits(), np.iinfo(F_INT_nptype)
    if found != expected.bits:
        raise RuntimeError(
            f"SciPy's BLAS takes {found}-bit integers but Numba was built for {expected.bits}-bit "
            "ones; install builds of the two that agree"
        )
    return expected.max


@intrinsic
def check_blas(typing_context: Any) -> Any:
    """Call this before BLAS or LAPACK. It returns the largest size that they take. The check runs
    once in each process, since cached code may meet another SciPy."""
    return types.intp(), lambda c, builder, *_: emit_lazy_address(c, builder, _largest_size)
