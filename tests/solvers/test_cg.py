import numpy as np
import pytest
from support.problems import brockett_problem, quadratic, quadratic_egrad

import rgeo
from rgeo import Status, cg, euclidean, grassmann, sphere, stiefel
from solvers.contract import HALVES, D, contract
from solvers.first_order import (
    each_brockett_size,
    keep_pace_with_scipy_on_rosenbrock,
    solve_brockett_to_the_end,
)
from solvers.memory import peak_points

BETAS = [
    "hager-zhang",
    "fletcher-reeves",
    "polak-ribiere",
    "hestenes-stiefel",
    "liu-storey",
    "dai-yuan",
    "hessian",
]


TestContract = contract(
    cg, ["cg"], *({"method": "cg", "beta": beta} for beta in BETAS if beta != "dai-yuan")
)


@pytest.mark.parametrize("beta", BETAS)
def test_every_beta_gives_linear_cg_on_a_quadratic(beta, rng):
    a, x0 = np.diag(np.repeat([1.0, 3, 4, 7, 9], 6)), rng.standard_normal(30)
    problem = rgeo.Problem(euclidean.manifold(30), quadratic, quadratic_egrad, args=(a,))
    assert cg.solve(problem, x0, gtol=1e-5, beta=beta, c1=1e-9, c2=1e-8).nit == 5
    assert cg.solve(problem, x0, gtol=1e-5, beta=beta, restart=1).nit > 20


@each_brockett_size
def test_brockett_to_the_end(n, p, limit):
    solve_brockett_to_the_end(cg, n, p, limit, 3.5)


def test_keeps_pace_with_scipy_on_rosenbrock():
    keep_pace_with_scipy_on_rosenbrock("cg", "CG")


@pytest.mark.parametrize("transport", ["differentiated", "isometric"])
def test_cg_with_other_transports_on_stiefel(transport):
    problem, x0, least = brockett_problem(
        20, 3, manifold=stiefel.manifold(20, 3, transport=transport)
    )
    result = cg.solve(problem, x0)
    assert result.success and result.nit < 250 and result.fun == pytest.approx(least)
    assert result.fun != cg.solve(brockett_problem(20, 3)[0], x0, max_iter=3).fun


@pytest.mark.parametrize("transport", ["differentiated", "parallel"])
@pytest.mark.parametrize("p", [None, 3])
def test_cg_with_other_transports_on_sphere_and_grassmann(transport, p):
    a = np.diag(np.arange(1.0, 21))
    manifold = (
        grassmann.manifold(20, p, transport=transport)
        if p
        else sphere.manifold(20, transport=transport)
    )
    result = rgeo.minimize(
        lambda x: np.vdot(x, a @ x), None, manifold, egrad=lambda x: 2 * a @ x, method="cg", rng=0
    )
    assert result.success and result.nit < 110 and result.fun == pytest.approx(6 if p else 1)


def test_single_precision_is_not_taken_for_a_wrong_gradient():
    single = {"egrad": lambda x: (2 * D @ x).astype("f4"), "method": "cg"}
    result = rgeo.minimize(lambda x: np.float32(x @ D @ x), HALVES, sphere.manifold(4), **single)
    assert result.status != Status.BAD_GRADIENT and result.fun == pytest.approx(1)


def test_work_arrays_are_as_the_manual_counts_them():
    assert round(peak_points(cg.solve, 10**5, gtol=0.0, max_iter=4)) == 22
