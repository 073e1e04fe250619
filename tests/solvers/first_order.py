"""Standards that CG and BFGS are both held to."""

import numpy as np
import pytest
import scipy.optimize as so
from support.problems import brockett_problem

import rgeo
from rgeo import euclidean

each_brockett_size = pytest.mark.parametrize(
    ("n", "p", "limit"), [(5, 2, 35), (20, 3, 120), (100, 5, 450), (400, 5, 900)]
)


def solve_brockett_to_the_end(solver, n, p, limit, calls_an_iteration):
    results = []
    for seed in range(4):
        problem, x0, least = brockett_problem(n, p, seed)
        results.append(result := solver.solve(problem, x0, gtol=1e-6))
        assert result.success and result.fun == pytest.approx(least, rel=1e-12)
        assert result.nfev + result.ngev < calls_an_iteration * result.nit + 20
    assert np.mean([result.nit for result in results]) < limit


def keep_pace_with_scipy_on_rosenbrock(ours, theirs):
    x0 = np.linspace(-0.5, 0.8, 12)
    options = {"gtol": 1e-7} | ({"ftol": 0} if ours == "lbfgs" else {})
    peer = so.minimize(so.rosen, x0, jac=so.rosen_der, method=theirs, options=options)
    result = rgeo.minimize(
        so.rosen, x0, euclidean.manifold(12), egrad=so.rosen_der, method=ours, gtol=1e-7
    )
    assert result.success and result.ngev < 1.5 * peer.njev
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
