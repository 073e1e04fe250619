"""A random tree's distances, fitted by points in the Poincaré ball."""

import math

import numpy as np
import scipy.sparse.csgraph
from numba import njit

import rgeo
from rgeo import poincare, product

DIMENSION = 5
EDGE = 0.5  # the length that an edge should have


def data(nodes, samples):
    """Pairs of nodes, the distance that each should have, and a start near the centre."""
    rng = np.random.default_rng(0)
    parents = rng.integers(np.arange(1, nodes))
    edges = scipy.sparse.csr_array(
        (np.ones(nodes - 1), (np.arange(1, nodes), parents)), (nodes,) * 2
    )
    distances = EDGE * scipy.sparse.csgraph.shortest_path(edges, directed=False)
    first = rng.integers(nodes, size=samples)
    pairs = np.c_[first, (first + rng.integers(1, nodes, samples)) % nodes]
    return pairs, distances[*pairs.T], 0.01 * rng.standard_normal((nodes, DIMENSION))


@njit(cache=True)
def batch_egrad(x, indices, pairs, targets):
    """Of the mean of (distance / target - 1)^2, as the rows that are not zero."""
    rows, slopes = np.empty(2 * len(indices), np.intp), np.empty((2 * len(indices), x.shape[1]))
    for place, term in enumerate(indices):
        i, j = rows[2 * place], rows[2 * place + 1] = pairs[term, 0], pairs[term, 1]
        chord, room_i, room_j = 0.0, 1.0, 1.0
        for k in range(x.shape[1]):
            chord += (x[i, k] - x[j, k]) ** 2
            room_i, room_j = room_i - x[i, k] ** 2, room_j - x[j, k] ** 2
        q = chord / (room_i * room_j)
        root = math.sqrt(q * (1 + q))
        misfit = math.log1p(2 * (q + root)) / targets[term] - 1
        weight = 4 * misfit * q / (targets[term] * root * len(indices))
        for k in range(x.shape[1]):
            apart = (x[i, k] - x[j, k]) / chord
            slopes[2 * place, k] = weight * (x[i, k] / room_i + apart)
            slopes[2 * place + 1, k] = weight * (x[j, k] / room_j - apart)
    return rows, slopes


def distortion(x, pairs, targets):
    """The mean relative error of the pairs' distances."""
    first, second = x[pairs.T]
    rooms = (1 - np.sum(first**2, 1)) * (1 - np.sum(second**2, 1))
    distances = 2 * np.arcsinh(np.sqrt(np.sum((first - second) ** 2, 1) / rooms))
    return np.mean(np.abs(distances / targets - 1))


def solve(pairs, targets, x0, **options):
    manifold = product.power(poincare.manifold(DIMENSION), len(x0))
    given = {"batch_egrad": batch_egrad, "samples": len(pairs), "args": (pairs, targets)}
    return rgeo.minimize(None, x0, manifold, rng=0, **given, **options)
