import numpy as np
import pytest
import scipy.linalg

import rgeo
from manifolds.cases import COMPLEX, TINY, Case, holds
from manifolds.conformance import conformance
from rgeo import psd


def gram_cost(rng, x):
    """|x x' - A|^2 / 4n, for a positive definite A."""
    root = rng.standard_normal((len(x), len(x)))
    a, n = root @ root.T + np.eye(len(x)), len(x)
    return (
        lambda x: np.linalg.norm(x @ x.conj().T - a) ** 2 / (4 * n),
        lambda x: (x @ x.conj().T - a) @ x / n,
        lambda x, u: ((u @ x.conj().T + x @ u.conj().T) @ x + (x @ x.conj().T - a) @ u) / n,
    )


def factors(name, n, k, **more):
    return Case(
        name,
        psd,
        (n, k),
        lambda x: holds(np.isfinite(x)),
        quotient=lambda x, y: np.linalg.norm(x @ x.conj().T - y @ y.conj().T),
        cost=gram_cost,
        injectivity=lambda x: np.linalg.svd(x)[1][-1],
        **more,
    )


CASES = [
    factors("psd", 7, 3, twin=lambda m: m.PSDFixedRank(7, 3)),
    factors("psd-square", 3, 3, twin=lambda m: m.PSDFixedRank(3, 3)),
    factors("complex-psd", 5, 2, options=COMPLEX, twin=lambda m: m.PSDFixedRankComplex(5, 2)),
]
DISTANCES = [
    (psd, np.eye(3, 2), np.array([[0, 1], [-1, 0], [TINY, 0]]), TINY),
]
OUTSIDERS = [
    (psd.manifold(3, 2), [[1, 2], [2, 4], [3, 6]], "independent columns"),
]
MISTAKES = [
    (lambda: psd.manifold(2, 3), "rank k = 3 exceeds"),
]

TestConformance = conformance(
    CASES, distances=DISTANCES, outsiders=OUTSIDERS, mistakes=MISTAKES, nests=True
)


def test_psd_distance_is_that_of_bures(rng):
    x, y = rng.standard_normal((2, 3, 3))
    a, b = x @ x.T, y @ y.T
    squared = np.trace(a + b - 2 * scipy.linalg.sqrtm(a @ b)).real
    assert psd.dist(x, y) == pytest.approx(np.sqrt(squared))


def test_psd_factor_may_lose_rank_at_the_minimiser(rng):
    a = np.diag([4.0, 1, -1, -2, -3])
    cost, egrad = (lambda x: np.sum((x @ x.T - a) ** 2) / 4), (lambda x: (x @ x.T - a) @ x)
    result = rgeo.minimize(cost, None, psd.manifold(5, 4), egrad=egrad, rng=rng)
    assert result.success and np.allclose(result.x @ result.x.T, np.maximum(a, 0))


def test_two_factors_of_one_matrix_are_no_distance_apart_in_mixed_units(rng):
    for _ in range(10):
        x = rng.standard_normal((6, 5)) * np.logspace(0, -14, 6)[:, None]
        assert psd.dist(x, x @ np.linalg.qr(rng.standard_normal((5, 5)))[0]) < 1e-13
