import numpy as np
import pytest
import scipy.linalg

from manifolds.cases import Case, orthonormality
from manifolds.conformance import conformance
from rgeo import orthogonal

CASES = [
    Case("orthogonal", orthogonal, (4,), orthonormality, twin=lambda m: m.Stiefel(4, 4)),
]

TestConformance = conformance(CASES)


def test_no_geodesic_joins_the_components():
    mirror = np.diag([1.0, 1, -1])
    assert orthogonal.dist(np.eye(3), mirror) == np.inf
    with pytest.raises(ValueError, match="opposite signs"):
        orthogonal.log(np.eye(3), mirror)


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
        w = np.sqrt(2) * x.T @ u
        rates = [w[1, 0]] if n == 2 else [w[2, 1], w[0, 2], w[1, 0]]
        assert np.allclose(orthogonal.to_coordinates(x, u), rates)
        assert orthogonal.dist(x, x * np.r_[-1.0, np.ones(n - 1)]) == np.inf
