"""The checked product of a dense or sparse matrix with a thin block, and `@` for a `Csr`."""

import operator
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import overload

from rgeo._native.jit import generic, helper, public
from rgeo._native.memory import address_of, array_at, viewed
from rgeo._native.tuple_attributes import add_tuple_attribute
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail, output_of_shape, shaped
from rgeo._numerics.products import gram, threaded_product
from rgeo._numerics.sparse import Csr, is_csr_type
from rgeo._numerics.sparse_products import sparse_product, sparse_transposed_product


class _Transposed(NamedTuple):
    matrix: Csr
    shape: tuple[int, int]


def _is_transposed(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is _Transposed


def _entries(a: Any) -> Any:
    """The array type of a matrix's numbers."""
    if _is_transposed(a):
        return a[0][0]
    if is_csr_type(a):
        return a[0]
    if isinstance(a, types.Array) and a.ndim == 2:
        return a
    raise TypingError(f"a must be a matrix or a Csr, not {a}")


@helper
def _by_rows(a: Array, x: Array, result: Array, out: Any) -> None:
    threaded_product(shaped(a, a.shape, x, "a", out), x, result)


@generic
def _multiply(a: Any, x: Any, result: Any, out: Any) -> Any:
    if _is_transposed(a):
        return lambda a, x, result, out: sparse_transposed_product(a.matrix, x, result)
    if is_csr_type(a):
        return lambda a, x, result, out: sparse_product(a, x, result)
    if a.layout == "C" or not (a.dtype == x.dtype == types.float64 and a.aligned):
        return lambda a, x, result, out: _by_rows(a, x, result, out)

    def by_strides(a: Array, x: Array, result: Array, out: Any) -> None:
        m, n = a.shape
        if a.strides == (8, 8 * m):  # a transpose, which a copy would take longer over
            gram(shaped(array_at(address_of(a), (n, m), x), (n, m), x, "a", out), x, result)
        elif a.strides == (8 * n, 8):
            _by_rows(array_at(address_of(a), (m, n), x), x, result, out)
        else:
            _by_rows(a, x, result, out)

    return by_strides


@generic
def _matmul(a: Any, x: Any, out: Any) -> Any:
    if not (isinstance(x, types.Array) and x.ndim in (1, 2)):
        raise TypingError(f"x must be a vector or a matrix, not {x}")
    is_complex = any(isinstance(kind.dtype, types.Complex) for kind in (_entries(a), x))
    dtype = np.complex128 if is_complex else np.float64

    def implementation(a: Any, x: Array, out: Any) -> Array:
        m, n = a.shape
        if len(x) != n:
            fail("a has shape {} but x has shape {}", (a.shape, x.shape))
        clean = shaped(x, x.shape, dtype, "x", out)
        result = output_of_shape((m,) + x.shape[1:], dtype, out)
        p = x.shape[-1] if x.ndim == 2 else 1
        _multiply(a, viewed(clean, (n, p), dtype), viewed(result, (m, p), dtype), out)
        return result

    return implementation


@public
def matmul(a: Any, x: Array, out: Array | None = None) -> Array:
    """a x, for a dense matrix or a `Csr` of shape (m, n) and x of shape (n,) or (n, p).

    It is at its best for x with 2 to 16 columns, and leaves wide and complex dense products to
    BLAS. On the main thread, large products use as many threads as Numba is set to, and their
    result does not depend on that number.
    """
    return _matmul(a, x, out)


@overload(operator.matmul, strict=False)
def _at_operator(a: Any, b: Any) -> Any:
    if is_csr_type(a) or _is_transposed(a):
        return lambda a, b: matmul(a, b)
    if is_csr_type(b) or _is_transposed(b):
        return lambda a, b: np.ascontiguousarray(matmul(b.T, a.T).T)
    return None


@generic
def _transpose(a: Any) -> Any:
    if is_csr_type(a):
        return lambda a: _Transposed(a, (a.shape[1], a.shape[0]))
    return lambda a: a.matrix


add_tuple_attribute((Csr, _Transposed), "T", _transpose)
