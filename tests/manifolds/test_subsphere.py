import numpy as np
import pytest
import scipy.linalg

import rgeo
from manifolds.cases import Case
from manifolds.conformance import conformance
from rgeo import subsphere

SPAN = np.random.default_rng(1).standard_normal((8, 3))
COMPLEX_SPAN = SPAN[:, :2] + 1j * SPAN[::-1, 1:]


def restricted(name, span, complement, twin=None):
    def defect(x):
        inside = span @ np.linalg.lstsq(span, x)[0]
        return max(abs(np.linalg.norm(x) - 1), np.linalg.norm(inside if complement else x - inside))

    data = (subsphere.subspace(span, complement=complement),)
    return Case(name, subsphere, (), defect, data=data, twin=twin)


CASES = [
    restricted("subsphere", SPAN, False, lambda m: m.SphereSubspaceIntersection(SPAN)),
    restricted("complement", SPAN, True, lambda m: m.SphereSubspaceComplementIntersection(SPAN)),
    restricted("complex-complement", COMPLEX_SPAN, True),
]
OUTSIDERS = [
    (subsphere.manifold([1, 0, 0], complement=True), [0.6, 0.8, 0], "orthogonal to"),
    (subsphere.manifold(np.eye(3, 2)), [0, 0, 1], "lie in"),
]
MISTAKES = [
    (lambda: subsphere.norm(np.ones(3), np.ones(3), subsphere.subspace(SPAN)), "shape"),
    (lambda: subsphere.manifold(np.eye(3), complement=True), "holds no unit vector"),
    (lambda: subsphere.manifold(np.zeros(3)), "holds no unit vector"),
    (lambda: subsphere.manifold([1, np.nan]), "NaN"),
]

TestConformance = conformance(
    CASES, outsiders=OUTSIDERS, mistakes=MISTAKES, is_round=True, nests=True
)


@pytest.mark.parametrize("complement", [False, True])
def test_constrained_eigenvalue_with_a_dependent_and_badly_scaled_span(complement, rng):
    a, span = np.diag(np.arange(8.0)), np.c_[SPAN * [1e-150, 1, 1e150], 2 * SPAN[:, 1], np.zeros(8)]
    basis = scipy.linalg.null_space(SPAN.T) if complement else scipy.linalg.orth(SPAN)
    manifold = subsphere.manifold(span, complement=complement)
    result = rgeo.minimize(lambda x: x @ a @ x, None, manifold, egrad=lambda x: 2 * a @ x, rng=rng)
    assert manifold.dim == basis.shape[1] - 1
    assert result.fun == pytest.approx(np.linalg.eigvalsh(basis.T @ a @ basis)[0])
