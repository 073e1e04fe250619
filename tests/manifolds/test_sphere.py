import numpy as np
import pytest
from support.problems import unit

import rgeo
from manifolds.cases import COMPLEX, E1, E2, Case, unit_length
from manifolds.conformance import conformance
from rgeo import sphere

CASES = [
    Case("sphere", sphere, (7,), unit_length, twin=lambda m: m.Sphere(7)),
    Case("complex-sphere", sphere, (4,), unit_length, options=COMPLEX),
    Case("matrices", sphere, ((3, 2),), unit_length, twin=lambda m: m.Sphere(3, 2)),
]
MISTAKES = [
    (lambda: sphere.project(E1, np.eye(3)), r"u has shape \(3, 3\) but must have shape \(3,\)"),
    (lambda: sphere.project(E1, E2 * 1j), "u is complex"),
    (lambda: sphere.project(E1, E2, np.empty(2)), "out has shape"),
    (lambda: sphere.project(E1, E2, np.empty(6)[::2]), "out must be .* C-ordered"),
    (lambda: sphere.inner(E1, E2, np.ones(4)), "v has shape"),
    (lambda: sphere.manifold(-1), "n must be at least 1"),
    (lambda: sphere.manifold(3, dtype=np.float32), "dtype must be"),
    (lambda: sphere.manifold(3, retraction="qr", transport="parallel"), "needs retraction"),
]

TestConformance = conformance(CASES, mistakes=MISTAKES)


@pytest.mark.parametrize("t", [1e-9, 1e-14, 1e-100])
def test_tiny_distances(t):
    y = np.array([np.cos(t), np.sin(t), 0])
    assert sphere.dist(E1, y) == pytest.approx(t, rel=1e-12, abs=0)
    assert sphere.log(E1, y)[1] == pytest.approx(t, rel=1e-12, abs=0)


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


def test_sizes_must_be_integers():
    sphere.manifold(3)
    with pytest.raises(TypeError, match="n must be an integer"):
        sphere.manifold(3.0)


def test_a_sphere_of_matrices_is_that_of_their_entries(rng):
    a = rng.standard_normal((3, 4)) + 1j * rng.standard_normal((3, 4))
    manifold = sphere.manifold((3, 4), dtype=complex)
    result = rgeo.minimize(lambda x: -np.vdot(a, x).real, None, manifold, rng=0)
    np.testing.assert_allclose(result.x, a / np.linalg.norm(a), atol=1e-10)
    stack = np.stack([manifold.random_point(rng) for _ in range(3)])
    np.testing.assert_allclose(sphere.mean(stack).ravel(), sphere.mean(stack.reshape(3, -1)))
