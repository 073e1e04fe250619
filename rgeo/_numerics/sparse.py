"""Sparse matrices for compiled code, and their products with clean blocks."""

import sys
from typing import Any, NamedTuple

import numpy as np
from numba import types

from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import pointer
from rgeo._native.pool import threaded
from rgeo._native.prefetch import prefetch
from rgeo._native.short_loops import short_loops
from rgeo._native.simd import LANES, fma, load, load_start, store, zero
from rgeo._native.sources import pickled_as
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.masks import unmasked
from rgeo._numerics.vectors import fill

_THREADED_NONZEROS = 100_000
_AHEAD = 512  # nonzeros between the one in use and the one being fetched


@pickled_as("rgeo.linalg")
class Csr(NamedTuple):
    """A sparse matrix by rows, with SciPy's fields. Jitted code can use `a @ x`, `x @ a`
    and `a.T @ x`. Products trust the indices; `csr` checks them."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]


def is_scipy_sparse(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")  # slow to import, and needless if nobody has
    return module is not None and module.issparse(value)


def is_csr_type(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Csr


def csr(matrix: Any) -> Csr:
    """Any SciPy sparse matrix in the form that jitted code takes. A float64 or complex128 matrix
    that is stored by rows is not copied."""
    if not is_scipy_sparse(matrix):
        raise TypeError(f"matrix must be a SciPy sparse matrix, not {type(matrix).__name__}")
    if matrix.ndim != 2:
        raise ValueError(f"matrix has shape {matrix.shape} but must be 2-dimensional")
    unmasked(getattr(matrix, "data", None), "matrix.data")
    rows = matrix.tocsr()
    data = np.ascontiguousarray(rows.data, complex if rows.dtype.kind == "c" else float)
    indices, indptr = np.ascontiguousarray(rows.indices), np.ascontiguousarray(rows.indptr)
    m, n = map(int, rows.shape)
    valid = len(indptr) == m + 1 and indptr[0] == 0 and indptr[-1] <= min(len(indices), len(data))
    used = indices[: indptr[-1]]
    if not valid or (np.diff(indptr) < 0).any() or (used < 0).any() or (used >= n).any():
        raise ValueError("the sparse matrix is damaged: its indices do not fit its shape")
    return Csr(data, indices, indptr, (m, n))


def for_compiled_code(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """The values, with each SciPy sparse matrix as a `Csr`, inside plain tuples too, and no
    masked array."""

    def convert(value: Any) -> Any:
        if type(value) is np.ndarray:
            return value
        if type(value) is tuple:
            return tuple(map(convert, value))
        return csr(value) if is_scipy_sparse(value) else value

    return tuple(map(convert, unmasked(values, "args")))


@linked
def check_structure(a: Csr, name: str) -> None:
    """Refuse a matrix, made in compiled code, whose indices would lead out of bounds."""
    m, n = a.shape
    valid = m >= 0 and len(a.indptr) == m + 1 and a.indptr[0] == 0
    valid = valid and a.indptr[m] <= min(len(a.indices), len(a.data))
    for i in range(m if valid else 0):
        valid &= a.indptr[i] <= a.indptr[i + 1]
    for k in range(a.indptr[m] if valid else 0):
        valid &= 0 <= a.indices[k] < n
    if not valid:
        fail("{} is a sparse matrix whose indices do not fit its shape", (name,))


@linked(lean=True)
def _single_rows(a: Csr, x: Array, out: Array, first: int, last: int) -> None:
    """x is one column."""
    source, k = pointer(x, x), np.uintp(a.indptr[first])
    for i in range(np.uintp(first), np.uintp(last)):
        total, end = 0.0, np.uintp(a.indptr[i + np.uintp(1)])
        while k < end:
            total += a.data[k] * source[a.indices[k]]
            k += np.uintp(1)
        out[i, 0] = total


@linked(lean=True)
def _plain_rows(a: Csr, x: Array, out: Array, first: int, last: int) -> None:
    """For any kind of number, two columns at a time."""
    p, source = x.shape[1], pointer(x, x)
    short_loops()
    for i in range(np.uintp(first), np.uintp(last)):
        for j in range(0, p, 2):
            left, right, other = 0.0, 0.0, min(j + 1, p - 1)
            for k in range(np.uintp(a.indptr[i]), np.uintp(a.indptr[i + np.uintp(1)])):
                left += a.data[k] * source[a.indices[k] * p + j]
                if other > j:
                    right += a.data[k] * source[a.indices[k] * p + other]
            out[i, other], out[i, j] = right, left


@linked(lean=True)
def _lane_rows(a: Csr, x: Array, out: Array, first: int, last: int) -> None:
    """Each nonzero meets a row of x in two or three registers at a time. The last overlap those
    before them, and so need no masks."""
    p, source, target = x.shape[1], pointer(x, np.float64), pointer(out, np.float64)
    data, columns = pointer(a.data, a.data), pointer(a.indices, a.indices)
    starts, end = pointer(a.indptr, a.indptr), p - LANES
    short_loops()
    for i in range(first, last):
        for j in range(0, p, 3 * LANES):
            j0, j1, j2 = min(j, end), min(j + LANES, end), min(j + 2 * LANES, end)
            k, stop = np.intp(starts[i]), np.intp(starts[i + 1])
            s0 = s1 = s2 = t0 = t1 = zero()
            if j2 > j1:
                for m in range(k, stop):
                    at = columns[m] * p
                    s0 = fma(data[m], load(source, at + j0, LANES), s0)
                    s1 = fma(data[m], load(source, at + j1, LANES), s1)
                    s2 = fma(data[m], load(source, at + j2, LANES), s2)
                store(target, i * p + j2, LANES, s2)
            else:  # two nonzeros at a time, so that neither sum waits for the other
                if (stop - k) & 1:
                    s0 = fma(data[k], load(source, columns[k] * p + j0, LANES), s0)
                    s1 = fma(data[k], load(source, columns[k] * p + j1, LANES), s1)
                    k += 1
                while k < stop:
                    at, beside = columns[k] * p, columns[k + 1] * p
                    s0 = fma(data[k], load(source, at + j0, LANES), s0)
                    s1 = fma(data[k], load(source, at + j1, LANES), s1)
                    t0 = fma(data[k + 1], load(source, beside + j0, LANES), t0)
                    t1 = fma(data[k + 1], load(source, beside + j1, LANES), t1)
                    k += 2
            store(target, i * p + j0, LANES, fma(1.0, s0, t0))
            store(target, i * p + j1, LANES, fma(1.0, s1, t1))


@linked(lean=True)
def _narrow_rows(a: Csr, x: Array, out: Array, first: int, last: int) -> None:
    """A row of x fits one register. There are two sums, so that neither waits for the other."""
    p, source, target = x.shape[1], pointer(x, np.float64), pointer(out, np.float64)
    data, columns = pointer(a.data, a.data), pointer(a.indices, a.indices)
    k = np.intp(a.indptr[first])
    for i in range(first, last):
        end, even, odd = np.intp(a.indptr[np.uintp(i + 1)]), zero(), zero()
        if (end - k) & 1:
            even = fma(data[k], load_start(source, columns[k] * p, p, x.size), even)
            k += 1
        if (end - k) & 2:
            even = fma(data[k], load_start(source, columns[k] * p, p, x.size), even)
            odd = fma(data[k + 1], load_start(source, columns[k + 1] * p, p, x.size), odd)
            k += 2
        while k < end:
            prefetch(data, k + _AHEAD)
            even = fma(data[k], load_start(source, columns[k] * p, p, x.size), even)
            odd = fma(data[k + 1], load_start(source, columns[k + 1] * p, p, x.size), odd)
            even = fma(data[k + 2], load_start(source, columns[k + 2] * p, p, x.size), even)
            odd = fma(data[k + 3], load_start(source, columns[k + 3] * p, p, x.size), odd)
            k += 4
        prefetch(columns, k + _AHEAD)
        if i * p + LANES <= last * p:  # what spills over is written again, and a mask is slow
            store(target, i * p, LANES, fma(1.0, even, odd))
        else:
            store(target, i * p, p, fma(1.0, even, odd))


@generic
def _rows(a: Any, x: Any, out: Any, first: Any, last: Any) -> Any:
    def by_width(a: Csr, x: Array, out: Array, first: int, last: int) -> None:
        if x.shape[1] == 1:
            _single_rows(a, x, out, first, last)
        elif x.shape[1] <= LANES:
            _narrow_rows(a, x, out, first, last)
        else:
            _lane_rows(a, x, out, first, last)

    def plain(a: Csr, x: Array, out: Array, first: int, last: int) -> None:
        if x.shape[1] == 1:
            _single_rows(a, x, out, first, last)
        else:
            _plain_rows(a, x, out, first, last)

    is_real = a[0].dtype == x.dtype == types.float64
    return by_width if is_real and a[0].layout == a[1].layout == "C" else plain


@linked(lean=True)
def _part_of_rows(job: Any, part: int, parts: int) -> None:
    a, x, out = job[0]
    _rows(a, x, out, part * len(out) // parts, (part + 1) * len(out) // parts)


_rows_in_threads = threaded(_part_of_rows)


@helper
def sparse_product(a: Csr, x: Array, out: Array) -> None:
    """out = a x, unchecked, for clean matrices x and out."""
    if len(a.data) > _THREADED_NONZEROS:
        _rows_in_threads(True, (a, x, out))
    else:
        _rows(a, x, out, 0, len(out))


@linked(lean=True)
def _scatter(a: Csr, x: Any, out: Any) -> None:
    """out += transpose(a) x, for pointers to single columns."""
    short_loops()
    k = np.uintp(a.indptr[0])
    for i in range(np.uintp(a.shape[0])):
        entry, end = x[i], np.uintp(a.indptr[i + np.uintp(1)])
        while k < end:
            out[a.indices[k]] += a.data[k] * entry
            k += np.uintp(1)


@linked(lean=True)
def sparse_transposed_product(a: Csr, x: Array, out: Array) -> None:
    """out = transpose(a) x, unchecked, for clean matrices x and out."""
    p, source, target = x.shape[1], pointer(x, x), pointer(out, out)
    whole = p - p % LANES if x.itemsize == 8 else 0
    short_loops()
    fill(out, 0.0)
    if p == 1:
        _scatter(a, source, target)
        return
    for i in range(len(x)):
        entries = range(np.uintp(a.indptr[i]), np.uintp(a.indptr[i + 1]))
        for j in range(0, whole, LANES):
            lanes, sums = load(pointer(x, np.float64), i * p + j, LANES), pointer(out, np.float64)
            for k in entries:
                at = a.indices[k] * p + j
                store(sums, at, LANES, fma(a.data[k].real, lanes, load(sums, at, LANES)))
        for j in range(whole, p - 1, 2):
            left, right = source[i * p + j], source[i * p + j + 1]
            for k in entries:
                at, weight = a.indices[k] * p + j, a.data[k]
                target[at] += weight * left
                target[at + 1] += weight * right
        if p & 1:
            last = source[i * p + p - 1]
            for k in entries:
                target[a.indices[k] * p + p - 1] += a.data[k] * last
