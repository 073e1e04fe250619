import numpy as np
import pytest
import scipy.optimize
from support.problems import METHODS

import rgeo
from manifolds.cases import TINY, Case, bowl, positivity
from manifolds.conformance import conformance
from rgeo import positive

CASES = [
    Case(
        "positive",
        positive,
        ((3, 2),),
        positivity,
        twin=lambda m: m.Positive(3, 2, use_parallel_transport=True),
        skip=("retract",),
        cost=bowl,
    ),
]
DISTANCES = [
    (positive, np.array([1e200]), np.array([1e200 * (1 + TINY)]), TINY),
    (positive, np.array([1e-300]), np.array([1e300]), 600 * np.log(10)),
]
OUTSIDERS = [
    (positive.manifold(2), [1, 0], "positive entries"),
]
MISTAKES = [
    (lambda: positive.dist(np.ones(2), np.array([1.0, -3])), "y must be positive.*entry 1 is -3"),
]

TestConformance = conformance(
    CASES, distances=DISTANCES, outsiders=OUTSIDERS, mistakes=MISTAKES, nests=True
)


@pytest.mark.parametrize("method", METHODS)
def test_positive_entries_of_very_different_sizes(method):
    w = np.array([1e8, 1, 1e-6])
    cost, egrad = (lambda x: w @ x - np.log(x).sum()), (lambda x: w - 1 / x)
    result = rgeo.minimize(cost, np.ones(3), positive.manifold(3), egrad=egrad, method=method)
    assert result.success and np.allclose(result.x * w, 1)


def test_nonnegative_least_squares(rng):
    a, b = rng.standard_normal((40, 20)), rng.standard_normal(40)
    cost, egrad = (lambda x: 0.5 * np.sum((a @ x - b) ** 2)), (lambda x: a.T @ (a @ x - b))
    result = rgeo.minimize(cost, np.ones(20), positive.manifold(20), egrad=egrad)
    assert result.success and np.allclose(result.x, scipy.optimize.nnls(a, b)[0], atol=1e-8)
