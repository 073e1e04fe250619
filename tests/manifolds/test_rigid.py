import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import rgeo
from manifolds.cases import Case, rotation_defect
from manifolds.conformance import conformance
from rgeo import rigid


def motion_defect(x):
    return max(rotation_defect(x[:-1, :-1]), np.abs(x[-1] - np.eye(len(x))[-1]).max())


CASES = [
    Case("rigid-2", rigid, (2,), motion_defect),
    Case("rigid-3", rigid, (3,), motion_defect),
    Case("rigid-4", rigid, (4,), motion_defect),
]

TestConformance = conformance(CASES)


def test_rigid_registration_finds_the_motion(rng):
    motion, cloud = rigid.random_point(rng, 3), np.vstack([rng.normal(size=(3, 30)), np.ones(30)])
    result = rgeo.minimize(
        lambda x: np.sum(((x - motion) @ cloud) ** 2),
        np.eye(4),
        rigid.manifold(3),
        egrad=lambda x: 2 * (x - motion) @ cloud @ cloud.T,
    )
    assert result.success and np.abs(result.x - motion).max() < 1e-10


def test_rigid_distance_is_left_invariant(rng):
    x, y, z = (rigid.random_point(rng, 3) for _ in range(3))
    angle = Rotation.from_matrix(x[:3, :3].T @ y[:3, :3]).magnitude()
    expected = np.hypot(np.sqrt(2) * angle, np.linalg.norm(x[:3, 3] - y[:3, 3]))
    assert rigid.dist(z @ x, z @ y) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("x0", [np.diag([1.0, -1, 1]), np.diag([1.0, 1, 2]), np.tri(3)])
def test_rigid_refuses_other_matrices(x0):
    with pytest.raises(ValueError, match=r"x0 is not on the manifold rigid\(2\)"):
        rgeo.minimize(np.sum, x0, rigid.manifold(2), egrad=np.ones_like)
