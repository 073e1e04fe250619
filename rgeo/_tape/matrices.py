"""Real or complex arrays as nodes, and their factorisations, which NumPy's own loops compute.

The tangents are those of Giles, "Collected matrix derivative results" (2008), and for QR and the
SVD of Walter and Lehmann (2010) and Townsend (2016). They are built from the factors, and so can be
differentiated again.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import _umath_linalg  # type: ignore[attr-defined]

from rgeo._tape import operations as op
from rgeo._tape.graph import (
    ALONG,
    FIXED,
    Node,
    Shape,
    c_strides,
    geometry,
    interleaved,
    joined,
    number_of,
    reshaped,
    summed,
    transposed,
    view,
)

# Values this near, beside their size or the rounding of the largest, count as equal. The chain rule
# through their vectors would keep under ten digits.
_TIE, _TIE_FLOOR = 1e-6, 1e-14


class Pair:
    """An array by its real part, and its imaginary part if it has one."""

    def __init__(self, real: Node, imag: Node | None = None) -> None:
        self.real, self.imag, self.shape = real, imag, real.shape
        self.parts = (real,) if imag is None else (real, imag)

    def each(self, function: Callable[[Node], Node]) -> "Pair":
        return Pair(*map(function, self.parts))

    def bilinear(self, other: "Pair", product: Callable[[Node, Node], Node]) -> "Pair":
        def times(a: Node, b: Node) -> Node:
            node = product(a, b)
            is_zero = number_of(a) == 0.0 or number_of(b) == 0.0
            return node.graph.constant(0.0, node.shape) if is_zero else node

        if other.imag is None:
            return self.each(lambda part: times(part, other.real))
        if self.imag is None:
            return other.each(lambda part: times(self.real, part))
        real = op.sub(times(self.real, other.real), times(self.imag, other.imag))
        return Pair(real, op.add(times(self.real, other.imag), times(self.imag, other.real)))

    def __add__(self, other: "Pair") -> "Pair":
        real = op.add(self.real, other.real)
        imags = [*self.parts[1:], *other.parts[1:]]
        zero = real.graph.constant(0.0, real.shape)
        return Pair(real, functools.reduce(op.add, imags, zero) if imags else None)

    def __neg__(self) -> "Pair":
        return self.each(op.neg)

    def __sub__(self, other: "Pair") -> "Pair":
        if len(self.parts) == len(other.parts):
            return Pair(*map(op.sub, self.parts, other.parts))
        return self + -other

    def __mul__(self, other: "Pair") -> "Pair":
        return self.bilinear(other, op.scale if self.real.level == ALONG else op.mul)

    def __truediv__(self, number: float) -> "Pair":
        return self.each(lambda part: op.div(part, number))

    def __matmul__(self, other: "Pair") -> "Pair":
        absorbs = ALONG in (self.real.level, other.real.level)
        return self.bilinear(other, lambda a, b: op.matmul(a, b, absorbs))

    def reciprocal(self) -> "Pair":
        if self.imag is None:
            return Pair(op.reciprocal(self.real))
        square = op.add(op.mul(self.real, self.real), op.mul(self.imag, self.imag))
        return self.conj().each(lambda part: op.div(part, square))

    def conj(self) -> "Pair":
        return Pair(self.real, self.imag and op.neg(self.imag))

    @property
    def mT(self) -> "Pair":
        return self.each(transposed)

    @property
    def H(self) -> "Pair":
        return self.conj().mT

    def masked(self, weights: np.ndarray) -> "Pair":
        return self * Pair(self.real.graph.array(weights))

    def columns(self, start: int, end: int) -> "Pair":
        def part(node: Node) -> Node:
            base, offset, strides = geometry(node)
            shape = (*node.shape[:-1], end - start)
            return view(base, offset + start * strides[-1], shape, strides)

        return self.each(part)


class Routine(NamedTuple):
    """A call of a generalised ufunc, whose outputs lie one after the other."""

    ufunc: np.ufunc
    kinds: str
    sizes: Shape  # of its core dimensions
    outputs: tuple[Shape, ...]  # with a last axis of 2 if complex
    overwrites: bool  # whether it works in a copy of its input, which is then the first output


def _ufunc(name: Any, shape: Shape) -> np.ufunc:
    """NumPy 2.0 has some twice: for wide matrices, and for tall."""
    if isinstance(name, np.ufunc):
        return name
    if hasattr(_umath_linalg, name):
        return getattr(_umath_linalg, name)
    if name == "qr_r_raw":
        return getattr(_umath_linalg, name + ("_m" if shape[-2] <= shape[-1] else "_n"))
    return getattr(_umath_linalg, name.replace("_", "_m_" if shape[-2] < shape[-1] else "_n_"))


def call_routine(
    name: Any, inputs: list[Pair], ranks: Shape, sizes: Shape, *outputs: Shape, real: int = -1
) -> list[Pair]:
    """`name` is a ufunc, or that of one in NumPy's linear algebra. All operands are complex if one
    is, but for the output in the place `real`."""
    is_complex = any(pair.imag is not None for pair in inputs)
    args = [pair.real for pair in inputs]
    if is_complex:
        zeros = (pair.real.graph.constant(0.0, pair.shape) for pair in inputs)
        args = [interleaved((p.real, p.imag or zero)) for p, zero in zip(inputs, zeros)]
    letters = "".join("dD"[is_complex and k != real] for k in range(len(outputs)))
    shapes = tuple(shape + (2,) * (letter == "D") for shape, letter in zip(outputs, letters))
    ufunc, overwrites = _ufunc(name, inputs[0].shape), name == "qr_r_raw"
    kinds = "dD"[is_complex] * len(inputs) + "->" + letters[overwrites:]
    routine = Routine(ufunc, kinds, sizes[: len(_dimensions(ufunc))], shapes, overwrites)
    ranks, total = tuple(rank + is_complex for rank in ranks), sum(map(math.prod, shapes))
    packed = op.stacked("routine", args, ranks, (total,), routine)
    stack, steps, start, found = packed.shape[:-1], c_strides(packed.shape)[:-1], 0, []
    for core, shape in zip(outputs, shapes):
        strides = steps + c_strides(shape)[: len(core)]
        starts = range(start, start + 1 + len(shape) - len(core))
        found.append(Pair(*(view(packed, at, stack + core, strides) for at in starts)))
        start += math.prod(shape)
    return found


def _dimensions(ufunc: np.ufunc) -> set[str]:
    return set((ufunc.signature or "").translate(str.maketrans("(),->", "     ")).split())


class _Rule(NamedTuple):
    """Hands a tangent's formula its arguments as pairs."""

    formula: Callable[..., list[Pair]]
    counts: Shape  # of each input's parts
    options: tuple[Any, ...]

    def __call__(self, inputs: Any, tangents: Any) -> list[Node]:
        nodes = iter((*inputs, *tangents))
        pairs = [Pair(*(next(nodes) for _ in range(count))) for count in self.counts * 2]
        return [part for pair in self.formula(*pairs, *self.options) for part in pair.parts]


def derivable(outputs: list[Pair], formula: Any, inputs: list[Pair], *options: Any) -> list[Pair]:
    rule = _Rule(formula, tuple(len(pair.parts) for pair in inputs), options)
    nodes, places = tuple(p for pair in inputs for p in pair.parts), iter(range(2 * len(outputs)))
    return [pair.each(lambda part: op.custom(part, nodes, rule, next(places))) for pair in outputs]


def inverse(a: Pair) -> Pair:
    n = a.shape[-1]
    return derivable(call_routine("inv", [a], (2,), (n,), (n, n)), _inverse_tangent, [a])[0]


def _inverse_tangent(a: Pair, da: Pair) -> list[Pair]:
    return [-inverse(a) @ da @ inverse(a)]


def solution(a: Pair, b: Pair) -> Pair:
    if a.real.level == FIXED < b.real.level:  # then the work on a is done once in a run
        return inverse(a) @ b
    found = call_routine("solve", [a, b], (2, 2), b.shape[-2:], b.shape[-2:])
    return derivable(found, _solution_tangent, [a, b])[0]


def _solution_tangent(a: Pair, b: Pair, da: Pair, db: Pair) -> list[Pair]:
    return [inverse(a) @ (db - da @ solution(a, b))]


def _inner(da: Pair, weights: Pair) -> Pair:
    return (da * weights).each(lambda part: reshaped(summed(part, [-1, -2]), part.shape[:-2]))


def determinant(a: Pair) -> Pair:
    return derivable(call_routine("det", [a], (2,), a.shape[-1:], ()), _determinant_tangent, [a])[0]


def _determinant_tangent(a: Pair, da: Pair) -> list[Pair]:
    """At a singular matrix the adjugate is NaN here, and must not pass for 0."""
    value = determinant(a).each(lambda part: reshaped(part, (*part.shape, 1, 1)))
    return [_inner(da, value * inverse(a).mT)]


def log_determinant(a: Pair) -> list[Pair]:
    """The sign, and the logarithm of the modulus."""
    found = call_routine("slogdet", [a], (2,), a.shape[-1:], (), (), real=1)
    return derivable(found, _log_determinant_tangent, [a])


def _log_determinant_tangent(a: Pair, da: Pair) -> list[Pair]:
    change, sign = _inner(da, inverse(a).mT), log_determinant(a)[0]
    if change.imag is None or sign.imag is None:
        return [Pair(change.real.graph.constant(0.0, change.shape)), change]
    return [Pair(change.imag) * Pair(op.neg(sign.imag), sign.real), Pair(change.real)]


def cholesky(a: Pair) -> Pair:
    """Of a Hermitian matrix, as for `eigenpairs`."""
    n = a.shape[-1]
    return derivable(call_routine("cholesky_lo", [a], (2,), (n,), (n, n)), _cholesky_tangent, [a])[
        0
    ]


def _cholesky_tangent(a: Pair, da: Pair) -> list[Pair]:
    low, n = cholesky(a), a.shape[-1]
    return [low @ (inverse(low) @ da @ inverse(low).H).masked(np.tri(n) - np.eye(n) / 2)]


def _row(values: Pair) -> Pair:
    return values.each(lambda part: reshaped(part, (*part.shape[:-1], 1, part.shape[-1])))


def _over_gaps(values: Node, powers: Node) -> Pair:
    """1 / (powers[j] - powers[i]) off the diagonal, and NaN where the values are tied."""
    row, n = _row(Pair(values)).real, values.shape[-1]
    sizes, apart = op.entrywise(np.absolute, row), op.sub(row, transposed(row))
    floor = op.mul(op.extreme("argmax", sizes), _TIE_FLOOR)
    least = op.add(op.mul(op.add(sizes, transposed(sizes)), _TIE), floor)
    are_apart = op.entrywise("less", least, op.entrywise(np.absolute, apart))
    gaps = op.sub(_row(Pair(powers)).real, transposed(_row(Pair(powers)).real))
    found = op.where(are_apart, op.reciprocal(gaps), math.nan)
    return Pair(op.where(values.graph.array(np.eye(n)), 0.0, found))


def _column_products(moved: Pair, vectors: Pair) -> Pair:
    """The real diagonal of vectors' moved."""
    total = summed((moved * vectors.conj()).real, [-2])
    return Pair(reshaped(total, (*total.shape[:-2], total.shape[-1])))


def eigenpairs(a: Pair, is_upper: bool) -> list[Pair]:
    n, name = a.shape[-1], "eigh_up" if is_upper else "eigh_lo"
    found = call_routine(name, [a], (2,), (n,), (n,), (n, n), real=0)
    return derivable(found, _eigen_tangent, [a], is_upper)


def _eigen_tangent(a: Pair, da: Pair, is_upper: bool) -> list[Pair]:
    values, vectors = eigenpairs(a, is_upper)
    turn = (vectors.H @ (da @ vectors)) * _over_gaps(values.real, values.real)
    return [_column_products(da @ vectors, vectors), vectors @ turn]


def singular_triplets(a: Pair, is_full: bool) -> list[Pair]:
    (m, n), k = a.shape[-2:], min(a.shape[-2:])
    shapes = ((m, m), (k,), (n, n)) if is_full else ((m, k), (k,), (k, n))
    found = call_routine("svd_f" if is_full else "svd_s", [a], (2,), (m, n, k), *shapes, real=1)
    return derivable(found, _singular_tangent, [a], is_full)


def _imaginary_diagonal(a: Pair) -> Pair:
    zero = a.real.graph.constant(0.0, a.shape)
    return Pair(zero, a.masked(np.eye(a.shape[-1])).imag)


def _with_rest(whole: Pair, turn: Pair, outward: Pair) -> Pair:
    """The tangent of singular vectors: `turn` among the thin ones, and `outward` beyond them."""
    k, thin = turn.shape[-1], whole.columns(0, turn.shape[-1])
    change = thin @ turn
    if whole.shape[-2] > k:
        change = change + (outward - thin @ (thin.H @ outward))
    if whole.shape[-1] == k:
        return change
    rest = -thin @ (outward.H @ whole.columns(k, whole.shape[-1]))
    return Pair(*(joined(parts, len(turn.shape) - 1) for parts in zip(change.parts, rest.parts)))


def _singular_tangent(a: Pair, da: Pair, is_full: bool) -> list[Pair]:
    left, values, right = singular_triplets(a, is_full)
    right, k = right.H, values.shape[-1]
    u, v, s = left.columns(0, k), right.columns(0, k), _row(values)
    p, over = u.H @ (da @ v), Pair(op.reciprocal(s.real))
    gaps = _over_gaps(values.real, op.mul(values.real, values.real))
    phase = _imaginary_diagonal(p) * over
    du = _with_rest(left, (p * s + (p * s).H) * gaps + phase, (da @ v) * over)
    dv = _with_rest(right, (p * s.mT + (p * s.mT).H) * gaps, (da.H @ u) * over)
    return [du, _column_products(da @ v, u), dv.H]


def qr(a: Pair) -> list[Pair]:
    """Of a matrix that is not wide."""
    m, n = a.shape[-2:]
    packed, scales = call_routine("qr_r_raw", [a], (2,), (m, n, n), (m, n), (n,))
    (q,) = call_routine("qr_reduced", [packed, scales], (2, 1), (m, n, n), (m, n))
    upper = a.real.graph.array(np.tri(n).T)
    r = packed.mT.columns(0, n).mT.each(lambda part: op.where(upper, part, 0.0))
    return derivable([q, r], _qr_tangent, [a])


def _qr_tangent(a: Pair, da: Pair) -> list[Pair]:
    (q, r), n = qr(a), a.shape[-1]
    moved = da @ inverse(r)
    c = q.H @ moved
    lower = c.masked(np.tri(n, k=-1))
    turn = lower - lower.H + _imaginary_diagonal(c)
    return [q @ (turn - c) + moved, (c - turn) @ r]


def complete_qr(a: Pair) -> list[Pair]:
    """Of a tall matrix. The further columns of Q turn no more than they must."""
    (m, n), r = a.shape[-2:], qr(a)[1]
    packed, scales = call_routine("qr_r_raw", [a], (2,), (m, n, n), (m, n), (n,))
    whole = derivable(
        call_routine("qr_complete", [packed, scales], (2, 1), (m, n), (m, m)),
        _complete_tangent,
        [a],
    )
    zeros = a.real.graph.constant(0.0, (*a.shape[:-2], m - n, n))
    return [*whole, r.each(lambda part: joined([part, zeros], len(a.shape) - 2))]


def _complete_tangent(a: Pair, da: Pair) -> list[Pair]:
    whole, change = complete_qr(a)[0], _qr_tangent(a, da)[0]
    return [_with_rest(whole, qr(a)[0].H @ change, change)]
