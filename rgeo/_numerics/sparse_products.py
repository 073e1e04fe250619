"""Products of a sparse matrix and a clean block. Complex blocks pass as twice as many columns."""

from typing import Any

import numpy as np

from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import address_of, array_at, pointer
from rgeo._native.multiples import add_eight, add_four, add_scaled, add_two
from rgeo._native.pool import threaded
from rgeo._native.prefetch import prefetch
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, fma, load, load_start, store, zero
from rgeo._numerics.annotations import Array, Matrix
from rgeo._numerics.sparse import Csr
from rgeo._numerics.vectors import fill

_THREADED_NONZEROS = 100_000
_AHEAD = 512  # nonzeros between the one in use and the one being fetched


@helper
def _as_real(x: Array) -> Matrix:
    return array_at(address_of(x), (len(x), x.shape[1] * x.itemsize >> 3), np.float64)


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
    """For a matrix whose arrays have gaps, two columns at a time."""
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
                    s0 = add_scaled(data[m], load(source, at + j0, LANES), s0)
                    s1 = add_scaled(data[m], load(source, at + j1, LANES), s1)
                    s2 = add_scaled(data[m], load(source, at + j2, LANES), s2)
                store(target, i * p + j2, LANES, s2)
            else:  # two nonzeros at a time, so that neither sum waits for the other
                if (stop - k) & 1:
                    s0 = add_scaled(data[k], load(source, columns[k] * p + j0, LANES), s0)
                    s1 = add_scaled(data[k], load(source, columns[k] * p + j1, LANES), s1)
                    k += 1
                while k < stop:
                    at, beside = columns[k] * p, columns[k + 1] * p
                    s0 = add_scaled(data[k], load(source, at + j0, LANES), s0)
                    s1 = add_scaled(data[k], load(source, at + j1, LANES), s1)
                    t0 = add_scaled(data[k + 1], load(source, beside + j0, LANES), t0)
                    t1 = add_scaled(data[k + 1], load(source, beside + j1, LANES), t1)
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
            even = add_scaled(data[k], load_start(source, columns[k] * p, p, x.size), even)
            k += 1
        if (end - k) & 2:
            even = add_scaled(data[k], load_start(source, columns[k] * p, p, x.size), even)
            odd = add_scaled(data[k + 1], load_start(source, columns[k + 1] * p, p, x.size), odd)
            k += 2
        while k < end:
            prefetch(data, k + _AHEAD)
            even = add_scaled(data[k], load_start(source, columns[k] * p, p, x.size), even)
            odd = add_scaled(data[k + 1], load_start(source, columns[k + 1] * p, p, x.size), odd)
            even = add_scaled(data[k + 2], load_start(source, columns[k + 2] * p, p, x.size), even)
            odd = add_scaled(data[k + 3], load_start(source, columns[k + 3] * p, p, x.size), odd)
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
        elif x.shape[1] * x.itemsize <= 8 * LANES:
            _narrow_rows(a, _as_real(x), _as_real(out), first, last)
        else:
            _lane_rows(a, _as_real(x), _as_real(out), first, last)

    if a[0].layout == a[1].layout == a[2].layout == "C":
        return by_width
    return lambda a, x, out, first, last: _plain_rows(a, x, out, first, last)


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


@spliced
def _scatter_pieces(a: Csr, source: Any, target: Any, p: int) -> None:
    """Rows move in pieces that fit exactly, since a load would wait for any earlier store that
    reaches over it."""
    eights, fours, k = p & ~7, p & ~3, np.uintp(a.indptr[0])
    for i in range(a.shape[0]):
        row, end = i * p, np.uintp(a.indptr[np.uintp(i + 1)])
        while k < end:
            weight, at, j = a.data[k], a.indices[k] * p, 0
            while j < eights:
                add_eight(weight, source, row + j, target, at + j)
                j += 8
            if p & 4:
                add_four(weight, source, row + eights, target, at + eights)
            if p & 2:
                add_two(weight, source, row + fours, target, at + fours)
            if p & 1:  # so all is real
                target[at + p - 1] += weight.real * source[row + p - 1]
            k += np.uintp(1)


@linked(lean=True)
def _scatter_rows(a: Csr, x: Matrix, out: Matrix) -> None:
    """out += transpose(a) x. For short rows a constant width spares most of the time."""
    p, source, target = x.shape[1], pointer(x, np.float64), pointer(out, np.float64)
    short_loops()
    if p == 2:
        _scatter_pieces(a, source, target, 2)
    elif p == 3:
        _scatter_pieces(a, source, target, 3)
    else:
        _scatter_pieces(a, source, target, p)


@linked
def sparse_transposed_product(a: Csr, x: Array, out: Array) -> None:
    """out = transpose(a) x, unchecked, for clean matrices x and out."""
    fill(out, 0.0)
    if x.shape[1] == 1:
        _scatter(a, pointer(x, x), pointer(out, out))
    else:
        _scatter_rows(a, _as_real(x), _as_real(out))
