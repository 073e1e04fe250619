"""Rules for `numpy.linalg`, and for the factorisations and solves of `scipy.linalg`."""

import functools
import math
from typing import Any

import numpy as np

from rgeo._numerics.annotations import EPS
from rgeo._tape import matrices
from rgeo._tape.graph import reshaped
from rgeo._tape.pairs import Pair
from rgeo._tracing.reduction_rules import axes_of, squared_modulus
from rgeo._tracing.registry import Unsupported, add_rule, ignoring, rule
from rgeo._tracing.stand_ins import Traced, concrete, pair_of, pinned, widened

_MOST_UNKNOWNS = 900  # of a matrix equation, whose dense system then has under a million entries
_HINTS = {"check_finite", "lapack_driver", "driver"}


def adjoint(a: Any) -> Any:
    return np.conj(a).mT


def scipy_rule(*names: str) -> Any:
    """For functions of `scipy.linalg`, without the options that change nothing."""

    def decorate(function: Any) -> Any:
        rule(*(f"scipy.linalg.{name}" for name in names))(ignoring(function, *_HINTS))
        return function

    return decorate


def _hermitian(a: Any, is_upper: bool) -> Any:
    """The matrix that LAPACK reads from one triangle."""
    a = widened(a)
    below = np.tri(a.shape[-1], k=-1, dtype=bool)
    whole = np.where(below.T if is_upper else below, a, adjoint(a))
    return np.where(np.eye(a.shape[-1], dtype=bool), a.real, whole) if np.iscomplexobj(a) else whole


@scipy_rule("inv")
@rule("numpy.linalg.inv")
def _inverse(a: Any) -> Pair:
    return matrices.inverse(pair_of(a))


@rule("numpy.linalg.solve")
def _solve(a: Any, b: Any) -> Pair:
    sides = pair_of(b)
    if len(sides.shape) == 1:
        sides = sides.each(lambda part: reshaped(part, (*part.shape, 1)))
    return matrices.solution(pair_of(a), sides)


@scipy_rule("det")
@rule("numpy.linalg.det")
def _determinant(a: Any) -> Any:
    """Small ones by cofactors, which are right at a singular matrix too."""
    a = widened(a)
    if a.shape[-1] == 1:
        return a
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    if a.shape[-1] == 3:
        return np.sum(a[..., 0, :] * np.cross(a[..., 1, :], a[..., 2, :]), -1)
    return matrices.determinant(pair_of(a))


add_rule("numpy.linalg.slogdet", lambda a: matrices.log_determinant(pair_of(a)))


@rule("numpy.linalg.cholesky")
def _cholesky(a: Any, upper: bool = False) -> Pair:
    low = matrices.cholesky(pair_of(_hermitian(a, upper)))
    return low.H if upper else low


@rule("numpy.linalg.eigh")
def _eigh(a: Any, UPLO: str = "L") -> list[Pair]:
    is_upper = UPLO.upper() == "U"
    return matrices.eigenpairs(pair_of(_hermitian(a, is_upper)), is_upper)


add_rule("numpy.linalg.eigvalsh", lambda a, UPLO="L": _eigh(a, UPLO)[0])


@scipy_rule("eigvals")
def _complex_eigvals(a: Any) -> Pair:
    return matrices.general_eigenpairs(pair_of(a))[0]


@rule("numpy.linalg.eigvals")
def _eigvals(a: Any) -> Pair:
    a = widened(a)
    values = _complex_eigvals(a)
    if not np.iscomplexobj(a):  # then NumPy's are real numbers if they all can be
        pinned(np.any(Traced(np.linalg.eigvals(concrete(a)).astype(complex), values).imag))
    return values


@scipy_rule("svd")
@rule("numpy.linalg.svd")
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    factors = matrices.singular_triplets(pair_of(a), bool(full_matrices and compute_uv))
    return factors if compute_uv else factors[1]


scipy_rule("svdvals")(rule("numpy.linalg.svdvals")(lambda a: _svd(a, compute_uv=False)))


@rule("numpy.linalg.qr")
def _qr(a: Any, mode: str = "reduced") -> Any:
    a = widened(a)
    m, n = a.shape[-2:]
    if mode not in ("reduced", "r", "complete"):
        raise Unsupported
    q: Any
    r: Any
    if m < n:
        q, r = np.linalg.qr(a[..., :m])
        r = np.concatenate([r, adjoint(q) @ a[..., m:]], -1)
    else:
        q, r = (matrices.complete_qr if mode == "complete" and m > n else matrices.qr)(pair_of(a))
    return r if mode == "r" else (q, r)


def _rank(a: Any, cutoff: Any) -> int:
    """Under a guard. All matrices of a stack must have the same."""
    values = np.linalg.svd(a, compute_uv=False)
    ranks = np.unique(pinned(np.sum(values > cutoff(values[..., :1]), -1)))
    if len(ranks) > 1:
        raise Unsupported
    return int(ranks[0])


def _pseudo_inverse(a: Any, rank: int) -> Any:
    u, s, vh = np.linalg.svd(concrete(a), full_matrices=False)
    value = (adjoint(vh[..., :rank, :]) / s[..., None, :rank]) @ adjoint(u[..., :rank])
    return Traced(value, matrices.pseudo_inverse(pair_of(a), rank))


@rule("numpy.linalg.pinv")
def _pinv(a: Any, rcond: Any = None, hermitian: bool = False, *, rtol: Any = 1e-15) -> Any:
    a = _hermitian(a, False) if hermitian else widened(a)
    part = rcond if rcond is not None else max(a.shape[-2:]) * EPS if rtol is None else rtol
    return _pseudo_inverse(a, _rank(a, lambda top: widened(part)[..., None] * top))


@rule("numpy.linalg.lstsq")
def _lstsq(a: Any, b: Any, rcond: Any = None) -> Any:
    a, b = widened(a), widened(b)
    (m, n), b = a.shape[-2:], b[:, None] if b.ndim == 1 else b
    part = max(m, n) * EPS if rcond is None else EPS if rcond < 0 else rcond
    rank = _rank(a, lambda top: part * top)
    x = _pseudo_inverse(a, rank) @ b
    squares = np.sum(squared_modulus(b - a @ x), -2) if m > rank == n else None
    return x, squares, None, np.linalg.svd(a, compute_uv=False)


@rule("numpy.linalg.matrix_power")
def _matrix_power(a: Any, n: Any) -> Any:
    a, n = widened(a), pinned(n)
    if n <= 1:
        return a if n == 1 else _matrix_power(np.linalg.inv(a), -n) if n else np.eye(a.shape[-1])
    half = _matrix_power(a, n // 2)
    return half @ half @ a if n % 2 else half @ half


def _vector_norm(a: Any, order: Any, axes: Any) -> Any:
    if order is None or order == 2:
        return np.sqrt(np.sum(squared_modulus(a), axes))
    if abs(order) == math.inf:
        return (np.max if order > 0 else np.min)(abs(a), axes)
    if order == 0:
        return np.sum(a != 0, axes)
    return np.sum(abs(a) ** order, axes) ** (1 / order)


@scipy_rule("norm")
@rule("numpy.linalg.norm")
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, ord = widened(x), pinned(ord)
    axes = axes_of(axis, x.ndim)
    if ord in (None, "fro", "f") or len(axes) == 1:
        return _vector_norm(x, None if isinstance(ord, str) else ord, axes)
    x = np.moveaxis(x, axes, (-2, -1))
    if ord in (2, -2, "nuc"):
        values = np.linalg.svd(x, compute_uv=False)
        return np.sum(values, -1) if ord == "nuc" else values[..., 0 if ord > 0 else -1]
    return (np.max if ord > 0 else np.min)(np.sum(abs(x), -2 if abs(ord) == 1 else -1), -1)


@rule("numpy.linalg.cond")
def _condition(x: Any, p: Any = None) -> Any:
    if p is None or p in (2, -2):
        values = np.linalg.svd(x, compute_uv=False)
        return (values[..., 0] / values[..., -1]) ** (-1 if p == -2 else 1)
    return np.linalg.norm(x, p, (-2, -1)) * np.linalg.norm(np.linalg.inv(x), p, (-2, -1))


@rule("numpy.linalg.vector_norm")
def _any_vector_norm(x: Any, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    return _vector_norm(widened(x), pinned(ord), axis)


add_rule("numpy.linalg.matrix_norm", lambda x, keepdims=False, ord="fro": _norm(x, ord, (-2, -1)))


@scipy_rule("solve")
def _scipy_solve(
    a: Any, b: Any, lower: bool = False, *, assume_a: Any = None, transposed: bool = False
) -> Pair:
    a = widened(a)
    if a.size == 1 and widened(b).size > 1:  # which SciPy takes for a division
        raise Unsupported
    if assume_a in ("pos", "her", "positive definite", "hermitian"):
        a = _hermitian(a, not lower)
    elif assume_a in ("sym", "symmetric"):
        a = np.where(np.tri(a.shape[-1], dtype=bool) == lower, a, a.mT)
    elif assume_a not in (None, "gen", "general"):
        raise Unsupported
    return _solve(a.mT if transposed else a, b)


@scipy_rule("solve_triangular")
def _solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: bool = False, unit_diagonal: bool = False
) -> Any:
    """A lower triangle is reversed into an upper one, which elimination leaves as it is."""
    a, b = (np.tril if lower else np.triu)(widened(a)), widened(b)
    a = np.where(np.eye(a.shape[-1], dtype=bool), 1.0, a) if unit_diagonal else a
    if trans not in (0, "N"):
        a, lower = a.mT if trans in (1, "T") else adjoint(a), not lower
    if not lower:
        return np.linalg.solve(a, b)
    axis = -min(b.ndim, 2)
    return np.flip(np.linalg.solve(a[..., ::-1, ::-1], np.flip(b, axis)), axis)


scipy_rule("cholesky")(lambda a, lower=False: _cholesky(a, not lower))


@scipy_rule("cho_factor")
def _cho_factor(a: Any, lower: bool = False) -> Any:
    a = widened(a)
    factor, below = np.linalg.cholesky(a, upper=not lower), np.tri(a.shape[-1], dtype=bool)
    return np.where(below if lower else below.T, factor, a), None


@scipy_rule("cho_solve")
def _cho_solve(c_and_lower: Any, b: Any) -> Any:
    factor, lower = c_and_lower
    half = _solve_triangular(factor, b, "N" if lower else "C", lower)
    return _solve_triangular(factor, half, "C" if lower else "N", lower)


@scipy_rule("qr")
def _scipy_qr(a: Any, *, mode: str = "full") -> Any:
    if mode == "raw":
        raise Unsupported
    factors = _qr(a, "reduced" if mode == "economic" else "complete")
    return factors[1:] if mode == "r" else factors


@scipy_rule("pinv")
def _scipy_pinv(a: Any, atol: Any = None, rtol: Any = None) -> Any:
    a = widened(a)
    part = max(a.shape[-2:]) * EPS if rtol is None else rtol
    return _pseudo_inverse(a, _rank(a, lambda top: (atol or 0.0) + part * top))


scipy_rule("lstsq")(lambda a, b, cond=None: _lstsq(a, b, -1 if cond is None else cond))


@scipy_rule("eigh")
def _scipy_eigh(
    a: Any,
    b: Any = None,
    *,
    lower: bool = True,
    eigvals_only: bool = False,
    subset_by_index: Any = None,
) -> Any:
    """The signs of its vectors are NumPy's, so a cost that depends on them fails its check."""
    a = _hermitian(a, not lower)
    if b is not None:
        inverse = np.linalg.inv(np.linalg.cholesky(_hermitian(b, not lower)))
        a = inverse @ a @ adjoint(inverse)
    values, vectors = np.linalg.eigh(a)
    first, last = (0, a.shape[-1]) if subset_by_index is None else subset_by_index
    values, vectors = values[..., first : last + 1], vectors[..., first : last + 1]
    return (
        values if eigvals_only else (values, vectors if b is None else adjoint(inverse) @ vectors)
    )


scipy_rule("eigvalsh")(functools.partial(_scipy_eigh, eigvals_only=True))


@scipy_rule("solve_sylvester")
def _solve_sylvester(a: Any, b: Any, q: Any) -> Any:
    a, b = widened(a), widened(b)
    return _solve_for_entries(q, (a, np.eye(len(b))), (np.eye(len(a)), b))


def _solve_for_entries(right: Any, *terms: tuple[Any, Any]) -> Any:
    """The x for which the sum of p x q over the terms (p, q) is `right`."""
    right = widened(right)
    if right.ndim != 2 or right.size > _MOST_UNKNOWNS:
        raise Unsupported
    return np.linalg.solve(sum(np.kron(p, q.T) for p, q in terms), right.ravel())


@scipy_rule("solve_continuous_lyapunov")
def _continuous_lyapunov(a: Any, q: Any) -> Any:
    return _solve_sylvester(a, adjoint(widened(a)), q)


@scipy_rule("solve_discrete_lyapunov")
def _discrete_lyapunov(a: Any, q: Any) -> Any:
    a = widened(a)
    return _solve_for_entries(q, (np.eye(len(a)), np.eye(len(a))), (-a, adjoint(a)))
