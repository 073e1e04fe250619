"""Variables that the cost can cease to show: at a manifold's edge, or on a plateau."""

import numpy as np
from scipy.optimize import linear_sum_assignment, nnls

from benchmarks.awkward import costs
from benchmarks.awkward.costs import Case
from rgeo import doubly_stochastic, euclidean, positive


def _nonnegative(rng):
    """Least squares whose answer has zeros, from a start that may have other entries near zero."""
    n = rng.choice([2, 5, 10, 40])
    a, b = rng.standard_normal((2 * n + 3, n)), rng.standard_normal(2 * n + 3)
    unit, answer = 10 ** rng.uniform(-9, 9, n), nnls(a, b)[0]
    depth = rng.choice([0, 20, 250]) * rng.random(n) * (rng.random(n) < 0.4)
    return Case(
        lambda x: 0.5 * np.sum((a @ (x / unit) - b) ** 2),
        lambda x: (a @ (x / unit) - b) @ a / unit,
        unit * 10**-depth,
        positive.manifold(n),
        lambda x: np.abs(x / unit - answer).max(),
    )


def _assignment(rng):
    """One entry is forbidden by a huge cost."""
    n = rng.integers(3, 6)
    c = rng.random((n, n))
    c[0, 0] = 10 ** rng.uniform(0, 13)
    best = np.eye(n)[linear_sum_assignment(c)[1]]
    return Case(
        lambda x: np.vdot(c, x),
        lambda x: c,
        np.full((n, n), 1 / n),
        doubly_stochastic.manifold(n),
        lambda x: np.abs(x - best).max(),
    )


def _saturated(rng):
    """Some variables start where their sigmoids are flat to the last digit."""
    n = rng.choice([1, 2, 5, 40])
    unit, answer = 10 ** rng.uniform(-9, 9, n), rng.uniform(-1, 1, n)
    z0 = rng.choice([-1, 1], n) * np.where(rng.random(n) < 0.5, rng.uniform(20, 100, n), 1.5)
    return Case(
        lambda x: 0.5 * np.sum((np.tanh(x / unit) - np.tanh(answer)) ** 2),
        lambda x: (np.tanh(x / unit) - np.tanh(answer)) / np.cosh(x / unit) ** 2 / unit,
        unit * z0,
        euclidean.manifold(n),
        lambda x: np.abs(x / unit - answer).max(),
    )


KINDS = _nonnegative, _assignment, _saturated


def draw(seed):
    return costs.disguised(KINDS, seed)


SOLVERS = costs.ours(costs.METHODS[:3], (True,))
