import numpy as np
import pytest
from support.problems import brockett_problem, unit

import rgeo
from rgeo import bfgs, sphere
from solvers.contract import contract
from solvers.first_order import (
    each_brockett_size,
    keep_pace_with_scipy_on_rosenbrock,
    solve_brockett_to_the_end,
)
from solvers.memory import peak_points

TestContract = contract(bfgs, ["lbfgs", "bfgs"])


@each_brockett_size
def test_brockett_to_the_end(n, p, limit):
    solve_brockett_to_the_end(bfgs, n, p, limit, 2.4)


@pytest.mark.parametrize(("ours", "theirs"), [("bfgs", "BFGS"), ("lbfgs", "L-BFGS-B")])
def test_keeps_pace_with_scipy_on_rosenbrock(ours, theirs):
    keep_pace_with_scipy_on_rosenbrock(ours, theirs)


def test_dense_bfgs_is_superlinear():
    problem, x0, _ = brockett_problem(5, 2)
    norms = bfgs.solve(problem, x0, dense=True, history=True).history["grad_norm"]
    assert norms[-1] / norms[-6] < 1e-2 * norms[10] / norms[5]


def test_dense_bfgs_refuses_what_will_not_fit():
    x0 = unit(np.ones(10**6))
    with pytest.raises(ValueError, match=r"dimension 999999 .* GB.* L-BFGS"):
        rgeo.minimize(np.sum, x0, sphere.manifold(10**6), egrad=np.ones_like, method="bfgs")


def test_lbfgs_memory_is_two_points_a_pair():
    short, long = (peak_points(bfgs.solve, 10**5, max_iter=30, memory=m) for m in (5, 25))
    assert long - short == pytest.approx(40, abs=0.1) and short < 46
    assert round(peak_points(bfgs.solve, 10**5, gtol=0.0, max_iter=12, memory=5)) == 25 + 2 * 5
