"""Whether a Hermitian operator is definite: by conjugate gradients, or else by a factorisation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._numerics.annotations import EPS, Array
from rgeo._operators.block_operator import Operator, as_operator
from rgeo._operators.inverses import exact_inverse, factorisation_work
from rgeo._operators.operator_checks import Symmetric, inverse_roots

SINGULAR = 1e-13  # an eigenvalue of a matrix whose diagonal is scaled to 1
NEGATIVE = -1e-10  # the same, beyond any rounding in the entries
_FREE_STEPS = 200  # of conjugate gradients, before a factorisation is considered
_LARGEST_DENSE = 4096  # operator whose entries are worth finding, even if none is zero
_BLOCK = 32  # columns that are found at once, each for about a quarter of a single product


def has_entries(operator: Operator) -> bool:
    return operator.matrix is not None or operator.n <= _LARGEST_DENSE


def entries(operator: Operator) -> Any:
    """The operator as a matrix, if need be from its products with the identity."""
    if operator.matrix is None:
        return operator @ np.eye(operator.n)
    return operator.handle.factor * operator.matrix


def _with_sparse_entries(operator: Operator) -> Operator:
    """The same map as a sparse matrix, unless that takes more room than the largest dense one."""
    import scipy.sparse as sp

    n, blocks, count = operator.n, [], 0
    for start in range(0, n, _BLOCK):
        blocks.append(sp.csc_array(operator @ np.eye(n, min(_BLOCK, n - start), -start)))
        count += blocks[-1].nnz
        if count / (start + _BLOCK) * n > _LARGEST_DENSE**2:
            return operator
    return as_operator(sp.hstack(blocks, "csr"), operator.name, n)


class Form:
    """W (c1 M1 + c2 M2 + ...) W, where the diagonal W brings rows of the given sizes to size 1.
    An operator that is None is the identity, and a row of size zero is left out."""

    def __init__(self, sizes: Array, *terms: tuple[float, Operator | None]) -> None:
        self.weights, self._terms = inverse_roots(sizes)[:, None], terms
        self.dtype = complex if any(m.is_complex for m in self._operators) else float

    @property
    def _operators(self) -> list[Operator]:
        return [m for _, m in self._terms if m is not None]

    def _find_sparse_entries(self) -> None:
        self._terms = tuple(
            (c, m if m is None or m.matrix is not None else _with_sparse_entries(m))
            for c, m in self._terms
        )
        del self.cost

    def __matmul__(self, x: Array) -> Array:
        x = self.weights * x
        parts = [c * (x if m is None else m @ x) for c, m in self._terms]
        return self.weights * sum(parts[1:], parts[0])

    def noise(self, width: int) -> Array:
        """Always the same."""
        draws = np.random.default_rng(1).standard_normal((len(self.weights), width))
        return (draws * (self.weights > 0.0)).astype(self.dtype, copy=False)

    @functools.cached_property
    def _matrix(self) -> Any:
        import scipy.sparse as sp

        weights = sp.diags_array(self.weights[:, 0])
        identity = sp.eye_array(len(self.weights))
        parts = [c * (identity if m is None else entries(m)) for c, m in self._terms]
        matrix = weights @ sum(parts[1:], parts[0]) @ weights
        return sp.csr_array(matrix) if sp.issparse(matrix) else matrix

    @functools.cached_property
    def cost(self) -> float:
        """Of `inverse`, in products with one vector. Infinite if it might not fit in memory."""
        n, matrices = len(self.weights), [m.matrix for m in self._operators]
        if any(m is None for m in matrices):
            return n / 4 if all(map(has_entries, self._operators)) else math.inf
        if any(isinstance(m, np.ndarray) for m in matrices):
            return n / 30
        return factorisation_work(self._lifted(1.0)) / (2 * self._matrix.nnz + 10 * n)

    def _lifted(self, lift: float) -> Any:
        import scipy.sparse as sp

        return self._matrix + lift * sp.eye_array(len(self.weights), format="csr")

    def inverse(self, lift: float) -> Operator | None:
        """Of the form plus lift I, or None if that is not positive definite."""
        return exact_inverse("inverse", self._lifted(lift))

    @functools.cached_property
    def rounding(self) -> float:
        """An eigenvalue below this is zero."""
        norm = abs(self._matrix).sum(axis=1).max() if self.cost < math.inf else 0.0
        return max(SINGULAR, 8.0 * EPS * norm)

    @functools.cached_property
    def solve(self) -> Callable[[Array], Array] | None:
        """Applies the inverse of the form, lifted by its rounding. None if there is none."""
        if self.cost == math.inf:
            return self._solve_by_products
        inverse = self.inverse(self.rounding)
        return None if inverse is None else inverse.__matmul__

    def _solve_by_products(self, x: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, cg

        def times(v: Array) -> Array:
            return (self @ v[:, None])[:, 0] + self.rounding * v

        lifted, floor = LinearOperator((len(x),) * 2, times, dtype=x.dtype), EPS * len(x) ** 0.5
        return np.transpose([cg(lifted, column, rtol=1e-8, atol=4 * floor)[0] for column in x.T])

    def least_eigenvalue(self, most_steps: int) -> float:
        """An upper bound, which is below `SINGULAR` or `NEGATIVE` if the eigenvalue is. That may
        fail only for a form that cannot be factorised, and needs more steps than it is given.

        It is the least Rayleigh quotient that conjugate gradients meet. While those are positive,
        no part of the residual along an eigenvalue of zero or less can shrink. So a random residual
        that vanishes shows that there is none.
        """
        residual = self.noise(1)
        direction, squares, least = residual.copy(), np.vdot(residual, residual).real, np.inf
        for step in range(most_steps):
            if step == max(len(residual) // 4, _FREE_STEPS) and self.cost == math.inf:
                self._find_sparse_entries()  # for about as much again as has been spent
            if step >= _FREE_STEPS and step >= self.cost:
                break
            image = self @ direction
            curvature = np.vdot(direction, image).real
            least = min(least, float(curvature / np.vdot(direction, direction).real))
            if least < SINGULAR:  # slow steps pass zero by little, however far they would go
                return -math.inf if step >= _FREE_STEPS and least < -self.rounding else least
            residual -= squares / curvature * image
            previous, squares = squares, np.vdot(residual, residual).real
            if squares < 1e-6:  # every part began at about 1
                return least
            direction = residual + squares / previous * direction
        if self.cost == math.inf:
            return least
        if self.solve is None:
            return -math.inf
        for _ in range(4):
            direction = self.solve(direction / np.linalg.norm(direction))
        direction /= np.linalg.norm(direction)
        return min(least, float(np.vdot(direction, self @ direction).real))


def is_singular(b: Symmetric) -> bool:
    """Whether b is only semidefinite. Raises if it is not even that."""
    matrix = b.operator.matrix
    return definiteness(b, b.row_sizes if matrix is None else matrix.diagonal()) < SINGULAR


def definiteness(b: Symmetric, diagonal: Array) -> float:
    """An upper bound on the least eigenvalue of b, scaled by its diagonal or an estimate of that.
    Raises if it is negative."""
    operator = b.operator
    refusal = f"{operator.name} is not positive definite: "
    wrong = (diagonal < 0.0) | ((diagonal == 0.0) & (b.row_sizes > 0.0))
    if wrong.any():
        i = int(wrong.argmax())
        entry = diagonal[i] / operator.handle.factor
        raise ValueError(refusal + f"its diagonal entry {i} is {entry:g}")
    if not diagonal.any():
        raise ValueError(refusal + "it is zero")
    # Without rounding, n steps would settle it.
    least = Form(diagonal, (1.0, operator)).least_eigenvalue(2000 + 2 * operator.n)
    if least < NEGATIVE:
        raise ValueError(refusal + "it has a negative eigenvalue")
    return least if diagonal.all() else 0.0
