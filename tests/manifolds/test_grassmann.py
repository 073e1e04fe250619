import numpy as np
import pytest

from manifolds.cases import COMPLEX, E1, E2, SUBSPACES, Case, orthonormality
from manifolds.conformance import conformance
from rgeo import grassmann, orthogonal

CASES = [
    Case(
        "grassmann",
        grassmann,
        (7, 3),
        orthonormality,
        twin=lambda m: m.Grassmann(7, 3),
        skip=("retract",),
        **SUBSPACES,
    ),
    Case("grassmann-fat", grassmann, (5, 4), orthonormality, **SUBSPACES),
    Case("projective", grassmann, (5, 1), orthonormality, **SUBSPACES),
    Case(
        "complex-grassmann",
        grassmann,
        (6, 2),
        orthonormality,
        options=COMPLEX,
        twin=lambda m: m.ComplexGrassmann(6, 2),
        skip=("retract",),
        **SUBSPACES,
    ),
]
MISTAKES = [
    (lambda: grassmann.manifold(3, 0), "p must be at least 1"),
]

TestConformance = conformance(CASES, mistakes=MISTAKES)


@pytest.mark.parametrize("t", [1e-9, 1e-14, 1e-100])
def test_tiny_distances(t):
    y = np.array([np.cos(t), np.sin(t), 0])
    assert grassmann.dist(E1[:, None], y[:, None]) == pytest.approx(t, rel=1e-12, abs=0)
    assert grassmann.dist(E1[:, None], -y[:, None]) == pytest.approx(t, rel=1e-12, abs=0)


@pytest.mark.parametrize("gaps", [(0, 0, 0), (0, 1e-8, 1e-5), (1e-9, 0.7, np.pi / 2 - 1e-9)])
def test_grassmann_log_at_the_cut_locus(gaps, rng):
    angles, q = np.pi / 2 - np.array(gaps), orthogonal.random_point(rng, 7)
    x = q[:, :3] @ orthogonal.random_point(rng, 3)
    y = (q[:, :3] * np.cos(angles) + q[:, 3:6] * np.sin(angles)) @ orthogonal.random_point(rng, 3)
    u = grassmann.log(x, y)
    np.testing.assert_allclose(np.linalg.svd(u)[1], np.sort(angles)[::-1], atol=1e-14)
    back = grassmann.exp(x, u)
    np.testing.assert_allclose(back @ back.T, y @ y.T, atol=1e-14)


def test_grassmann_log_between_axes():
    u = grassmann.log(E1[:, None], E2[:, None])
    assert np.linalg.norm(u) == pytest.approx(np.pi / 2)
    np.testing.assert_allclose(abs(grassmann.exp(E1[:, None], u)[:, 0]), E2, atol=1e-15)


def test_zero_step_keeps_the_signs():
    for x in np.array([[0.6], [0.8]]), np.array([[-0.6], [0.8]]), -np.eye(3):
        np.testing.assert_allclose(grassmann.retract(x, np.zeros_like(x)), x, atol=1e-15)
