"""Very soft directions across the axes, and level ones, at sizes on both sides of every switch."""

import numpy as np

from benchmarks.awkward import costs
from benchmarks.awkward.costs import Case
from rgeo import euclidean

SIZES = 3, 12, 30, 31, 80, 210


def _soft(rng):
    """A quadratic with a few directions whose curvature is up to 1e18 times less."""
    n, count, stiffness = rng.choice(SIZES), rng.integers(1, 3), 10 ** rng.uniform(2, 9)
    soft, answer = np.linalg.qr(rng.standard_normal((n, count)))[0], rng.standard_normal(n)

    def parts(x):
        along = (x - answer) @ soft
        return along, stiffness * (x - answer - soft @ along)

    return Case(
        lambda x: 0.5 * sum(part @ part for part in parts(x)),
        lambda x: soft @ parts(x)[0] + stiffness * parts(x)[1],
        np.zeros(n),
        euclidean.manifold(n),
        lambda x: np.abs(x - answer).max(),
    )


def _uncentred(rng):
    """A regression on columns that lie far from zero."""
    n = rng.choice(SIZES[:-1])
    centred, y = np.c_[np.ones(150), rng.standard_normal((150, n - 1))], rng.standard_normal(150)
    a = centred + np.r_[0, np.full(n - 1, 10 ** rng.uniform(1, 7))]
    best = centred @ np.linalg.lstsq(centred, y)[0]
    return Case(
        lambda x: 0.5 * np.sum((a @ x - y) ** 2),
        lambda x: (a @ x - y) @ a,
        rng.standard_normal(n) * rng.integers(2),
        euclidean.manifold(n),
        lambda x: np.abs(a @ x - best).max(),
    )


def _deficient(rng):
    """A regression of too low a rank, which fits exactly or not. Its gradient's terms cancel."""
    n = rng.choice(SIZES)
    a = rng.standard_normal((n + 2, n // 2)) @ rng.standard_normal((n // 2, n)) / n
    y = a @ rng.standard_normal(n) + rng.integers(2) * rng.standard_normal(n + 2)
    gram, pull, best = a.T @ a, y @ a, a @ np.linalg.lstsq(a, y, rcond=1e-10)[0]
    return Case(
        lambda x: 0.5 * np.sum((a @ x - y) ** 2),
        lambda x: gram @ x - pull,
        np.zeros(n),
        euclidean.manifold(n),
        lambda x: np.abs(a @ x - best).max(),
    )


def _gauge(rng):
    """A symmetric factor, which any rotation leaves as good."""
    n = rng.choice(SIZES[:-1])
    factor, noise = rng.standard_normal((n, 2)), rng.integers(2) * 0.1 * rng.standard_normal((n, n))
    c = factor @ factor.T + noise @ noise.T / n
    values, vectors = np.linalg.eigh(c)
    best = vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T
    return Case(
        lambda y: np.sum((y @ y.T - c) ** 2),
        lambda y: 4 * (y @ (y.T @ y) - c @ y),
        rng.standard_normal((n, 2)),
        euclidean.manifold((n, 2)),
        lambda y: np.abs(y @ y.T - best).max(),
    )


KINDS = _soft, _uncentred, _deficient, _gauge


def draw(seed):
    return costs.disguised(KINDS, seed, largest_offset=0)


SOLVERS = costs.ours(costs.METHODS[:3], (True,))
