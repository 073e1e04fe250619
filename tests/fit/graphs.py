"""A planar pose graph, as terms and as one NumPy function of angles and places."""

import numpy as np
import scipy.sparse
from numba import njit

import rgeo
from rgeo import euclidean, product, rotations

POSE = product.manifold((rotations.manifold(2), euclidean.manifold(2)))


@njit
def planar(start, end, turn, shift):
    (a, p), (b, q) = start, end
    x, y = q[0] - p[0], q[1] - p[1]
    return (
        a[0, 0] * b[0, 0] + a[1, 0] * b[1, 0] - turn[0, 0],
        a[0, 0] * b[0, 1] + a[1, 0] * b[1, 1] - turn[0, 1],
        a[0, 1] * b[0, 0] + a[1, 1] * b[1, 0] - turn[1, 0],
        a[0, 1] * b[0, 1] + a[1, 1] * b[1, 1] - turn[1, 1],
        a[0, 0] * x + a[1, 0] * y - shift[0],
        a[0, 1] * x + a[1, 1] * y - shift[1],
    )


@njit
def planar_jac(start, end, turn, shift, out):
    (a, p), (b, q), ((by_a, by_p), (by_b, by_q)) = start, end, out
    for k in range(2):
        for i in range(2):
            for j in range(2):
                by_a[2 * i + j, k, i], by_b[2 * i + j, k, j] = b[k, j], a[k, i]
            by_a[4 + i, k, i] = q[k] - p[k]
            by_p[4 + i, k], by_q[4 + i, k] = -a[k, i], a[k, i]


def turned(angles):
    cosine, sine = np.cos(angles), np.sin(angles)
    return np.stack([cosine, -sine, sine, cosine], 1).reshape(-1, 2, 2)


class Graph:
    """Each pose is tied to the last, and to the one a row of ten before."""

    def __init__(self, n, noise=0.02, seed=0, unit=1.0, origin=0.0):
        rng = np.random.default_rng(seed)
        self.ends = np.array([(j - back, j) for j in range(n) for back in (1, 10) if j >= back]).T
        (i, j), self.n = self.ends, n
        angles, places = rng.uniform(-3, 3, n), np.column_stack(np.divmod(np.arange(n), 10.0))
        self.turns = turned(rng.normal(angles[j] - angles[i], noise))
        seen = np.einsum("eki,ek->ei", turned(angles[i]), places[j] - places[i])
        self.shifts = unit * rng.normal(seen, noise)
        self.x0 = turned(rng.normal(angles, 0.05)), unit * rng.normal(places, 0.05) + origin
        self.manifold = product.power(POSE, n)

    def terms(self, function=planar, **options):
        return rgeo.Terms(function, [*self.ends], (self.turns, self.shifts), **options)

    def solve(self, function=planar, jac=None, weights=None, **options):
        terms = self.terms(function, jac=jac, weights=weights)
        return rgeo.least_squares(terms, self.x0, self.manifold, **{"fixed": [[0]]} | options)

    @staticmethod
    def numbers(x):
        """An angle and a place for each pose."""
        return np.column_stack([np.arctan2(x[0][:, 1, 0], x[0][:, 0, 0]), x[1]]).ravel()

    def residuals(self, numbers):
        (i, j), poses = self.ends, numbers.reshape(-1, 3)
        turning = turned(poses[j, 0] - poses[i, 0]) - self.turns
        seen = np.einsum("eki,ek->ei", turned(poses[i, 0]), poses[j, 1:] - poses[i, 1:])
        return np.column_stack([turning.reshape(-1, 4), seen - self.shifts])

    def sparsity(self):
        edges = np.tile(np.arange(len(self.turns)), 2)
        ties = scipy.sparse.coo_array((np.ones(len(edges)), (edges, self.ends.ravel())))
        return scipy.sparse.kron(ties, np.ones((6, 3)))


def slopes(function, x, h=1e-6):
    """By central differences, with an axis for x last."""
    return np.stack([(function(x + e) - function(x - e)) / (2 * h) for e in h * np.eye(len(x))], -1)
