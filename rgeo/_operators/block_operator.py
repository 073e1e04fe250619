"""Matrices and operators of every kind behind one handle, which multiplies blocks of any width."""

import ctypes
from collections.abc import Callable
from copy import copy as shallow_copy
from typing import Any

import numpy as np
from numba import types

from rgeo._bundle import forms
from rgeo._native import handles, simd
from rgeo._native.adapter import Bundle, Entry, Input, Output, Span
from rgeo._native.jit import helper, is_own, linked, public
from rgeo._native.layouts import WRONG_SHAPE, Layout, Leaf, Placement
from rgeo._native.masks import unmasked
from rgeo._native.memory import Struct, address_of, array_at, empty, in_ctypes, pointer
from rgeo._native.owned import owned_type, record
from rgeo._native.scratch import scratch
from rgeo._native.short_loops import short_loops
from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._numerics.arguments import shaped, store
from rgeo._numerics.matmul import matmul
from rgeo._numerics.sparse import Csr, csr, for_compiled_code, is_scipy_sparse
from rgeo._numerics.vectors import copy, scale
from rgeo._operators.split_blocks import (
    join_into,
    joined,
    split,
    split_into,
    times_dense,
    times_sparse,
)


class Handle(metaclass=Struct):
    """An `Operator` as compiled code sees it."""

    owner: int
    bundle: Bundle
    size: int
    factor: float  # multiplies every product
    columns: int  # multiplied so far
    inverse: int  # the address of another handle, or 0


@linked
def multiply(handle: Handle, x: Matrix, out: Matrix) -> None:
    """out = the operator times x, unchecked. A bundle's layout is fixed and a block's width is
    not, so each block travels as its address and shape. One with twice the rows is a split block,
    which the function sees side by side. A complex operator takes no other."""
    words, is_split = scratch((6,), np.intp), len(x) == 2 * handle.size
    rows, width = (handle.size, 2 * x.shape[1]) if is_split else x.shape
    words[0], words[1], words[2] = address_of(x), rows, width
    words[3], words[4], words[5] = address_of(out), rows, width
    handles.invoke(handle.bundle, 0, words, None, None, None, address_of(words) + 24)
    handle.columns += x.shape[1]
    if handle.factor != 1.0:
        scale(handle.factor, out, out)


@helper
def _block_at(address: int) -> Matrix:
    words = pointer(address, np.intp)
    return array_at(words[0], (words[1], words[2]), np.float64)


@public
def _read_block(view: None, address: int) -> Matrix:
    return _block_at(address)


@public
def _copy_block(view: None, address: int) -> Matrix:
    block = _block_at(address)
    kept = empty(block.shape, block)
    copy(block, kept)
    return kept


@public
def _store_block(answer: Any, view: None, address: int, name: str) -> float:
    store(answer, _block_at(address), name)
    return 0.0


@public
def _join_block(view: None, address: int) -> Array:
    parts = _block_at(address)
    block = empty((len(parts), parts.shape[1] // 2), np.complex128)
    join_into(parts, block)
    return block


@public
def _split_block(answer: Any, view: None, address: int, name: str) -> float:
    parts = _block_at(address)
    split_into(shaped(answer, (len(parts), parts.shape[1] // 2), np.complex128, name), parts)
    return 0.0


@public
def _times_matrix(x: Matrix, product: Matrix, a: Any) -> None:
    matmul(a, x, product)


@public(lean=True)
def times_diagonal(x: Matrix, product: Matrix, diagonal: Vector) -> None:
    p, given, written = x.shape[1], pointer(x, np.float64), pointer(product, np.float64)
    lanes, whole = simd.LANES, max(len(x) - simd.LANES, 0)
    short_loops()
    for i in range(whole):  # a mask is slow, and what spills over is written again
        weight = pointer(diagonal, np.float64)[i]
        for at in range(i * p, i * p + p, lanes):
            simd.store(
                written, at, lanes, simd.fma(weight, simd.load(given, at, lanes), simd.zero())
            )
    for at in range(whole * p, x.size):
        written[at] = diagonal[at // p] * given[at]


@public
def _product(operator: Any, x: Matrix, out: Matrix) -> None:
    multiply(record(operator), x, out)


_BLOCK, _COPIED_BLOCK = Input(Span.NONE, _read_block), Input(Span.NONE, _copy_block)
_TO_BLOCK = Output(Span.NONE, _store_block, forms.TO_POINT.from_python)
_COMPLEX_BLOCK = Input(Span.NONE, _join_block)
_TO_COMPLEX_BLOCK = Output(Span.NONE, _split_block, forms.TO_POINT.from_python)
_NO_POINT = Layout(Leaf((1,), np.dtype(np.float64)))


class Operator:
    """An n x n linear map. `function(x, *args)` gives its product with an (n, m) block, or, if
    `fills`, `function(x, product, *args)` writes it. `matrix` is None unless entries are known.

    A real operator multiplies a complex block as two real ones. The function of a complex operator
    gets complex blocks, or, if it fills, split ones side by side.
    """

    _numba_type_ = owned_type(Handle.numba_type, types.float64[:, ::1])

    def __init__(
        self,
        name: str,
        n: int,
        function: Callable[..., Any],
        args: tuple[Any, ...] = (),
        fills: bool = False,
        matrix: Any = None,
        inverse: "Operator | None" = None,
        is_complex: bool = False,
    ) -> None:
        self._recipe = name, n, function, args, fills, matrix
        self.name, self.n, self.matrix, self.is_complex = name, n, matrix, is_complex
        self._inverse = inverse
        jitted = handles.weakly(function)
        # A user's function may keep or change what it is given.
        given, returned = _BLOCK if is_own(function) else _COPIED_BLOCK, _TO_BLOCK
        if is_complex and not fills:
            given, returned = _COMPLEX_BLOCK, _TO_COMPLEX_BLOCK
        inputs = ((0, given), (4, _BLOCK))[: 1 + fills]
        entry = Entry(name, jitted, inputs, forms.TO_TRUTH if fills else returned, True, False)
        native = for_compiled_code(args) if jitted else ()
        place = Placement(_NO_POINT)
        self._binding = handles.Binding((entry,), {name: function}, args, native, place)
        bundle = ctypes.addressof(self._binding.record)
        self.handle = in_ctypes(Handle)(owner=id(self), bundle=bundle, size=n, factor=1.0)
        self.handle.inverse = 0 if inverse is None else inverse._address
        self._address: int = ctypes.addressof(self.handle)

    def with_inverse(self, inverse: "Operator") -> "Operator":
        return Operator(*self._recipe, inverse, self.is_complex)

    def called_with(self, dtype: type) -> "Operator":
        """The same function, to be given blocks of float or of complex."""
        return Operator(*self._recipe, None, dtype is complex)

    def __reduce__(self) -> tuple[Any, ...]:
        return Operator, (*self._recipe, self._inverse, self.is_complex)

    def __matmul__(self, x: Array) -> Array:
        is_split = self.is_complex or x.dtype.kind == "c"
        x = split(x) if is_split else np.require(x, np.float64, ("C", "W"))
        out = np.empty(x.shape)
        _product(self, x, out)
        return joined(out) if is_split else out


def size_of_operator(value: Any, name: str) -> int | None:
    """The n of an n x n matrix or operator, or None for a function, which has no shape."""
    if callable(value) and not hasattr(value, "shape"):
        return None
    shape = value.shape if hasattr(value, "shape") else forms.as_numbers(value, name).shape
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} has shape {tuple(shape)} but must be square")
    return int(shape[0])


def as_operator(value: Any, name: str, n: int, args: tuple[Any, ...] = ()) -> Operator:
    """Any matrix, LinearOperator or function `(x, *args)`, checked to be n x n. A function counts
    as real, and so does a LinearOperator unless its dtype is complex."""
    value = unmasked(value, name)
    size = size_of_operator(value, name)
    if size is None:
        return Operator(name, n, value, args)
    if size != n:
        raise ValueError(WRONG_SHAPE.format(name, (size, size), (n, n)))
    if hasattr(value, "matmat"):
        is_complex = getattr(getattr(value, "dtype", None), "kind", "") == "c"
        return Operator(name, n, value.matmat, is_complex=is_complex)
    if isinstance(value, Csr) or is_scipy_sparse(value):
        import scipy.sparse

        given = scipy.sparse.csr_array(value[:3], (n, n)) if isinstance(value, Csr) else value
        native: Any = csr(given)
        if type(given) is scipy.sparse.csr_array and _holds_just(given, native):
            matrix = shallow_copy(given)  # spares SciPy's checks of what `csr` has checked
        else:
            matrix = scipy.sparse.csr_array(native[:3], (n, n))
    else:
        native = matrix = forms.as_numbers(value, name)
    if matrix.dtype.kind == "c":
        if isinstance(native, Csr):  # bare arrays are far quicker to bind than a tuple of them
            return Operator(name, n, times_sparse, native[:3], True, matrix, is_complex=True)
        return Operator(name, n, times_dense, (native,), True, matrix, is_complex=True)
    if isinstance(native, Csr) and _is_diagonal(native):
        return Operator(name, n, times_diagonal, (native.data,), True, matrix)
    return Operator(name, n, _times_matrix, (native,), True, matrix)


def _holds_just(matrix: Any, a: Csr) -> bool:
    """Whether a SciPy matrix has these very arrays, with no unused entries."""
    is_shared = matrix.data is a.data and matrix.indices is a.indices and matrix.indptr is a.indptr
    return is_shared and len(a.data) == len(a.indices) == a.indptr[-1]


def _is_diagonal(a: Csr) -> bool:
    counting = np.arange(len(a.indptr))
    return np.array_equal(a.indices, counting[:-1]) and np.array_equal(a.indptr, counting)
