"""The machine's kernels. Each is compiled once for all costs, and only when one first needs it.

A kernel gets four operands, the address of its step's further words, and that of the bases. The
first operand is its result. It returns 1 if a guard has failed. An entrywise kernel's words are a
count of adjacent entries; or 0, two counts, and the two strides of each operand, in entries.
"""

import math
from typing import Any

import numpy as np

from rgeo._native.jit import belonging_to, helper, linked
from rgeo._native.loops import call_loop
from rgeo._native.memory import array_at, pointer
from rgeo._native.short_loops import spliced
from rgeo._numerics.counting import ints, reals
from rgeo._numerics.products import gram, threaded_product
from rgeo._numerics.sparse import Csr
from rgeo._numerics.sparse_products import sparse_product, sparse_transposed_product
from rgeo._numerics.vectors import dot

_SHORT_SUM = 8  # NumPy adds fewer entries than this in turn, and so do these kernels


@spliced
def _scale(g: float, p: float) -> float:
    return 0.0 if (g == 0.0) | ((p == 0.0) & (abs(g) == np.inf)) else g * p


# Each is a function of the result's old value and the three other operands.
_FORMULAS = {
    "copy": lambda old, a, b, c: a,
    "add": lambda old, a, b, c: a + b,
    "sub": lambda old, a, b, c: a - b,
    "mul": lambda old, a, b, c: a * b,
    "div": lambda old, a, b, c: a / b,
    "scale": lambda old, a, b, c: _scale(a, b),
    "steep": lambda old, a, b, c: 0.0 if (a == 0.0) & (b != b) else a * b,
    "less": lambda old, a, b, c: 1.0 if a < b else 0.0,
    "less_equal": lambda old, a, b, c: 1.0 if a <= b else 0.0,
    "equal": lambda old, a, b, c: 1.0 if a == b else 0.0,
    "where": lambda old, a, b, c: b if a != 0.0 else c,
    "add_to": lambda old, a, b, c: old + a,
    "add_mul": lambda old, a, b, c: old + a * b,
    "add_scale": lambda old, a, b, c: old + _scale(a, b),
}


def _summing(name: str, formula: Any) -> Any:
    @helper(lean=True, sums=True)
    @belonging_to(__name__, f"{name}_sum")
    def long_sum(a: Any, i: int, b: Any, j: int, n: int) -> float:
        total = 0.0
        if i == 1 and j == 1:
            for k in range(n):
                total += formula(0.0, a[k], b[k], 0.0)
        else:
            for k in range(n):
                total += formula(0.0, a[k * i], b[k * j], 0.0)
        return total

    return long_sum


def _entrywise(name: str) -> Any:
    formula = spliced(belonging_to(__name__, f"{name}_entry")(_FORMULAS[name]))
    long_sum, adds = _summing(name, formula), name.startswith("add_")

    @linked(lean=True)
    @belonging_to(__name__, name)
    def kernel(out: int, first: int, second: int, third: int, rest: int, bases: int) -> int:
        o, a, b, c, w = reals(out), reals(first), reals(second), reals(third), ints(rest)
        if w[0] == 1:
            o[0] = formula(o[0], a[0], b[0], c[0])
            return 0
        m, n = (1, w[0]) if w[0] else (w[1], w[2])
        so, sa, sb, sc = (1, 1, 1, 1) if w[0] else (w[4], w[6], w[8], w[10])
        for i in range(m):
            if i:
                o, a = reals(out + 8 * i * w[3]), reals(first + 8 * i * w[5])
                b, c = reals(second + 8 * i * w[7]), reals(third + 8 * i * w[9])
            if so == 1 and sa == 1 and sb == 1 and sc == 1:
                for k in range(n):
                    o[k] = formula(o[k], a[k], b[k], c[k])
            elif so == 1 and sa == 1 and sb == 0 and sc == 0:
                p, q = b[0], c[0]
                for k in range(n):
                    o[k] = formula(o[k], a[k], p, q)
            elif so == 1 and sa == 0 and sb == sc and 0 <= sb <= 1:
                p = a[0]
                for k in range(n):
                    o[k] = formula(o[k], p, b[k * sb], c[k * sb])
            elif adds and so == 0 and n >= _SHORT_SUM:
                o[0] += long_sum(a, sa, b, sb, n)
            else:
                for k in range(n):
                    o[k * so] = formula(o[k * so], a[k * sa], b[k * sb], c[k * sc])
        return 0

    return kernel


for _name in _FORMULAS:
    _entrywise(_name)


@linked(lean=True)
def ufunc(a: int, b: int, c: int, d: int, rest: int, bases: int) -> int:
    """The operands are in the ufunc's own order. The words are its loop and that loop's data, a
    count of sizes, those sizes, and the strides in bytes."""
    w = ints(rest)
    call_loop(w[0], (a, b, c, d), (rest + 24, rest + 24 + 8 * w[2], w[1]))
    return 0


@linked(lean=True)
def guard(out: int, first: int, second: int, third: int, rest: int, bases: int) -> int:
    """Sets its result to 1 if any entries differ. NaN is the same as NaN here."""
    a, b, w, differ = reals(first), reals(second), ints(rest), False
    m, n = (1, w[0]) if w[0] else (w[1], w[2])
    down, across = ((0, 0), (1, 1)) if w[0] else ((w[5], w[7]), (w[6], w[8]))
    for start in range(0, n, 64):  # in strips, since one may be the other's transpose
        for i in range(m):
            for k in range(start, min(start + 64, n)):
                p, q = a[i * down[0] + k * across[0]], b[i * down[1] + k * across[1]]
                differ |= (p != q) & ((p == p) | (q == q))
    reals(out)[0] = 1.0 if differ else reals(out)[0]
    return 0


@linked(lean=True)
def verdict(out: int, first: int, second: int, third: int, rest: int, bases: int) -> int:
    """Ends a guard. The word says whether the entries are to be equal."""
    return int((reals(out)[0] == 0.0) != (ints(rest)[0] != 0))


def _loading(name: str) -> Any:
    kind, is_long = np.dtype(name).type, name.endswith("int64")

    @linked(lean=True)
    @belonging_to(__name__, f"load_{name}")
    def kernel(out: int, source: int, b: int, c: int, rest: int, bases: int) -> int:
        """Its source's strides are in bytes. It fails on whole numbers that no float holds."""
        o, w, is_rounded = reals(out), ints(rest), False
        for i in range(w[1]):
            for k in range(w[2]):
                value = np.float64(pointer(source + i * w[5] + k * w[6], kind)[0])
                o[i * w[3] + k * w[4]] = value
                is_rounded |= is_long and bool(abs(value) > 2.0**53)
        return int(is_rounded)

    return kernel


LOADED = [
    "bool",
    "float32",
    "float64",
    "int8",
    "int16",
    "int32",
    "int64",
    "uint8",
    "uint16",
    "uint32",
    "uint64",
]
for _name in LOADED:
    _loading(_name)


@linked(lean=True)
def _absorb(out: int, a: int, down: int, across: int, b: int, m: int, depth: int, n: int) -> None:
    """Compute each NaN of a product again, without the terms that have a factor of 0."""
    o = reals(out)
    for i in range(m):
        for j in range(n):
            if math.isnan(o[i * n + j]):
                total = 0.0
                for k in range(depth):
                    p, q = reals(a)[i * down + k * across], reals(b)[k * n + j]
                    total += 0.0 if p == 0.0 or q == 0.0 else p * q
                o[i * n + j] = total


@linked
def matmul(out: int, a: int, b: int, c: int, rest: int, bases: int) -> int:
    """The words are three sizes, whether a is transposed, and whether zeros absorb NaN."""
    w = ints(rest)
    m, depth, n = w[0], w[1], w[2]
    right, result = array_at(b, (depth, n), np.float64), array_at(out, (m, n), np.float64)
    if w[3]:
        gram(array_at(a, (depth, m), np.float64), right, result)
    else:
        threaded_product(array_at(a, (m, depth), np.float64), right, result)
    if w[4] and math.isnan(dot(result, result)):
        _absorb(out, a, 1 if w[3] else depth, m if w[3] else 1, b, m, depth, n)
    return 0


def _sparse(name: str) -> Any:
    kind = np.dtype(name).type

    @linked
    @belonging_to(__name__, f"sparse_{name}")
    def kernel(out: int, block: int, b: int, c: int, rest: int, bases: int) -> int:
        """The words are the first of the matrix's bases, its shape, the block's columns, and
        whether the matrix is transposed."""
        w = ints(rest)
        arrays, m, n, p = ints(bases + 8 * w[0]), w[1], w[2], w[3]
        starts = array_at(arrays[2], (m + 1,), kind)
        count = (np.intp(starts[m]),)
        data, columns = array_at(arrays[0], count, np.float64), array_at(arrays[1], count, kind)
        a, (rows, depth) = Csr(data, columns, starts, (m, n)), (n, m) if w[4] else (m, n)
        x, result = array_at(block, (depth, p), np.float64), array_at(out, (rows, p), np.float64)
        if w[4]:
            sparse_transposed_product(a, x, result)
        else:
            sparse_product(a, x, result)
        return 0

    return kernel


_sparse("int32")
_sparse("int64")

# The words of the next two are the counts of the indices, of the rows that they index, and of the
# numbers in a row.


@linked(lean=True)
def gather(out: int, rows: int, indices: int, c: int, rest: int, bases: int) -> int:
    o, source, w = reals(out), reals(rows), ints(rest)
    for i in range(w[0]):
        index = reals(indices)[i]
        is_inside = 0.0 <= index < w[1]
        start = int(index) * w[2] if is_inside else 0
        for k in range(w[2]):
            o[i * w[2] + k] = source[start + k] if is_inside else np.nan
    return 0


@linked(lean=True)
def scatter(out: int, rows: int, indices: int, c: int, rest: int, bases: int) -> int:
    o, source, w = reals(out), reals(rows), ints(rest)
    for k in range(w[1] * w[2]):
        o[k] = 0.0
    for i in range(w[0]):
        index = reals(indices)[i]
        for k in range(w[2] if 0.0 <= index < w[1] else 0):
            o[int(index) * w[2] + k] += source[i * w[2] + k]
    return 0


# The one word of the rest is the length of their axis.


@linked(lean=True)
def cumsum(out: int, a: int, b: int, c: int, rest: int, bases: int) -> int:
    total = 0.0
    for k in range(ints(rest)[0]):
        total += reals(a)[k]
        reals(out)[k] = total
    return 0


@spliced
def _first_greatest(a: Any, n: int, sign: float) -> int:
    best = 0
    for k in range(n):
        if math.isnan(a[k]):
            return k
        best = k if sign * a[k] > sign * a[best] else best
    return best


@linked(lean=True)
def argmax(out: int, a: int, b: int, c: int, rest: int, bases: int) -> int:
    reals(out)[0] = _first_greatest(reals(a), ints(rest)[0], 1.0)
    return 0


@linked(lean=True)
def argmin(out: int, a: int, b: int, c: int, rest: int, bases: int) -> int:
    reals(out)[0] = _first_greatest(reals(a), ints(rest)[0], -1.0)
    return 0


@linked
def argsort(out: int, a: int, b: int, c: int, rest: int, bases: int) -> int:
    order = np.argsort(array_at(a, (ints(rest)[0],), np.float64), kind="mergesort")
    for k in range(len(order)):
        reals(out)[k] = order[k]
    return 0
