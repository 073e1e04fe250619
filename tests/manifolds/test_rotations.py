import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

import rgeo
from manifolds.cases import Case, rotation_defect
from manifolds.conformance import conformance
from rgeo import product, rotations

ANGLES = 0.0, 1e-200, 1e-9, 0.5, 2.09, 2.1, np.pi - 1e-5, np.pi - 1e-9, np.pi
CASES = [
    Case("rotations-2", rotations, (2,), rotation_defect),
    Case("rotations-3", rotations, (3,), rotation_defect),
    Case("rotations-5", rotations, (5,), rotation_defect),
]
MISTAKES = [
    (lambda: rotations.project(np.eye(3, 2), np.eye(3, 2)), "square"),
]

TestConformance = conformance(CASES, mistakes=MISTAKES)


def turn(t):
    return np.array([[np.cos(t), -np.sin(t), 0], [np.sin(t), np.cos(t), 0], [0, 0, 1]])


@pytest.mark.parametrize("t", [1e-9, 1e-14, 1e-100])
def test_tiny_distances(t):
    assert rotations.dist(np.eye(3), turn(t)) == pytest.approx(t * 2**0.5, rel=1e-12, abs=0)


@pytest.mark.parametrize("y", [turn(np.pi - 1e-9), np.diag([-1.0, -1, 1])])
def test_rotation_log_at_a_half_turn(y):
    u = rotations.log(np.eye(3), y)
    assert u.dtype == float and np.array_equal(u, -u.T)
    assert np.linalg.norm(u) == pytest.approx(np.pi * 2**0.5)
    np.testing.assert_allclose(scipy.linalg.expm(u), y, atol=1e-14)


@pytest.mark.parametrize(
    "gaps", [(0, 0, 0), (0, 1e-9, 1e-5), (1e-7, 1e-7, 3), (np.pi / 3,) * 3, (1e-15, 0.45, 1.47)]
)
def test_rotation_log_with_several_wide_turns(gaps, rng):
    angles = np.pi - np.array(gaps)
    for _ in range(20):
        q, x = rotations.random_point(rng, 7), rotations.random_point(rng, 7)
        y = x @ q @ scipy.linalg.block_diag(*(turn(t)[:2, :2] for t in angles), 1) @ q.T
        u = rotations.log(x, y)
        assert np.linalg.norm(u) == pytest.approx(2**0.5 * np.linalg.norm(angles), abs=1e-12)
        np.testing.assert_allclose(x @ scipy.linalg.expm(x.T @ u), y, atol=1e-12)


def test_hessian_of_the_distance_to_the_identity():
    x, w = turn(np.pi / 3), np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])
    u = x @ w
    assert np.sum(rotations.riemannian_hessian(x, x - np.eye(3), u, u) * u) == pytest.approx(1)


@pytest.mark.parametrize("angle", ANGLES)
def test_tiny_rotations_agree_with_scipy(angle, rng):
    for axis in [*np.eye(3), *Rotation.random(5, rng).apply([1, 0, 0])]:
        turn, w = Rotation.from_rotvec(angle * axis).as_matrix(), np.cross(np.eye(3), axis)
        for n in (2, 3) if axis[2] == 1 else (3,):
            x = rotations.random_point(rng, n)
            y, u = x @ turn[:n, :n], angle * x @ w[:n, :n]
            assert np.abs(rotations.exp(x, u) - y).max() < 4e-15
            assert rotations.dist(x, y) == pytest.approx(np.sqrt(2) * angle, abs=4e-15)
            signs = (1, -1) if angle == np.pi else (1,)
            assert min(np.abs(rotations.log(x, y) - sign * u).max() for sign in signs) < 1e-14


def test_a_large_power_solves_procrustes_problems(rng):
    a = rng.standard_normal((300, 3, 3))
    manifold = product.power(rotations.manifold(3), len(a))
    result = rgeo.minimize(
        lambda x: -np.vdot(a, x),
        None,
        manifold,
        egrad=lambda x: -a,
        ehess=lambda x, u: 0 * u,
        rng=1,
    )
    values = np.linalg.svd(a, compute_uv=False)
    values[:, 2] *= np.sign(np.linalg.det(a))
    assert result.success and result.fun == pytest.approx(-values.sum(), rel=1e-12)
