import numpy as np
import pytest
import scipy.linalg

from manifolds.cases import Case, orthonormality
from manifolds.conformance import conformance
from rgeo import unitary

CASES = [
    Case("unitary-1", unitary, (1,), orthonormality),
    Case("unitary-3", unitary, (3,), orthonormality),
]

TestConformance = conformance(CASES)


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
