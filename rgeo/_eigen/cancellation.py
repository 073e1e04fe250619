"""Values that are lost where large entries of A cancel, and how they are found again.

A penalty P that ties two variables together leaves a rounding of EPS P in every product with A, and
so in the values, though the entries may hold them exactly. So the run goes on with products in
twice the precision. Residuals cannot fall below EPS P even then, since x is rounded, so they are
measured in the inverse of C = A - shift B, in which that costs only EPS^2 P.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from rgeo._eigen.accuracy import NEAR_ZERO
from rgeo._eigen.balance import Balance
from rgeo._eigen.residuals import ROUNDING
from rgeo._numerics.annotations import EPS, Array
from rgeo._numerics.double_length import sparse_product
from rgeo._numerics.sparse import csr
from rgeo._operators.block_operator import Operator
from rgeo._operators.definiteness import Form, entries
from rgeo._operators.operator_checks import inverse_roots

Product = Callable[[Array], Array]
Block = tuple[Array, Array, Array]  # x, C x and B x

_ACCURACY = 1e-6  # of a value, that the bound on its rounding must assure
_STIFF = 1e4  # beside the usual size of a row, or of its entries
_RESIDUAL = 1e-8  # beside its value, or once patience is out, that of the value itself
_MARGIN = 1e3  # over the rounding in a residual, since the sizes of rows may be rough
_FAR = 1e4  # a value's distance from the shift, at which it is lost beside the others
_COLUMNS = 32  # of A, in which to count the soft entries
_PATIENCE, _MOST_STEPS = 100, 500


class Cancellation:
    """The rounding in the values of a block of Ritz pairs, of which k are wanted."""

    def __init__(
        self, a: Operator, b: Operator | None, balance: Balance, x: Array, values: Array, k: int
    ) -> None:
        self._a, self._b, self._balance, self._k = a, b, balance, k
        self.x, self.values, self.steps = x, values, 0
        self._rounding, moduli = self._rounding_of(x), abs(values)
        # An error is measured against its value or, for a zero, against the next.
        self._is_clear = is_clear = moduli > 10.0 * self._rounding
        least = min(moduli[is_clear].min(), balance.typical_value) if is_clear.any() else 0.0
        self._scales = np.where(is_clear, moduli, least)
        self._doubtful = (self._rounding > _ACCURACY * self._scales)[:k]
        is_stiff = self._rounding > _STIFF * EPS * (balance.typical_value + moduli)
        self._is_tied = bool((self._doubtful & is_stiff[:k]).any())

    def _rounding_of(self, x: Array) -> Array:
        return EPS * np.einsum("i,ij,ij->j", self._balance.a.sizes, x, x.conj()).real

    def matters(self) -> bool:
        """Whether values are in doubt through stiff rows or, if all are so, soft entries."""
        if self._is_tied or not self._doubtful.any():
            return self._is_tied
        n, roots = self._a.n, np.sqrt(self._balance.a.sizes)
        count = soft = 0
        for column in np.random.default_rng(0).choice(n, min(n, _COLUMNS), replace=False):
            moduli = abs(self._a @ np.eye(n, 1, -column))[:, 0]
            count += int(np.count_nonzero(moduli))
            is_soft = (moduli > 0.0) & (_STIFF * moduli < roots * roots[column])
            soft += int(np.count_nonzero(is_soft))
        return soft > 0.1 * count

    def _is_quiet(self, accuracy: float) -> bool:
        """Whether products with A give steady values, as from a function that cancels first."""
        x, scales = self.x[:, : self._k], self._scales[: self._k]
        quotients = [_dots(x, self._a @ (c * x)) / c for c in (0.7, 1.1, 1.3, 1.9)]
        scales = np.maximum(scales, self._rounding[: self._k])
        return bool((np.ptp(quotients, axis=0) <= accuracy * scales)[self._doubtful].all())

    def is_harmless(self) -> bool:
        """Whether the values can stand as they are. A residual adds its square, over the gap to
        the values beyond the block, to their error."""
        k, gaps = self._k, np.maximum(self._scales, self.values.max() - self.values)
        is_small = (self._rounding <= 0.1 * np.sqrt(_ACCURACY * self._scales * gaps))[:k]
        if not (self._is_tied or self.steps):  # soft entries beside zeros prove nothing
            return all(is_small | ~self._is_clear[:k])
        return all(is_small) and self._is_quiet(0.1 * _ACCURACY)

    def _accurate_product(self) -> Product:
        import scipy.sparse as sp

        if self._a.matrix is None and self._is_quiet(0.01 * _ACCURACY):
            return self._a.__matmul__  # its entries would be rounded sums
        matrix, is_complex = sp.coo_array(entries(self._a)), np.iscomplexobj(self.x)
        if is_complex:
            matrix = sp.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        rows = csr(matrix)

        def times(x: Array) -> Array:
            given = np.ascontiguousarray(np.vstack([x.real, x.imag]) if is_complex else x)
            out = np.empty_like(given)
            sparse_product(rows, given, out)
            self._a.handle.columns += x.shape[1]
            return out[: len(x)] + 1j * out[len(x) :] if is_complex else out

        return times

    def _factorise(self, distance: float) -> tuple[float, Product] | None:
        """A shift below the spectrum, and about the inverse of C there."""
        for attempt in range(12):
            shift = self.values.min() - distance * 8.0**attempt
            sizes = self._balance.a.sizes + abs(shift) * self._balance.b.sizes
            form = Form(sizes, (1.0, self._a), (-shift, self._b))
            if form.cost == math.inf:
                break
            if inverse := form.inverse(EPS * min(2.0**attempt, 64.0)):
                return shift, lambda r, w=form.weights, m=inverse: w * (m @ (w * r))  # type: ignore[misc]
        return None

    def refine(
        self, confine: Operator | None, most_steps: int, tol: float, is_settled: bool
    ) -> bool:
        """Replace x and the values by accurate ones, with `residuals`, and return True, if that can
        be done. If the run had settled, values far above the doubtful ones stay as they are."""
        k, doubtful = self._k, np.flatnonzero(self._doubtful)
        scale = np.maximum(self._scales, self._rounding)[doubtful].min()
        factors = self._factorise(scale) if self.values.min() > -_FAR * scale else None
        if factors is None:
            return False
        shift, solve = factors
        reach = self.values - shift
        p = np.count_nonzero(reach <= _FAR * reach[doubtful].max()) if is_settled else len(reach)
        times_a, x, step = self._accurate_product(), self.x[:, :p], self.x[:, :0]

        def with_products(x: Array) -> Block:
            x = x if confine is None else confine @ x
            b_x = x if self._b is None else self._b @ x
            return x, times_a(x) - shift * b_x, b_x

        is_smooth = False
        while self.steps < min(most_steps, _MOST_STEPS):
            self.steps += 1
            x, c_x, b_x = old = with_products(x)
            reach = _dots(x, c_x) / _dots(x, b_x)
            residual = c_x - reach * b_x
            direction = solve(residual)
            floor = _MARGIN * EPS * self._rounding_of(x)
            squares = (_dots(residual, direction) - floor) * reach
            accuracy = _RESIDUAL if self.steps < _PATIENCE else math.sqrt(_RESIDUAL)
            allowed = accuracy * np.maximum(abs(reach + shift), 1e-3 * reach.min())
            allowed[k:] = np.maximum(allowed[k:], 1e-4 * (reach[k:] - reach[min(k, p) - 1]))
            is_met = step.size > 0 and all(reach > 0.0) and all((squares <= allowed**2)[: k + 1])
            if is_met and is_smooth:
                self.x = np.hstack([x, self.x[:, p:]])
                self.values = np.r_[reach + shift, self.values[p:]]
                self.residuals = self._relative(residual, b_x, tol)
                return True
            is_smooth = is_met
            if is_met and (moved := _rayleigh_ritz(with_products(x - direction), (x[:, :0],) * 3)):
                x = moved[0]  # inverse iteration removes stiff errors that have no energy
                continue
            new = np.hstack([direction, step])
            for _ in range(2):
                new -= x @ (c_x.conj().T @ new / reach[:, None])
            if moved := _rayleigh_ritz(old, with_products(new)):
                x, step = moved
            else:  # the factors' rounding let pass a shift above the lowest value
                shift -= max(self.values.min() - shift, scale)
        return False

    def _relative(self, residual: Array, b_x: Array, tol: float) -> Array:
        """Beside `accuracy.yardstick`."""
        a, b, p = self._balance.a, self._balance.b, b_x.shape[1]
        x, moduli, norm = (
            self.x[:, :p],
            abs(self.values[:p]),
            functools.partial(np.linalg.norm, axis=0),
        )
        roots = np.sqrt(a.sizes[:, None] + moduli * b.sizes[:, None])
        is_zero = moduli * norm(b_x / roots) <= NEAR_ZERO * norm(roots * x)
        terms = norm(np.hypot(a.lengths[:, None], moduli * b.lengths[:, None]) * x)
        floor = is_zero * terms * ROUNDING / max(tol, ROUNDING)
        return norm(residual) / np.maximum(moduli * norm(b_x), floor)


def _dots(x: Array, y: Array) -> Array:
    """Of matching columns."""
    return np.vecdot(x.T, y.T).real


def _rayleigh_ritz(old: Block, new: Block) -> tuple[Array, Array] | None:
    """The next vectors and the step to them, or None if C is not definite on them.
    It seeks the largest values of B against C, which stiff directions cannot blur."""
    p = old[0].shape[1]
    basis, c_basis, b_basis = (np.hstack(pair) for pair in zip(old, new, strict=True))
    stiffness = basis.conj().T @ c_basis
    scales = inverse_roots(abs(stiffness.diagonal()))[:, None]
    squares, axes = np.linalg.eigh(scales * stiffness * scales.T)
    if squares[0] < -1e-3:
        return None
    sound = squares > 1e-6
    axes = scales * axes[:, sound] / np.sqrt(squares[sound])
    masses, vectors = np.linalg.eigh(axes.conj().T @ (basis.conj().T @ b_basis) @ axes)
    if np.count_nonzero(masses > 1e3 * EPS * masses.max(initial=0.0)) < p:
        return None
    change = axes @ (vectors[:, ::-1][:, :p] / np.sqrt(masses[::-1][:p]))
    return basis @ change, new[0] @ change[p:]
