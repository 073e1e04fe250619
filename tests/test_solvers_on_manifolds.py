"""Every solver works on every manifold."""

import numpy as np
import pytest
from geometry import all_cases
from problems import METHODS
from test_conformance import smooth_cost

import rgeo

CASES = [case for case in all_cases() if case.manifold.dim < 100]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
@pytest.mark.parametrize("method", METHODS)
def test_reaches_a_stationary_point(case, method, rng):
    manifold = case.manifold
    x0 = manifold.random_point(rng)
    cost, egrad, ehess = smooth_cost(case, rng, x0)
    for hessian in (ehess, None) if method in ("rtr", "newton") else (None,):
        result = rgeo.minimize(
            cost, x0, manifold, egrad=egrad, ehess=hessian, method=method, gtol=1e-8
        )
        grad = case.call("riemannian_gradient", result.x, egrad(result.x))
        assert result.success and case.call("norm", result.x, grad) <= 1.01e-8
        assert result.fun < cost(x0) and case.defect(result.x) < 1e-13
        assert np.isclose(result.fun, cost(result.x))
        assert result.nit < {"rtr": 80, "newton": 80, "descent": 20_000}.get(method, 600)
