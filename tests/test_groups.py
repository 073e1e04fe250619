"""Rotations at the tiny sizes, the unitary group, rigid motions and the Stiefel logarithm."""

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation

import rgeo
from rgeo import orthogonal, product, rigid, rotations, sphere, stiefel, unitary

ANGLES = 0.0, 1e-200, 1e-9, 0.5, 2.09, 2.1, np.pi - 1e-5, np.pi - 1e-9, np.pi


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


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("length", [0.1, 2.0, 40.0, 3000.0])
def test_tiny_sizes_agree_with_the_general_path(n, length, rng):
    for _ in range(10):  # in both components
        x = orthogonal.random_point(rng, n)
        u, (g, h) = length * orthogonal.random_tangent(rng, x), rng.standard_normal((2, n, n))
        y = orthogonal.retract(x, u)
        for kernel, points, others in [
            (orthogonal.project, [x], [g]),
            (orthogonal.retract, [x], [u]),
            (orthogonal.retract, [x], [g]),
            (orthogonal.retract_cayley, [x], [u]),
            (orthogonal.exp, [x], [u]),
            (orthogonal.log, [x, y], []),
            (orthogonal.isometric_transport, [x, y], [u]),
            (orthogonal.riemannian_hessian, [x], [g, h, u]),
        ]:
            wide = [scipy.linalg.block_diag(a, np.eye(2)) for a in points]
            general = kernel(*wide, *[np.pad(a, (0, 2)) for a in others])[:n, :n]
            assert np.allclose(kernel(*points, *others), general, 0, 1e-12 * max(length, 1) ** 2)
        assert np.allclose(orthogonal.to_coordinates(x, u), stiefel.to_coordinates(x, u))
        assert orthogonal.dist(x, x * np.r_[-1.0, np.ones(n - 1)]) == np.inf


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


@pytest.mark.parametrize(
    "angles",
    [
        [np.pi],
        [np.pi, np.pi, np.pi],
        [np.pi, 0.0, 1.0, -1.0],
        [np.pi - 1e-9, 1e-9 - np.pi, np.pi],
        [1e-9, -1e-9, 0.0],
        np.linspace(-np.pi, np.pi, 12, endpoint=False),
    ],
)
def test_unitary_log_at_minus_one(angles, rng):
    x, basis = (unitary.random_point(rng, len(angles)) for _ in range(2))
    y = x @ (basis * np.exp(1j * np.array(angles))) @ basis.conj().T
    w = x.conj().T @ unitary.log(x, y)
    assert np.abs(w + w.conj().T).max() < 1e-14
    assert np.abs(x @ scipy.linalg.expm(w) - y).max() < 1e-13
    assert unitary.dist(x, y) == pytest.approx(np.linalg.norm(angles), abs=1e-13)


def test_unitary_joins_real_matrices_of_either_determinant():
    assert unitary.dist(np.eye(2), np.diag([-1.0, 1.0])) == pytest.approx(np.pi)


def test_unitary_agrees_with_pymanopt(rng):
    """Pymanopt holds the tangent x W as W."""
    twin = pytest.importorskip("pymanopt.manifolds").UnitaryGroup(4)
    x, y = unitary.random_point(rng, 4), unitary.random_point(rng, 4)
    u = unitary.random_tangent(rng, x)
    w = x.conj().T @ u
    assert unitary.manifold(4).dim == twin.dim
    # Its projection transposes without conjugating, so it is no reference.
    assert np.allclose(unitary.exp(x, u), twin.exp(x, w))
    assert np.allclose(unitary.log(x, y), x @ twin.log(x, y))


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


@pytest.mark.parametrize(("n", "p"), [(2, 1), (3, 2), (4, 2), (5, 4), (12, 3), (4, 4)])
def test_stiefel_log_is_exact_within_the_injectivity_radius(n, p, rng):
    for length in 0.0, 0.3, 1.5, 2.5, 3.0:
        x = stiefel.random_point(rng, n, p)
        u = length * stiefel.random_tangent(rng, x)
        assert np.abs(stiefel.log(x, stiefel.exp(x, u)) - u).max() < 1e-11


@pytest.mark.parametrize(("n", "p"), [(3, 1), (3, 2), (5, 2), (6, 4), (20, 5)])
def test_stiefel_log_joins_any_two_points(n, p, rng):
    x = np.eye(n, p)
    others = [-x, x[:, ::-1], x * np.r_[-1, np.ones(p - 1)], x[::-1]]
    for y in others + [stiefel.random_point(rng, n, p) for _ in range(10)]:
        y = np.ascontiguousarray(y)
        assert np.abs(stiefel.exp(x, stiefel.log(x, y)) - y).max() < 1e-12
        assert np.linalg.norm(x - y) <= stiefel.dist(x, y) <= np.pi * np.sqrt(p) + 1e-6
        if p == 1:
            assert stiefel.dist(x, y) == pytest.approx(sphere.dist(x.ravel(), y.ravel()))


def test_stiefel_log_is_right_or_refuses_beside_a_conjugate_point(rng):
    x = np.eye(3, 2)
    for offset in np.logspace(-12, -3, 10):
        y = stiefel.exp(-x, offset * stiefel.random_tangent(rng, -x))
        try:
            assert np.abs(stiefel.exp(x, stiefel.log(x, y)) - y).max() < 1e-12
        except ValueError as error:
            assert offset < 1e-4 and "did not converge" in str(error)


def test_stiefel_log_explains_what_it_cannot_do():
    with pytest.raises(ValueError, match="y must have orthonormal columns"):
        stiefel.log(np.eye(4, 2), 2 * np.eye(4, 2))
    with pytest.raises(ValueError, match="opposite signs"):
        stiefel.log(np.eye(2), np.diag([1.0, -1.0]))
    assert stiefel.dist(np.eye(2), np.diag([1.0, -1.0])) == np.inf
