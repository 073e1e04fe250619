"""What the B-orthonormal manifolds do beyond the conformance suite."""

import numpy as np
import pytest
import scipy.linalg
from numba import njit

import rgeo
from benchmarks.pencils import laplacian, laplacian_values
from rgeo import generalized_grassmann, generalized_stiefel

A, B = (matrix.toarray() for matrix in laplacian(6, 2))
modules = pytest.mark.parametrize("module", [generalized_grassmann, generalized_stiefel])


@njit
def times_mass(x):
    return B @ x


@pytest.mark.parametrize("b", [B, times_mass, lambda x: B @ x], ids=["array", "jitted", "python"])
def test_trust_regions_find_the_lowest_eigenspace_superlinearly(b):
    result = rgeo.minimize(
        lambda x: np.sum(x * (A @ x)),
        None,
        generalized_grassmann.manifold(36, 3, b),
        egrad=lambda x: 2 * A @ x,
        ehess=lambda x, u: 2 * A @ u,
        rng=0,
        gtol=1e-9,
        history=True,
    )
    assert result.success and result.fun == pytest.approx(laplacian_values(6, 2)[:3].sum())
    assert result.history["grad_norm"][-4] > 1e-3


def test_weighted_trace_on_stiefel_separates_the_eigenvectors():
    a, weights = np.diag(np.arange(1.0, 37)), np.array([3.0, 2, 1])
    result = rgeo.minimize(
        lambda x: np.sum(x * (a @ x) * weights),
        None,
        generalized_stiefel.manifold(36, 3, B),
        egrad=lambda x: 2 * a @ x * weights,
        rng=0,
    )
    expected = np.diag(scipy.linalg.eigvalsh(a, B)[:3])
    assert result.success
    np.testing.assert_allclose(result.x.T @ a @ result.x, expected, atol=1e-5)


@modules
@pytest.mark.parametrize(
    ("b", "message"),
    [
        (np.eye(4), "b has shape"),
        (np.tri(3), "b is not symmetric"),
        (np.diag([1, 1, 0]), "b is not positive definite"),
        (np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1]]), "b is not positive definite"),
    ],
)
def test_bad_b(module, b, message):
    with pytest.raises(ValueError, match=message):
        module.manifold(3, 2, b)


@modules
def test_kernels_check_b(module):
    with pytest.raises(ValueError, match="b has shape"):
        module.project(np.eye(3, 2), np.eye(3, 2), np.ones((4, 3)))
