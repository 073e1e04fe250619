"""The inverse of a dense curvature, and the directions in which it has none."""

import numpy as np

from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._numerics.long_calls import interruptibly
from rgeo._numerics.resources import bytes_of_memory

# A free direction's entries, beside its largest: those that are surely noise, and surely not.
_LEAST_PART, _SURE_PART = 1e-9, 1e-6


def require_room(numbers: float, advice: str) -> None:
    if 8 * numbers > 0.5 * bytes_of_memory():
        raise ValueError(f"this takes {8e-9 * numbers:.0f} GB, which will not fit; {advice}")


def moved_by(free: Matrix, scales: Vector, variances: Vector) -> Array:
    """The coordinates that some free directions move. Each of those is so long that noise could
    give it a curvature of 1. Noise could then also give it entries as large as the errors."""
    parts = abs(free) * scales
    parts /= parts.max(axis=1, keepdims=True, initial=0.0)
    is_moved = (parts > _SURE_PART) | ((parts > _LEAST_PART) & (free**2 > variances))
    return is_moved.sum(axis=0) > 0


class DenseInverse:
    """It is root' root. On what the free directions leave alone, all such inverses agree."""

    def __init__(self, root: Matrix, free: Matrix, is_open: Array) -> None:
        self.root, self._free, self.is_open, self.rank = root, free, is_open, len(root)

    def free(self) -> Matrix:
        return self._free

    def solve(self, slopes: Vector) -> Vector:
        return self.root @ slopes @ self.root

    def variances(self) -> Vector:
        return np.einsum("ki,ki->i", self.root, self.root)

    def joint(self, chosen: Array) -> Matrix:
        return interruptibly(lambda part: part.T @ part, self.root[:, chosen])

    def blocks(self, items: Array) -> Array:
        parts = self.root.T[items]
        return parts @ parts.mT


def spread(rows: Matrix, is_held: Array) -> Matrix:
    """With zeros for the coordinates that are held."""
    whole = np.zeros((len(rows), len(is_held)))
    whole[:, ~is_held] = rows
    return whole


def invert_dense(jacobian: Matrix, norms: Vector, noises: Vector, is_held: Array) -> DenseInverse:
    """Of J'J, by the singular values of J over its columns' noise."""
    units = noises[~is_held]
    triangle = interruptibly(np.linalg.qr, jacobian[:, ~is_held] / units, "r")
    _, values, directions = interruptibly(np.linalg.svd, triangle)
    rank, directions = np.count_nonzero(values > 1.0), spread(directions / units, is_held)
    root, free = directions[:rank] / values[:rank, None], directions[rank:]
    return DenseInverse(root, free, moved_by(free, norms, (root**2).sum(axis=0)))
