"""Factorisations of real or complex matrices, which NumPy's own loops compute.

The tangents are those of Giles, "Collected matrix derivative results" (2008), and for QR and the
SVD of Walter and Lehmann (2010) and Townsend (2016). They are built from the factors, and so can be
differentiated again.
"""

import math

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.graph import FIXED, Node, broadcast, joined, reshaped, stored, summed, transposed
from rgeo._tape.pairs import Pair, call_routine, derivable

# Values this near, beside their size or the rounding of the largest, count as equal. The chain rule
# through their vectors would keep under ten digits.
_TIE, _TIE_FLOOR = 1e-6, 1e-14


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
    found = call_routine("slogdet", [a], (2,), a.shape[-1:], (), (), real=2)
    return derivable(found, _log_determinant_tangent, [a])


def _log_determinant_tangent(a: Pair, da: Pair) -> list[Pair]:
    change, sign = _inner(da, inverse(a).mT), log_determinant(a)[0]
    if change.imag is None or sign.imag is None:
        return [Pair(change.real.graph.constant(0.0, change.shape)), change]
    return [Pair(change.imag) * Pair(op.neg(sign.imag), sign.real), Pair(change.real)]


def cholesky(a: Pair) -> Pair:
    """Of a Hermitian matrix, as for `eigenpairs`."""
    n = a.shape[-1]
    found = call_routine("cholesky_lo", [a], (2,), (n,), (n, n))
    return derivable(found, _cholesky_tangent, [a])[0]


def _cholesky_tangent(a: Pair, da: Pair) -> list[Pair]:
    low, n = cholesky(a), a.shape[-1]
    return [low @ (inverse(low) @ da @ inverse(low).H).masked(np.tri(n) - np.eye(n) / 2)]


def _row(values: Pair) -> Pair:
    return values.each(lambda part: reshaped(part, (*part.shape[:-1], 1, part.shape[-1])))


def _modulus(a: Pair) -> Node:
    return op.entrywise(np.absolute if a.imag is None else np.hypot, *a.parts)


def _over_gaps(values: Pair, powers: Pair) -> Pair:
    """1 / (powers[j] - powers[i]) off the diagonal, and NaN where the values are tied."""
    row, diagonal = _row(values), values.real.graph.array(np.eye(values.shape[-1]))
    sizes = _modulus(row)
    floor = op.mul(op.extreme("argmax", sizes), _TIE_FLOOR)
    least = op.add(op.mul(op.add(sizes, transposed(sizes)), _TIE), floor)
    are_apart = op.entrywise("less", least, _modulus(row - row.mT))
    found = (_row(powers) - _row(powers).mT).reciprocal()
    return found.each(lambda part: op.where(diagonal, 0.0, op.where(are_apart, part, math.nan)))


def _tied(over_gaps: Pair) -> Node:
    """A row that is NaN for each value that has an equal, and else 0."""
    return summed(op.mul(over_gaps.real, 0.0), [-2])


def _of_values(change: Pair, tied: Node) -> Pair:
    tied.graph.kinked[change.real] = reshaped(tied, change.shape)
    return change


def _of_vectors(change: Pair, tied: Node, is_in_rows: bool = False) -> Pair:
    change, graph = change.each(stored), tied.graph
    if rest := change.shape[-1 - is_in_rows] - tied.shape[-1]:
        tied = joined([tied, graph.constant(0.0, (*tied.shape[:-1], rest))], len(tied.shape) - 1)
    for part in change.parts:
        graph.doubtful[part] = broadcast(transposed(tied) if is_in_rows else tied, part.shape)
    return change


def _column_products(moved: Pair, vectors: Pair) -> Pair:
    """The real diagonal of vectors' moved."""
    total = summed((moved * vectors.conj()).real, [-2])
    return Pair(reshaped(total, (*total.shape[:-2], total.shape[-1])))


def eigenpairs(a: Pair, is_upper: bool) -> list[Pair]:
    n, name = a.shape[-1], "eigh_up" if is_upper else "eigh_lo"
    found = call_routine(name, [a], (2,), (n,), (n,), (n, n), real=1)
    return derivable(found, _eigen_tangent, [a], is_upper)


def _eigen_tangent(a: Pair, da: Pair, is_upper: bool) -> list[Pair]:
    values, vectors = eigenpairs(a, is_upper)
    gaps = _over_gaps(values, values)
    turn, tied = (vectors.H @ (da @ vectors)) * gaps, _tied(gaps)
    return [
        _of_values(_column_products(da @ vectors, vectors), tied),
        _of_vectors(vectors @ turn, tied),
    ]


def general_eigenpairs(a: Pair) -> list[Pair]:
    """The vectors serve the values' second derivatives, and their own tangents keep no length."""
    n = a.shape[-1]
    return derivable(call_routine("eig", [a], (2,), (n,), (n,), (n, n)), _general_tangent, [a])


def _general_tangent(a: Pair, da: Pair) -> list[Pair]:
    values, vectors = general_eigenpairs(a)
    gaps, turned = _over_gaps(values, values), inverse(vectors) @ da @ vectors
    # At a tie the vectors may be dependent, so that not even a gradient can be trusted.
    change = (turned * Pair(op.add(_tied(gaps), 1.0))).each(op.diagonal)
    return [change, vectors @ (turned * gaps)]


def singular_triplets(a: Pair, is_full: bool) -> list[Pair]:
    (m, n), k = a.shape[-2:], min(a.shape[-2:])
    shapes = ((m, m), (k,), (n, n)) if is_full else ((m, k), (k,), (k, n))
    found = call_routine("svd_f" if is_full else "svd_s", [a], (2,), (m, n, k), *shapes, real=2)
    return derivable(found, _singular_tangent, [a], is_full)


def _imaginary_diagonal(a: Pair) -> Pair:
    zero = a.real.graph.constant(0.0, a.shape)
    return Pair(zero, a.masked(np.eye(a.shape[-1])).imag)


def _side_by_side(left: Pair, right: Pair) -> Pair:
    return Pair(*(joined(parts, len(left.shape) - 1) for parts in zip(left.parts, right.parts)))


def _with_rest(whole: Pair, turn: Pair, outward: Pair) -> Pair:
    """The tangent of singular vectors: `turn` among the thin ones, and `outward` beyond them."""
    k, thin = turn.shape[-1], whole.columns(0, turn.shape[-1])
    change = thin @ turn
    if whole.shape[-2] > k:
        change = change + (outward - thin @ (thin.H @ outward))
    if whole.shape[-1] == k:
        return change
    rest = -thin @ (outward.H @ whole.columns(k, whole.shape[-1]))
    return _side_by_side(change, rest)


def _singular_tangent(a: Pair, da: Pair, is_full: bool) -> list[Pair]:
    left, values, right = singular_triplets(a, is_full)
    right, k = right.H, values.shape[-1]
    u, v, s = left.columns(0, k), right.columns(0, k), _row(values)
    p, over = u.H @ (da @ v), Pair(op.reciprocal(s.real))
    gaps = _over_gaps(values, values * values)
    phase = _imaginary_diagonal(p) * over
    du = _with_rest(left, (p * s + (p * s).H) * gaps + phase, (da @ v) * over)
    dv = _with_rest(right, (p * s.mT + (p * s.mT).H) * gaps, (da.H @ u) * over)
    # A singular value of 0 is tied with its negative.
    is_positive = op.entrywise("less", op.mul(s.columns(0, 1).real, _TIE_FLOOR), s.real)
    tied = op.where(is_positive, _tied(gaps), math.nan)
    ds = _of_values(_column_products(da @ v, u), tied)
    return [_of_vectors(du, tied), ds, _of_vectors(dv.H, tied, True)]


def pseudo_inverse(a: Pair, rank: int) -> Pair:
    left, values, right = singular_triplets(a, False)
    scaled = right.H.columns(0, rank) * _row(values).columns(0, rank).reciprocal()
    return derivable([scaled @ left.columns(0, rank).H], _pseudo_inverse_tangent, [a], rank)[0]


def _pseudo_inverse_tangent(a: Pair, da: Pair, rank: int) -> list[Pair]:
    """Golub and Pereyra's (1973), which unlike that of the factors holds at equal values."""
    p, (m, n) = pseudo_inverse(a, rank), a.shape[-2:]
    if m < n:  # so that no product has the longer side twice
        return [_tall_pseudo_inverse_tangent(a.H, da.H, p.H, rank).H]
    return [_tall_pseudo_inverse_tangent(a, da, p, rank)]


def _tall_pseudo_inverse_tangent(a: Pair, da: Pair, p: Pair, rank: int) -> Pair:
    change = -(p @ da @ p)
    if rank < a.shape[-2]:
        change = change + p @ p.H @ (da.H - da.H @ a @ p)
    if rank < a.shape[-1]:
        outward = (p @ da).H @ p
        change = change + (outward - p @ a @ outward)
    return change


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
    """Of a tall matrix."""
    (m, n), r = a.shape[-2:], qr(a)[1]
    packed, scales = call_routine("qr_r_raw", [a], (2,), (m, n, n), (m, n), (n,))
    found = call_routine("qr_complete", [packed, scales], (2, 1), (m, n), (m, m))
    whole = derivable(found, _complete_tangent, [a])
    zeros = a.real.graph.constant(0.0, (*a.shape[:-2], m - n, n))
    return [*whole, r.each(lambda part: joined([part, zeros], len(a.shape) - 2))]


def _complete_tangent(a: Pair, da: Pair) -> list[Pair]:
    """Householder's Q is I - Y inv(T') Y', where Y = I[:, :n] - Q[:, :n] has the top rows T (Sun
    and Bischof, "A basis-kernel representation of orthogonal matrices", 1995)."""
    (m, n), change = a.shape[-2:], _qr_tangent(a, da)[0]
    y = Pair(a.real.graph.array(np.eye(m, n))) - qr(a)[0]
    over = inverse(y.H.columns(0, n))
    z = over @ y.H.columns(n, m)
    rest = change @ z + y @ (over @ (change.H.columns(n, m) - change.H.columns(0, n) @ z))
    return [_side_by_side(change, rest)]
