"""The line searches, and the solvers that are built on them."""

import numpy as np
import pytest
import scipy.optimize as so
from problems import brockett_problem, minimize_rayleigh, quadratic, quadratic_egrad, unit

import rgeo
from rgeo import bfgs, cg, descent, euclidean, grassmann, linesearch, sphere, stiefel

BETAS = [
    "hager-zhang",
    "fletcher-reeves",
    "polak-ribiere",
    "hestenes-stiefel",
    "dai-yuan",
    "hessian",
]
ZERO, ONE = np.zeros(1), np.ones(1)

# The first two are test functions of Moré and Thuente (1994).
CURVES = [
    (lambda t: -t / (t * t + 2), lambda t: (t * t - 2) / (t * t + 2) ** 2),
    (
        lambda t: (t + 0.004) ** 5 - 2 * (t + 0.004) ** 4,
        lambda t: 5 * (t + 0.004) ** 4 - 8 * (t + 0.004) ** 3,
    ),
    (lambda t: np.hypot(t - 1e6, 1), lambda t: (t - 1e6) / np.hypot(t - 1e6, 1)),
    (lambda t: -3 * t - np.log(1 - t) if t < 1 else np.nan, lambda t: -3 + 1 / (1 - t)),
]


def along(cost, slope):
    return rgeo.Problem(euclidean.manifold(1), lambda x: cost(x[0]), slope)


@pytest.mark.parametrize(("cost", "slope"), CURVES)
@pytest.mark.parametrize("step", [1e-3, 0.1, 10.0, 1e3])
@pytest.mark.parametrize("c2", [0.1, 0.9])
def test_wolfe_conditions_hold(cost, slope, step, c2):
    found = linesearch.wolfe(along(cost, slope), ZERO, ONE, step, c2=c2)
    t = found.step
    assert found.success and found.x[0] == t and found.fun == cost(t) and found.nfev < 50
    assert cost(t) <= cost(0) + 1e-4 * t * slope(0) and abs(slope(t)) <= c2 * abs(slope(0))


def test_slopes_decide_where_costs_are_rounding():
    problem = along(lambda t: 1e20 + (t - 3) ** 2, lambda t: 2 * (t - 3))
    found = linesearch.wolfe(problem, ZERO, ONE, c2=0.01)
    assert found.step == pytest.approx(3) and found.ngev == 3
    assert not linesearch.armijo(problem, ZERO, ONE).success


def test_armijo_takes_the_first_step_that_will_do():
    cost, slope = CURVES[0]
    steps = 100 * 0.3 ** np.arange(20)
    first = np.argmax(cost(steps) <= cost(0) + 0.4 * steps * slope(0))
    found = linesearch.armijo(along(cost, slope), ZERO, ONE, 100.0, 0.4, 0.3)
    assert found.step == pytest.approx(steps[first]) and found.nfev == first + 2


def test_line_search_mistakes_are_named():
    problem = along(*CURVES[0])
    with pytest.raises(ValueError, match="direction must lead downhill"):
        linesearch.wolfe(problem, ZERO, -ONE)
    with pytest.raises(ValueError, match="c2 must lie between"):
        linesearch.wolfe(problem, ZERO, ONE, c1=0.5, c2=0.4)
    with pytest.raises(ValueError, match="direction has shape"):
        linesearch.armijo(problem, ZERO, np.ones(2))


@pytest.mark.parametrize("beta", BETAS)
def test_every_beta_gives_linear_cg_on_a_quadratic(beta, rng):
    a, x0 = np.diag(np.repeat([1.0, 3, 4, 7, 9], 6)), rng.standard_normal(30)
    problem = rgeo.Problem(euclidean.manifold(30), quadratic, quadratic_egrad, args=(a,))
    assert cg.solve(problem, x0, gtol=1e-5, beta=beta, c1=1e-9, c2=1e-8).nit == 5
    assert cg.solve(problem, x0, gtol=1e-5, beta=beta, restart=1).nit > 20


@pytest.mark.parametrize(
    ("n", "p", "limit"), [(5, 2, 35), (20, 3, 120), (100, 5, 450), (400, 5, 900)]
)
@pytest.mark.parametrize("solver", [cg, bfgs])
def test_brockett_to_the_end(solver, n, p, limit):
    results = []
    for seed in range(4):
        problem, x0, least = brockett_problem(n, p, seed)
        results.append(result := solver.solve(problem, x0, gtol=1e-6))
        assert result.success and result.fun == pytest.approx(least, rel=1e-12)
        assert result.nfev + result.ngev < (3.5 if solver is cg else 2.4) * result.nit + 20
    assert np.mean([result.nit for result in results]) < limit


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


@pytest.mark.parametrize(
    ("ours", "theirs"), [("bfgs", "BFGS"), ("lbfgs", "L-BFGS-B"), ("cg", "CG")]
)
def test_keeps_pace_with_scipy_on_rosenbrock(ours, theirs):
    x0 = np.linspace(-0.5, 0.8, 12)
    options = {"gtol": 1e-7} | ({"ftol": 0} if ours == "lbfgs" else {})
    peer = so.minimize(so.rosen, x0, jac=so.rosen_der, method=theirs, options=options)
    result = rgeo.minimize(
        so.rosen, x0, euclidean.manifold(12), egrad=so.rosen_der, method=ours, gtol=1e-7
    )
    assert result.success and result.ngev < 1.5 * peer.njev
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_dense_bfgs_is_superlinear():
    problem, x0, _ = brockett_problem(5, 2)
    norms = bfgs.solve(problem, x0, dense=True, history=True).history["grad_norm"]
    assert norms[-1] / norms[-6] < 1e-2 * norms[10] / norms[5]


def test_dense_bfgs_refuses_what_will_not_fit():
    x0 = unit(np.ones(10**6))
    with pytest.raises(ValueError, match=r"dimension 999999 .* GB.* L-BFGS"):
        rgeo.minimize(np.sum, x0, sphere.manifold(10**6), egrad=np.ones_like, method="bfgs")


def test_descent_has_its_rate_and_barzilai_borwein_beats_it():
    a, x0 = np.diag(np.arange(1.0, 52)), unit(np.ones(51))
    # The Hessian's condition number is 50, so exact steps gain a factor of 49 / 51.
    exact_steps = np.log(1e-6 / 30) / np.log(49 / 51)
    for line_search in "wolfe", "armijo":
        result = minimize_rayleigh(a, x0, method="descent", line_search=line_search, gtol=1e-6)
        assert result.success and result.nit < exact_steps
    fast = minimize_rayleigh(a, x0, method="descent", barzilai_borwein=True, gtol=1e-6)
    assert fast.success and fast.nfev < 0.3 * exact_steps
    assert descent.solve(brockett_problem(5, 2)[0], np.eye(5, 2)).success
