"""Approximations of inv(A - shift B), for a shift below the lowest eigenvalue.

A is the operator as the iteration sees it: scaled, and negated if the largest values are wanted.
"""

from typing import Any

import numpy as np

from rgeo._eigen.balance import Balance
from rgeo._native.layouts import WRONG_SHAPE
from rgeo._operators.block_operator import Operator, as_operator, size_of_operator, times_diagonal
from rgeo._operators.inverses import (
    exact_inverse,
    factorisation_work,
    incomplete_cholesky,
    is_narrow,
)
from rgeo._operators.operator_checks import as_real, real_or_complex

_NAME = "preconditioner"
_LIFT = 1e-11  # of each row, so that null vectors common to A and B do not stop a factorisation


def users(value: Any, n: int, args: tuple[Any, ...], may_be_complex: bool) -> Operator:
    """A matrix, operator or function to apply, a factorisation to solve with, or a PyAMG solver."""
    operator = _as_given(value, n, args)
    if may_be_complex:
        return real_or_complex(operator, np.random.default_rng(4).standard_normal((n, 1)))[0]
    return as_real(operator)


def _as_given(value: Any, n: int, args: tuple[Any, ...]) -> Operator:
    if hasattr(value, "aspreconditioner"):
        value = value.aspreconditioner()
    if not hasattr(value, "solve"):
        return as_operator(value, _NAME, n, args)
    if hasattr(value, "shape") and size_of_operator(value, _NAME) != n:
        raise ValueError(WRONG_SHAPE.format(_NAME, value.shape, (n, n)))
    return Operator(_NAME, n, value.solve)


class Pencil:
    """The entries of A, and of B where they are known. An unknown B stands as its row sizes."""

    def __init__(
        self, a: Operator, b: Operator | None, balance: Balance, is_confined: bool
    ) -> None:
        self._is_confined, self._filling = is_confined, balance.is_empty * balance.a.sizes
        self._a, self._row_sizes, self.n = a, balance.a.sizes, a.n
        self._stiffness, self._mass = balance.a.diagonal + self._filling, balance.b.sizes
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
        if self._is_confined:
            lift = _LIFT * (self._row_sizes + abs(shift) * self._mass) + self._filling
            matrix = matrix + scipy.sparse.diags_array(lift)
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
        import scipy.sparse

        self.jacobi()  # checks the diagonal
        return incomplete_cholesky(_NAME, scipy.sparse.csr_array(self.shifted(self.safe_shift())))

    def exact(self, shift: float) -> Operator | None:
        """The inverse itself, or None if A - shift B is not positive definite."""
        if self.is_known and (self._stiffness < shift * self._mass).any():
            return None
        return exact_inverse(_NAME, self.shifted(shift))

    def factorisation_cost(self, p: int) -> float:
        """About how many iterations on p vectors take as long as `exact`. Infinite if its factors
        might not fit in memory."""
        if self.is_dense:
            return self.n / (30.0 * p)
        pattern = self._a.matrix
        if all(m is None or is_narrow(m) for m in (pattern, self._b_matrix)):
            return 0.0
        is_whole = self._stiffness.all() and pattern.data.all() and pattern.has_canonical_format
        if self._b_matrix is not None or not is_whole:
            pattern = self.shifted(self.tiny_shift - 1.0)
        return factorisation_work(pattern) / (6.0 * pattern.nnz * p + 60.0 * self.n * p * p)
