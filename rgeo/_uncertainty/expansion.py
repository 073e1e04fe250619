"""A problem around one point, as NumPy sees it: values and derivatives along coordinates."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rgeo._bundle.manifold_methods import flat_copy
from rgeo._numerics.annotations import EPS, Array, Matrix, Point, Vector
from rgeo._problem.problem import Problem
from rgeo._uncertainty import open_run
from rgeo._uncertainty.coordinates import Coordinates
from rgeo._uncertainty.dense_inverse import require_room

_NOTHING = np.zeros(0)
_CHUNK = 1 << 21  # numbers of a Jacobian that are taken at once, if it is known by products
_DENSE_PRODUCTS = 1 << 24  # numbers in all, beyond which its zeros are left out
# A penalty leaves a gap to the bound. It is small beside the step that this prevents, and beside x.
_NEAR_STEP, _NEAR_SIZE = 1e-3, 1e-6


class Jacobian(NamedTuple):
    matrix: Any  # an array, or SciPy's compressed rows, which may repeat a column
    heads: Array  # the first row of each term, and the end. A term's rows have the same columns.


class Expansion:
    """Its point may move a little. `open_expansion` makes it."""

    def __init__(self, address: int, problem: Problem, bounds: Matrix, quoted: bool) -> None:
        self._address, self._bounds, manifold = address, bounds, problem.manifold
        self.has_slopes, self.has_hessian, rows, *kinds = open_run.describe(address)
        self.is_complex, self._is_sparse, self._by_products = kinds
        self.dim, self.x, self.residual = manifold.dim, np.empty(bounds.shape[1]), np.empty(rows)
        self._gradient = np.empty(self.dim)
        self._read()
        if not np.isfinite(np.append(self._gradient, self.cost)).all():
            what = "the residual or its Jacobian" if rows else "the cost or its gradient"
            raise ValueError(f"{what} is NaN or infinite at x")
        self.coordinates = Coordinates(manifold, self.x, quoted)
        positions = self.coordinates.positions
        self.is_fixed = bounds[0, positions] == bounds[1, positions]
        if problem._terms:
            self.is_fixed |= problem._terms.fixed[positions]
        self.is_flat = np.concatenate(
            [np.full(p.count * p.dim, p.is_flat) for p in manifold._parts]
        )

    def _read(self) -> None:
        self.cost = open_run.read_point(self._address, self.x, self._gradient, self.residual)

    @property
    def gradient(self) -> Vector:
        return self.coordinates.pull_back(self._gradient.copy())

    @property
    def sizes(self) -> Vector:
        """Of each flat variable. For a curved one it is 1."""
        return np.where(self.is_flat, abs(self.x[self.coordinates.positions]), 1.0)

    @property
    def size(self) -> float:
        """Of x, in which a curved item counts as 1."""
        return float(np.linalg.norm(self.sizes[self.coordinates.within == 0]))

    def gaps(self, slopes: Vector) -> Vector:
        """From each coordinate downhill to its bound."""
        x, (low, high) = (a[..., self.coordinates.positions] for a in (self.x, self._bounds))
        return np.where(slopes > 0.0, x - low, high - x)

    def is_held(self, slopes: Vector, curvatures: Vector) -> Array:
        """Fixed, or pressed against a bound by more than rounding."""
        steps, gaps = abs(slopes / curvatures), self.gaps(slopes)
        is_near = gaps <= np.minimum(_NEAR_STEP * steps, _NEAR_SIZE * np.maximum(self.sizes, 1.0))
        return self.is_fixed | (is_near & (steps > 1e2 * EPS * self.sizes))

    def _step(self, c: Array) -> Array:
        return np.ascontiguousarray(self.coordinates.to_manifold(c))

    def tangent(self, c: Vector) -> Vector:
        flat = np.empty(len(self.x))
        open_run.convert(self._address, False, self._step(c), flat)
        return flat

    def slopes_of(self, gradient: Vector) -> Vector:
        """From a Riemannian gradient, as a flat tangent."""
        c = np.empty(self.dim)
        open_run.convert(self._address, True, gradient, c)
        return self.coordinates.pull_back(c)

    def cost_after(self, c: Vector, residual: Vector = _NOTHING) -> float:
        """NaN where the cost is undefined, also if it says so by an exception."""
        try:
            return open_run.cost_after(self._address, self._step(c), residual)
        except (ArithmeticError, ValueError):
            return np.nan

    def gradient_after(self, c: Vector, weights: Vector = _NOTHING) -> Vector:
        out = np.empty(self.dim)
        open_run.gradient_after(self._address, self._step(c), weights, out)
        return self.coordinates.pull_back(out)

    def products(self, rows: Matrix) -> Matrix:
        """With the Hessian. Unless `has_hessian`, they are rough differences."""
        out = np.empty(rows.shape)
        open_run.multiply(self._address, self._step(rows), out)
        return self.coordinates.pull_back(out)

    def move(self, c: Vector) -> bool:
        has_moved = open_run.step_to(self._address, self._step(c))
        self._read()
        return has_moved

    def jiggle(self) -> None:
        """Move by a few roundings, which changes what is rounding in the derivatives."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.dim)
        step = 4.0 * EPS * signs * self.sizes
        self.move(step * (self.gaps(-step) > abs(step)) * ~self.is_fixed)

    def jacobian(self) -> Jacobian:
        import scipy.sparse

        m = len(self.residual)
        if self._is_sparse:
            return self._from_blocks()
        is_dense = not self._by_products or m * self.dim <= _DENSE_PRODUCTS
        require_room(4.0 * m * self.dim * is_dense, "give terms or a sparse jac")
        strips, count, stride = [], 0, max(_CHUNK // max(m, self.dim), 1)
        for first in range(0, self.dim or 1, stride):
            axes = np.eye(min(stride, self.dim - first), self.dim, first)
            out = np.empty((len(axes), m))
            open_run.jacobian_products(self._address, self._step(axes), out)
            strips.append(out if is_dense else scipy.sparse.csr_array(out))
            count += 0 if is_dense else strips[-1].size
            require_room(8.0 * count, "give terms")
        whole = np.vstack(strips).T if is_dense else scipy.sparse.vstack(strips).T.tocsr()
        return Jacobian(whole, np.arange(m + 1))

    def _from_blocks(self) -> Jacobian:
        import scipy.sparse

        (terms, count, dim), within = open_run.take_blocks(self._address), self.coordinates.within
        axes, m = np.empty((within.max(initial=0) + 1, dim)), len(self.residual)
        for j, axis in enumerate(axes):
            open_run.to_pattern(self._address, self._step(1.0 * (within == j)), axis)
        heads, starts, columns = (np.empty(n, np.intp) for n in (terms + 1, m + 1, count))
        open_run.write_rows(self._address, axes, heads, starts, columns, values := np.empty(count))
        arrays = values[: starts[-1]], columns[: starts[-1]], starts
        return Jacobian(scipy.sparse.csr_array(arrays, shape=(m, self.dim)), heads)

    def difference_errors(self) -> Vector:
        """The lengths of those in the Jacobian's columns."""
        errors = np.zeros(self.dim)
        if not (self.has_slopes or self._by_products):
            open_run.column_errors(self._address, errors)
        return np.sqrt(self.coordinates.pull_back(errors**2, 2))


@contextlib.contextmanager
def open_expansion(
    problem: Problem, x: Point, bounds: tuple[Point, Point] | None = None, quoted: bool = False
) -> Iterator[Expansion]:
    manifold, derived = problem.manifold, problem._derive()
    sides = np.full((manifold._layout.end, 2), [-np.inf, np.inf]).T.copy()
    if bounds is not None:
        sides[:] = [flat_copy(side, manifold) for side in bounds]
    address = open_run.open_at(derived, x, sides.ctypes.data, sides.shape[1] * (bounds is not None))
    try:
        with np.errstate(all="ignore"):  # a long step may leave the cost's domain
            yield Expansion(address, problem, sides, quoted)
    finally:
        open_run.close_at(address)
