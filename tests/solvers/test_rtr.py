import numpy as np
import pytest
from numba import njit
from support.problems import brockett_problem, rayleigh, unit

import rgeo
from rgeo import Status, euclidean, grassmann, rtr, sphere, stiefel
from solvers.contract import contract
from solvers.memory import allocations, peak_points, problem_on

D = np.diag([1.0, 2, 3, 4])


TestContract = contract(
    rtr, ["rtr"], {"method": "rtr", "ehess": None}, {"method": "rtr", "randomize": True, "rng": 0}
)


@pytest.mark.parametrize(("n", "p", "products"), [(5, 2, 32), (20, 3, 125), (100, 5, 400)])
def test_brockett_answers_and_counts(n, p, products):
    results = []
    for seed in range(8):
        problem, x0, least = brockett_problem(n, p, seed)
        results.append(rtr.solve(problem, x0, gtol=1e-6))
        assert results[-1].success and results[-1].fun == pytest.approx(least, rel=1e-12)
    assert np.mean([r.nhev for r in results]) < products
    assert np.mean([r.nit for r in results]) < 20


@pytest.mark.parametrize("retraction", ["polar", "cayley", "exp"])
def test_other_retractions(retraction):
    manifold = stiefel.manifold(20, 3, retraction=retraction)
    problem, x0, least = brockett_problem(20, 3, manifold=manifold)
    result = rtr.solve(problem, x0)
    assert result.success and result.nit < 25 and result.fun == pytest.approx(least, rel=1e-13)


def test_superlinear_near_the_minimum():
    a = np.diag(np.arange(1.0, 101))
    norms = rtr.solve(rayleigh(a), unit(np.eye(100)[0] + 0.001), history=True).history["grad_norm"]
    ratios = norms[1:] / norms[:-1]
    assert len(norms) <= 7 and np.all(np.diff(ratios[:3]) < 0) and ratios.min() < 1e-4


@pytest.mark.parametrize(("theta", "order"), [(0.0, 1), (1.0, 2), (2.0, 3)])
def test_order_of_convergence(theta, order):
    """Section 6.2.1: the leftmost eigenvector of S S', from a start near it."""
    orders = []
    for seed in range(9):
        rng, states = np.random.default_rng(seed), []
        s = rng.standard_normal((100, 200))
        answer = np.linalg.eigh(s @ s.T)[1][:, 0]
        x0 = unit(answer + 0.01 * rng.standard_normal(100))
        rtr.solve(rayleigh(s @ s.T, callback=states.append), x0, gtol=0.0, theta=theta)
        errors = [e for state in states if (e := sphere.dist(state.x, answer)) > 1e-13]
        orders.append(np.log(errors[-1]) / np.log(errors[-2]))
    assert np.median(orders) == pytest.approx(order, rel=0.15)


def test_finite_differences_keep_the_pace():
    problem, x0, least = brockett_problem(20, 3)
    exact = rtr.solve(problem, x0, gtol=1e-9)
    result = rtr.solve(brockett_problem(20, 3, ehess=None)[0], x0, gtol=1e-9)
    assert result.success and result.fun == pytest.approx(least, rel=1e-13)
    assert result.nhev == 0 and result.nit <= exact.nit + 2 and result.ngev < 1.5 * exact.nhev


@pytest.mark.parametrize("ehess", [{}, {"ehess": None}], ids=["exact", "differences"])
@pytest.mark.parametrize("gtol", [None, 1e-8])
def test_randomised_variant_leaves_an_exact_saddle(ehess, gtol):
    problem = rayleigh(np.diag(np.arange(1.0, 41)), **ehess)
    for k in 1, 20, 39:
        saddle = np.eye(40)[k]
        assert rtr.solve(problem, saddle, gtol=1e-8).fun == k + 1
        for seed in range(5):
            rng = np.random.default_rng(seed)
            result = rtr.solve(problem, saddle, gtol=gtol, randomize=True, rng=rng, history=True)
            assert result.success and result.fun == pytest.approx(1)
            assert len(result.history) == result.nit + 1 < 30
    assert rtr.solve(problem, np.eye(40)[1], randomize=True, max_iter=0).status == Status.MAX_ITER


def test_randomised_variant_leaves_an_invariant_subspace():
    x0 = unit([0, 1, 1, 1])
    assert rtr.solve(rayleigh(D), x0, gtol=1e-8).fun == pytest.approx(2)
    assert rtr.solve(rayleigh(D), x0, gtol=1e-8, randomize=True).fun == pytest.approx(1)


@njit
def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_a_rejection_costs_no_hessian_products():
    import scipy.optimize as so

    problem = rgeo.Problem(euclidean.manifold(10), rosenbrock, so.rosen_der, so.rosen_hess_prod)
    result = rtr.solve(problem, np.tile([-1.2, 1.0], 5), history=True, radius=10.0)
    assert result.success and result.grad_norm < 1e-9
    history = result.history
    after_rejection = np.flatnonzero(history["step"][1:-1] == 0) + 1
    free = np.diff(history["nhev"])[after_rejection] == 0
    assert len(free) >= 3 and free.mean() > 0.6
    assert np.all(np.diff(history["fun"]) <= 1e-12)


def test_radius_options_bound_the_steps():
    problem, x0, _ = brockett_problem(20, 3)
    steps = rtr.solve(problem, x0, radius=0.01, max_radius=0.1, history=True).history["step"]
    np.testing.assert_allclose(steps[1:6], [0.01, 0.02, 0.04, 0.08, 0.1])
    assert steps.max() <= 0.1 * (1 + 1e-12)
    short = rtr.solve(problem, x0, max_inner=2, max_iter=10)
    assert short.nhev <= 20


@pytest.mark.parametrize(
    "option",
    [
        {"gtol": -1.0},
        {"gtol": np.nan},
        {"max_iter": -1},
        {"max_time": -1.0},
        {"radius": 0.0},
        {"max_radius": -1.0},
        {"kappa": 1.0},
        {"theta": -1.0},
        {"max_inner": 0},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        rtr.solve(rayleigh(D), np.full(4, 0.5), **option)


def test_manifolds_of_dimension_zero():
    problem, x0, _ = brockett_problem(3, 3, manifold=grassmann.manifold(3, 3))
    result = rtr.solve(problem, x0, randomize=True)
    assert result.success and result.nit == 0


def test_nan_from_the_hessian_is_reported():
    result = rtr.solve(rayleigh(D, ehess=lambda x, u, a: u * np.nan), np.full(4, 0.5))
    assert result.status == Status.NOT_FINITE and result.fun == 2.5


def test_memory_is_a_fixed_number_of_points():
    small, large = (peak_points(rtr.solve, n, max_iter=4) for n in (10**5, 10**6))
    assert 5 < large < 32 and small == pytest.approx(large, abs=0.1)


def test_work_arrays_are_as_the_manual_counts_them():
    plain, verified = (peak_points(rtr.solve, 10**5, gtol=gtol, max_iter=4) for gtol in (0.0, None))
    assert round(plain) == 21 and 10 <= round(verified - plain) <= 13


@pytest.mark.parametrize("shape", [(300, 30), (200, 100)])
@pytest.mark.parametrize("module", [stiefel, grassmann])
def test_wide_frames_allocate_nothing_in_the_loop(module, shape):
    problem, x0 = problem_on(module.manifold(*shape))
    early, late = (allocations(lambda n=n: rtr.solve(problem, x0, 0, n)) for n in (9, 13))
    assert rtr.solve(problem, x0, 0, 13).nhev > rtr.solve(problem, x0, 0, 9).nhev + 5
    assert early == late and late[1] == 0


def test_an_exception_frees_the_work_arrays():
    def fail(x, u, d):
        raise ZeroDivisionError

    problem, x0 = problem_on(sphere.manifold(10**4), ehess=fail)

    def call():
        with pytest.raises(ZeroDivisionError):
            rtr.solve(problem, x0)

    made, left = allocations(call)
    assert made > 15 and left == 0
