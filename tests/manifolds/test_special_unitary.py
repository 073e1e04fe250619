import itertools

import numpy as np
import pytest
import scipy.linalg

import rgeo
from manifolds.cases import Case, rotation_defect
from manifolds.conformance import conformance
from rgeo import special_unitary, unitary

CASES = [Case(f"special-unitary-{n}", special_unitary, (n,), rotation_defect) for n in (2, 3)]
OUTSIDERS = [(special_unitary.manifold(2), np.diag([1, 1j]), "determinant 1")]

TestConformance = conformance(CASES, outsiders=OUTSIDERS)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_log_is_the_least_of_trace_zero(n, rng):
    centre = [np.exp(2j * np.pi * k / n) * np.eye(n) for k in range(n)]
    for y in *centre, *(special_unitary.random_point(rng, n) for _ in range(30)):
        angles = np.angle(np.linalg.eigvals(y))
        choices = angles + 2 * np.pi * np.array([*itertools.product((-1, 0, 1), repeat=n)])
        least = np.linalg.norm(choices[abs(choices.sum(1)) < 1e-9], axis=1).min()
        w = special_unitary.log(np.eye(n), y)
        assert abs(np.trace(w)) < 1e-12 and np.linalg.norm(w) == pytest.approx(least)
        np.testing.assert_allclose(scipy.linalg.expm(w), y, atol=1e-12)


@pytest.mark.parametrize("n", [1, 2, 4])
def test_nearest_is_what_many_solves_find(n, rng):
    manifold = special_unitary.manifold(n)
    for a in unitary.random_point(rng, n), *(rng.standard_normal((4, n, n, 2)) @ [1, 1j]):
        many = rgeo.minimize_many(
            lambda x, a: np.sum(abs(x - a) ** 2), None, manifold, args=(a,), count=6, rng=0
        )
        assert np.sum(abs(manifold.nearest(a) - a) ** 2) == pytest.approx(many.fun.min())
