"""Geometry at the places where formulas break down, and the kernels' argument checks."""

import numpy as np
import pytest
import scipy.linalg
from numba import njit
from problems import unit

import rgeo
from rgeo import euclidean, grassmann, orthogonal, product, rotations, sphere, stiefel

E1, E2, _ = np.eye(3)


def turn(t):
    return np.array([[np.cos(t), -np.sin(t), 0], [np.sin(t), np.cos(t), 0], [0, 0, 1]])


@pytest.mark.parametrize("t", [1e-9, 1e-14, 1e-100])
def test_tiny_distances(t):
    y = turn(t) @ E1
    assert sphere.dist(E1, y) == pytest.approx(t, rel=1e-12, abs=0)
    assert sphere.log(E1, y)[1] == pytest.approx(t, rel=1e-12, abs=0)
    assert grassmann.dist(E1[:, None], y[:, None]) == pytest.approx(t, rel=1e-12, abs=0)
    assert grassmann.dist(E1[:, None], -y[:, None]) == pytest.approx(t, rel=1e-12, abs=0)
    assert rotations.dist(np.eye(3), turn(t)) == pytest.approx(t * 2**0.5, rel=1e-12, abs=0)


def test_distance_to_itself_and_to_the_antipode(rng):
    for n in rng.integers(2, 30, 500):
        x = sphere.random_point(rng, n)
        assert sphere.dist(x, x) == 0 and sphere.dist(x, -x) == np.pi


@pytest.mark.parametrize("offset", [0, 1e-17, 1e-15, 1e-12, 1e-6])
def test_sphere_log_at_the_cut_locus(offset, rng):
    for x in [E1, unit([1, 1]), *(sphere.random_point(rng, 3) for _ in range(50))]:
        for y in unit(offset * sphere.random_tangent(rng, x) - x), -x * (1 + 2e-16):
            u = sphere.log(x, y)
            assert abs(u @ x) < 1e-14 and np.linalg.norm(u) == pytest.approx(np.pi, abs=2e-6)
            np.testing.assert_allclose(sphere.exp(x, u), y, atol=3e-15)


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


def test_no_geodesic_joins_the_components():
    mirror = np.diag([1.0, 1, -1])
    assert orthogonal.dist(np.eye(3), mirror) == np.inf
    with pytest.raises(ValueError, match="opposite signs"):
        orthogonal.log(np.eye(3), mirror)


@pytest.mark.parametrize("module", [stiefel, grassmann])
def test_zero_step_keeps_the_signs(module):
    for x in np.array([[0.6], [0.8]]), np.array([[-0.6], [0.8]]), -np.eye(3):
        np.testing.assert_allclose(module.retract(x, np.zeros_like(x)), x, atol=1e-15)


def test_retractions_agree_with_lapack(rng):
    x = stiefel.random_point(rng, 9, 4)
    for length in 0.1, 5.0, 1e3:
        u = length * stiefel.random_tangent(rng, x)
        q, r = np.linalg.qr(x + u)
        np.testing.assert_allclose(stiefel.retract(x, u), q * np.sign(np.diag(r)), atol=1e-12)
        polar = scipy.linalg.polar(x + u)[0]
        np.testing.assert_allclose(stiefel.retract_polar(x, u), polar, atol=1e-12)
        half = (np.eye(9) - x @ x.T / 2) @ u @ x.T
        w = (half - half.T) / 2
        cayley = np.linalg.solve(np.eye(9) - w, x + w @ x)
        np.testing.assert_allclose(stiefel.retract_cayley(x, u), cayley, atol=1e-10)


def test_hessian_of_the_distance_to_the_identity():
    x, w = turn(np.pi / 3), np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 0]])
    u = x @ w
    assert np.sum(rotations.riemannian_hessian(x, x - np.eye(3), u, u) * u) == pytest.approx(1)


def test_kernels_take_any_layout_and_type(rng):
    x, u = np.eye(5, 2), rng.integers(-3, 4, (5, 2)).astype(float)
    expected, frozen = stiefel.project(x, u), u.copy()
    frozen.flags.writeable = False
    for other in (
        u.astype(int),
        u.astype("f4"),
        np.asfortranarray(u),
        u.repeat(2, 1)[:, ::2],
        frozen,
    ):
        np.testing.assert_array_equal(stiefel.project(x, other), expected)
    np.testing.assert_array_equal(stiefel.project(np.asfortranarray(x, dtype=int), u), expected)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stiefel.project(np.eye(2, 3), np.eye(2, 3)), r"x has shape \(2, 3\)"),
        (lambda: stiefel.project(E1, E1), "x has shape .* 2-dimensional"),
        (lambda: sphere.project(E1, np.eye(3)), r"u has shape \(3, 3\) but must have shape \(3,\)"),
        (lambda: sphere.project(E1, E2 * 1j), "u is complex"),
        (lambda: sphere.project(E1, E2, np.empty(2)), "out has shape"),
        (lambda: sphere.project(E1, E2, np.empty(6)[::2]), "out must be .* C-ordered"),
        (lambda: sphere.inner(E1, E2, np.ones(4)), "v has shape"),
        (lambda: rotations.project(np.eye(3, 2), np.eye(3, 2)), "square"),
        (lambda: stiefel.random_point(np.random.default_rng(), 2, 3), "n >= p"),
        (lambda: stiefel.manifold(2, 3), "p = 3 .* n = 2"),
        (lambda: grassmann.manifold(3, 0), "p must be at least 1"),
        (lambda: sphere.manifold(-1), "n must be at least 1"),
        (lambda: euclidean.manifold((2, 0)), "shape must be at least 1"),
        (lambda: product.power(sphere.manifold(2), 0), "k must be at least 1"),
        (lambda: sphere.manifold(3, dtype=np.float32), "dtype must be"),
        (lambda: stiefel.manifold(3, 2, retraction="lu"), "retraction must be one of 'qr'"),
        (lambda: sphere.manifold(3, retraction="qr", transport="parallel"), "needs retraction"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_sizes_must_be_integers():
    sphere.manifold(3)
    with pytest.raises(TypeError, match="n must be an integer"):
        sphere.manifold(3.0)


def test_kernels_and_bundles_compose_in_jitted_code(rng):
    @njit
    def step(rng, n, p):
        x = stiefel.random_point(rng, n, p)
        u = stiefel.random_tangent(rng, x)
        bundle = stiefel.manifold(n, p, retraction="polar")
        pair = product.manifold((bundle, sphere.manifold(p)))
        return x, u, stiefel.retract(x, stiefel.project(x, u)), bundle.retract(x, u), pair

    for n, p in (5, 2), (6, 3):
        x, u, by_qr, by_polar, pair = step(rng, n, p)
        np.testing.assert_allclose(abs(by_qr), abs(np.linalg.qr(x + u)[0]), atol=1e-14)
        np.testing.assert_allclose(by_polar, scipy.linalg.polar(x + u)[0], atol=1e-14)
        assert isinstance(pair, rgeo.Manifold) and pair.shape == ((n, p), (p,))
    with pytest.raises(ValueError, match="n >= p"):
        step(rng, 2, 3)
