import numpy as np
import pytest
import scipy.linalg
from numba import njit

import rgeo
from manifolds.cases import COMPLEX, E1, Case, orthonormality
from manifolds.conformance import conformance
from rgeo import product, sphere, stiefel

CASES = [
    Case("stiefel", stiefel, (7, 3), orthonormality, twin=lambda m: m.Stiefel(7, 3)),
    Case("stiefel-wide", stiefel, (90, 70), orthonormality, twin=lambda m: m.Stiefel(90, 70)),
    Case("stiefel-tall", stiefel, (1500, 9), orthonormality),
    Case("complex-stiefel", stiefel, (5, 3), orthonormality, options=COMPLEX),
]
MISTAKES = [
    (lambda: stiefel.project(np.eye(2, 3), np.eye(2, 3)), r"x has shape \(2, 3\)"),
    (lambda: stiefel.project(E1, E1), "x has shape .* 2-dimensional"),
    (lambda: stiefel.random_point(np.random.default_rng(), 2, 3), "n >= p"),
    (lambda: stiefel.manifold(2, 3), "p = 3 .* n = 2"),
    (lambda: stiefel.manifold(3, 2, retraction="lu"), "retraction must be one of 'qr'"),
]

TestConformance = conformance(CASES, mistakes=MISTAKES)


def test_zero_step_keeps_the_signs():
    for x in np.array([[0.6], [0.8]]), np.array([[-0.6], [0.8]]), -np.eye(3):
        np.testing.assert_allclose(stiefel.retract(x, np.zeros_like(x)), x, atol=1e-15)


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


def test_stiefel_dist_takes_the_shorter_way_round(rng):
    for _ in range(60):
        x, length = stiefel.random_point(rng, 4, 3), rng.uniform(4.3, 4.6)
        y = stiefel.exp(x, length * stiefel.random_tangent(rng, x))
        assert stiefel.dist(x, y) <= length + 1e-9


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
