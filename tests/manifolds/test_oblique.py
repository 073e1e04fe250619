import numpy as np
import pytest

from manifolds.cases import COMPLEX, TINY, Case
from manifolds.conformance import conformance
from rgeo import oblique


class Transposed:
    """Pymanopt's oblique manifold has unit columns."""

    def __init__(self, twin):
        self.twin, self.dim = twin, twin.dim

    def __getattr__(self, name):
        return lambda *arrays: np.transpose(getattr(self.twin, name)(*(a.T for a in arrays)))


def unit_rows(x):
    return np.abs(np.linalg.norm(x, axis=1) - 1).max()


CASES = [
    Case("oblique", oblique, (5, 3), unit_rows, twin=lambda m: Transposed(m.Oblique(3, 5))),
    Case("oblique-2", oblique, (9, 2), unit_rows, twin=lambda m: Transposed(m.Oblique(2, 9))),
    Case("oblique-17", oblique, (3, 17), unit_rows, twin=lambda m: Transposed(m.Oblique(17, 3))),
    Case("complex-oblique", oblique, (3, 4), unit_rows, options=COMPLEX),
]
DISTANCES = [
    (oblique, np.eye(2), np.array([[1, TINY], [0, 1]]), TINY),
]
OUTSIDERS = [
    (oblique.manifold(2, 2), [[1, 0], [0, 0]], "rows of length 1"),
]

TestConformance = conformance(
    CASES, distances=DISTANCES, outsiders=OUTSIDERS, is_round=True, nests=True
)


@pytest.mark.parametrize("p", [1, 2, 3, 4, 5, 8, 9, 16, 20, 33])
def test_rows_of_every_width(p, rng):
    x, (g, h) = oblique.random_point(rng, 7, p), rng.standard_normal((2, 7, p))

    def along(a):
        return np.sum(x * a, axis=1, keepdims=True)

    u = oblique.project(x, g)
    assert np.allclose(u, g - x * along(g), atol=1e-14)
    assert np.allclose(oblique.retract(x, u), (x + u) / np.linalg.norm(x + u, axis=1)[:, None])
    assert np.allclose(oblique.riemannian_hessian(x, g, h, u), h - x * along(h) - along(g) * u)
    assert np.allclose(oblique.from_coordinates(x, oblique.to_coordinates(x, u)), u, atol=1e-14)
