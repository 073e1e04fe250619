import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import rgeo
from manifolds.conformance import conformance
from manifolds.generalized import DENSE, B, case, check_choice_of_metric, refusals
from rgeo import generalized_stiefel, stiefel

CASES = [
    case("generalized-stiefel", generalized_stiefel, 3, DENSE, DENSE, DENSE),
    case(
        "generalized-stiefel-square", generalized_stiefel, 7, DENSE, DENSE, aslinearoperator(DENSE)
    ),
]

TestConformance = conformance(CASES, mistakes=refusals(generalized_stiefel))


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


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_matrix_gives_the_better_of_the_two_metrics(form, rng):
    check_choice_of_metric(generalized_stiefel, stiefel, form, rng)
