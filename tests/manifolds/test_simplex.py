import numpy as np
import pytest
from support.problems import METHODS

import rgeo
from manifolds.cases import TINY, Case, positivity
from manifolds.conformance import conformance
from rgeo import simplex


def probabilities(x):
    return positivity(x) + abs(x.sum() - 1)


CASES = [
    Case("simplex", simplex, (6,), probabilities, injectivity=lambda x: 2 * np.sqrt(x.min())),
]
DISTANCES = [
    (simplex, np.array([0.5, 0.5]), np.array([0.5 + TINY, 0.5 - TINY]), 2 * TINY),
    (simplex, np.array([1, 1e-300]), np.array([1e-300, 1]), np.pi),
]
OUTSIDERS = [
    (simplex.manifold(2), [1, 0], "positive entries"),
    (simplex.manifold(2), [0.5, 0.6], "sum to 1"),
]
MISTAKES = [
    (lambda: simplex.log(np.ones(2), np.ones(2) / 2), "x must have positive entries that sum"),
]

TestConformance = conformance(
    CASES, distances=DISTANCES, outsiders=OUTSIDERS, mistakes=MISTAKES, nests=True
)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("curvature", [0, 1])
@pytest.mark.parametrize("n", [3, 30])
def test_minimisers_on_the_boundary_of_the_simplex(method, curvature, n):
    """A linear cost ends at a vertex, and a quadratic one at the projection of c."""
    for c in np.random.default_rng(n).standard_normal((5, n)):
        shift = np.max((np.cumsum(np.sort(c)[::-1]) - 1) / np.arange(1, n + 1))
        result = rgeo.minimize(
            lambda x, c: 0.5 * curvature * x @ x - c @ x,
            np.full(n, 1 / n),
            simplex.manifold(n),
            egrad=lambda x, c: curvature * x - c,
            args=(c,),
            method=method,
        )
        expected = np.maximum(c - shift, 0) if curvature else c == c.max()
        assert result.success and np.abs(result.x - expected).max() < 1e-9
        assert result.x.min() > 0 and (method not in ("rtr", "newton") or result.nit < 25)
