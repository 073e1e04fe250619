"""Approximations of inv(A - shift B), for a shift below the lowest eigenvalue.

A is the operator as the iteration sees it: scaled, and negated if the largest values are wanted.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._bundle.block_operator import Operator, as_operator, size_of_operator, times_diagonal
from rgeo._eigen.balance import Balance
from rgeo._native.jit import helper, public
from rgeo._native.memory import pointer
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._numerics.sparse import Csr, csr

_NAME = "preconditioner"
_LARGEST_ENVELOPE = 4e8
_FREE_WORK = 2e8  # operations of a factorisation that nobody would notice


def users(value: Any, n: int, args: tuple[Any, ...]) -> Operator:
    """A matrix, operator or function to apply, a factorisation to solve with, or a PyAMG solver."""
    if hasattr(value, "aspreconditioner"):
        value = value.aspreconditioner()
    if not hasattr(value, "solve"):
        return as_operator(value, _NAME, n, args)
    if hasattr(value, "shape") and size_of_operator(value, _NAME) != n:
        raise ValueError(f"{_NAME} has shape {value.shape} but must have shape {(n, n)}")
    return Operator(_NAME, n, value.solve)


class Pencil:
    """The entries of A, and of B where they are known. An unknown B stands as its row sizes."""

    def __init__(self, a: Operator, b: Operator | None, balance: Balance) -> None:
        self._a, self._row_sizes, self.n = a, balance.a.sizes, a.n
        self._stiffness, self._mass = balance.a.diagonal, balance.b.sizes
        self._b_matrix = getattr(b, "matrix", None)
        self._b_factor = 1.0 if b is None else b.handle.factor
        self.is_dense = any(isinstance(m, np.ndarray) for m in (a.matrix, self._b_matrix))
        self.has_positive_diagonal = bool((self._stiffness > 0.0).all())
        self.is_known = b is None or self._b_matrix is not None
        # So small a shift changes nothing, but lifts the zero eigenvalues of a free structure.
        self.tiny_shift = -1e-12 * balance.typical_value

    def shifted(self, shift: float) -> Any:
        """A - shift B, dense or by rows."""
        import scipy.sparse

        b = scipy.sparse.diags_array(self._mass)
        if self._b_matrix is not None:
            b = self._b_factor * self._b_matrix
        matrix = self._a.handle.factor * self._a.matrix - shift * b
        return np.asarray(matrix) if self.is_dense else scipy.sparse.csr_array(matrix)

    def safe_shift(self) -> float:
        """Zero if that leaves a positive diagonal, and else about Gershgorin's bound for the rows
        that lack one."""
        if self.has_positive_diagonal:
            return 0.0
        lacking = (self._mass > 0.0) & (self._stiffness <= 0.0)
        bounds = (self._stiffness - self._row_sizes)[lacking] / self._mass[lacking]
        return float(bounds.min(initial=0.0))

    def jacobi(self) -> Operator:
        diagonal = self._stiffness - self.safe_shift() * self._mass
        if not (diagonal > 0.0).all():
            raise ValueError("B is singular, and A is not positive definite where B vanishes")
        return Operator(_NAME, self.n, times_diagonal, (1.0 / diagonal,), True)

    def incomplete_cholesky(self) -> Operator:
        """No fill. A breakdown is met by a heavier diagonal, as Manteuffel (1980) proposed."""
        import scipy.sparse

        self.jacobi()  # checks the diagonal
        matrix = scipy.sparse.csr_array(self.shifted(self.safe_shift()))
        below, diagonal = scipy.sparse.tril(matrix, -1, "csr"), matrix.diagonal()
        below.sum_duplicates()
        lower, pivots, extra = below.copy(), diagonal.copy(), 1e-3
        while not interruptibly(self.n, _factor_incompletely, csr(lower), pivots):
            lower, pivots, extra = below.copy(), (1.0 + extra) * diagonal, 4.0 * extra
        return Operator(_NAME, self.n, _solve_triangles, (csr(lower), csr(lower.T), pivots), True)

    def exact(self, shift: float) -> Operator | None:
        """The inverse itself, or None if A - shift B is not positive definite."""
        factor = _dense_solver if self.is_dense else _sparse_solver
        solve = interruptibly(self.n, factor, self.shifted(shift))
        return solve and Operator(_NAME, self.n, solve)

    def factorisation_cost(self, p: int) -> float:
        """About how many iterations on p vectors take as long as `exact`. Infinite if its factors
        might not fit in memory."""
        if self.is_dense:
            return self.n / (30.0 * p)
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = self.shifted(self.tiny_shift - 1.0)
        place = np.empty(self.n, np.int32)
        place[reverse_cuthill_mckee(pattern, True)] = np.arange(self.n)
        filled = np.diff(pattern.indptr) > 0
        first = np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1][filled])
        widths = np.maximum(place[filled] - first, 0).astype(float)
        if widths.sum() > _LARGEST_ENVELOPE:
            return math.inf
        # Minimum degree beats the envelope where separators are short, as on a plane mesh.
        banded = float(widths @ widths)
        work = np.clip(40.0 * (banded / self.n) ** 1.5, banded / 5.0, banded)
        return max(work - _FREE_WORK, 0.0) / (6.0 * pattern.nnz * p + 60.0 * self.n * p * p)


def _dense_solver(matrix: Array) -> Any:
    import scipy.linalg

    try:
        factor = scipy.linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return lambda x: scipy.linalg.cho_solve(factor, x, check_finite=False)


def _sparse_solver(matrix: Any) -> Any:
    from scipy.sparse.linalg import splu

    if not (matrix.diagonal() > 0.0).all():
        return None
    try:
        factor = splu(matrix.T, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None
    # Without row exchanges, the pivots have the signs of the eigenvalues.
    definite = np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0.0).all()
    return factor.solve if definite else None


def interruptibly(n: int, function: Callable[..., Any], *args: Any) -> Any:
    """function(*args). Ctrl-C cannot reach a factorisation, so one of large n gets a thread."""
    if n < 1500:
        return function(*args)
    outcome: list[Any] = []

    def work() -> None:
        try:
            outcome.append(function(*args))
        except BaseException as error:
            outcome.append(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.1)
    if isinstance(outcome[0], BaseException):
        raise outcome[0]
    return outcome[0]


@public
def _factor_incompletely(lower: Csr, pivots: Vector) -> bool:
    """Turn the sorted rows below a diagonal into those of L, where L L' matches the matrix on its
    pattern, and the diagonal into 1 / diag(L). Returns whether every pivot was safely positive."""
    data, columns, starts = lower.data, lower.indices, lower.indptr
    row = np.zeros(len(pivots))
    for i in range(len(pivots)):
        pivot = pivots[i]
        reach = 64 + 8 * (starts[i + 1] - starts[i])  # or one full row would cost n^2
        for k in range(starts[i], starts[i + 1]):
            j, entry = columns[k], data[k]
            for m in range(max(starts[j], starts[j + 1] - reach), starts[j + 1]):
                entry -= data[m] * row[columns[m]]
            data[k] = row[j] = entry * pivots[j]
            pivot -= data[k] * data[k]
        if not pivot > 1e-6 * pivots[i]:
            return False
        pivots[i] = 1.0 / math.sqrt(pivot)
        for k in range(starts[i], starts[i + 1]):
            row[columns[k]] = 0.0
    return True


@helper(lean=True)
def _substitute(triangle: Csr, pivots: Vector, i: int, x: Matrix, out: Matrix) -> None:
    p, given, solved = x.shape[1], pointer(x, np.float64), pointer(out, np.float64)
    data, columns = pointer(triangle.data, np.float64), pointer(triangle.indices, triangle.indices)
    for j in range(0, p, LANES):
        row = load(given, i * p + j, p - j)
        for k in range(triangle.indptr[i], triangle.indptr[i + 1]):
            row = fma(-data[k], load(solved, columns[k] * p + j, p - j), row)
        store(solved, i * p + j, p - j, fma(pivots[i], row, zero()))


@public(lean=True)
def _solve_triangles(x: Matrix, solution: Matrix, lower: Csr, upper: Csr, pivots: Vector) -> None:
    for i in range(len(x)):
        _substitute(lower, pivots, i, x, solution)
    for i in range(len(x) - 1, -1, -1):
        _substitute(upper, pivots, i, solution, solution)
