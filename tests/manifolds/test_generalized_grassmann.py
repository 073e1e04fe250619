import numpy as np
import pytest
import scipy.sparse as sp
from numba import njit
from scipy.sparse.linalg import aslinearoperator

import rgeo
from benchmarks.pencils import laplacian_values
from manifolds.conformance import conformance
from manifolds.generalized import DENSE, SPARSE, A, B, case, check_choice_of_metric, refusals
from rgeo import generalized_grassmann, grassmann, linalg

CASES = [
    case("generalized-grassmann", generalized_grassmann, 3, DENSE, DENSE, DENSE),
    case(
        "generalized-grassmann-sparse", generalized_grassmann, 2, SPARSE, linalg.csr(SPARSE), SPARSE
    ),
    case(
        "generalized-grassmann-operator",
        generalized_grassmann,
        1,
        DENSE,
        DENSE,
        aslinearoperator(DENSE),
    ),
]

TestConformance = conformance(CASES, mistakes=refusals(generalized_grassmann))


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


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_matrix_gives_the_better_of_the_two_metrics(form, rng):
    check_choice_of_metric(generalized_grassmann, grassmann, form, rng)
