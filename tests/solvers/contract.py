"""What every solver must do, on inputs that have broken other libraries."""

import inspect
import time

import numpy as np
import pytest
from numba import njit
from support.problems import (
    brockett,
    brockett_data,
    brockett_egrad,
    brockett_ehess,
    minimize_rayleigh,
    unit,
)
from support.suites import suite

import rgeo
from rgeo import Status, euclidean, grassmann, orthogonal, sphere, stiefel
from solvers.memory import allocations, problem_on

D = np.diag([1.0, 2, 3, 4])
HALVES = np.full(4, 0.5)
E1 = np.eye(4)[0]
LINE = euclidean.manifold(1)


def contract(solver, methods, *variants):
    """The tests below as a class, for a solver's module, its methods' names and further options."""
    every = [*({"method": method} for method in methods), *variants]
    choices = {
        "options": [pytest.param(v, id="-".join(map(str, v.values()))) for v in every],
        "method": methods,
        "curved": [method for method in methods if method != "descent"],  # these model curvature
        "solver": [pytest.param(solver, id=solver.__name__)],
    }

    def choose(test):
        (name,) = choices.keys() & inspect.signature(test).parameters
        return name, choices[name]

    return suite(globals(), choose)


def on_line(cost, slope, x0, options, **more):
    def egrad(x):
        return slope(x[0]) * np.ones(1)

    with np.errstate(all="ignore"):
        return rgeo.minimize(lambda x: cost(x[0]), [x0], LINE, egrad=egrad, **options, **more)


def test_start_at_the_minimum(options):
    result = minimize_rayleigh(D, E1, **options)
    assert (result.success, result.nit, result.fun, result.grad_norm) == (True, 0, 1, 0)
    np.testing.assert_array_equal(result.x, E1)


def test_start_at_a_saddle_or_a_maximum(method):
    for k in 2, 3:
        result = minimize_rayleigh(D, np.eye(4)[k], method=method)
        assert result.success and result.fun == pytest.approx(1, abs=1e-14)
        result = minimize_rayleigh(D, np.eye(4)[k], method=method, gtol=1e-8)
        assert (result.success, result.nit, result.fun) == (True, 0, k + 1)


@pytest.mark.parametrize("a", [np.zeros((4, 4)), 3 * np.eye(4)], ids=["zero", "constant"])
def test_constant_cost(options, a):
    x0 = unit([1, 2, 3, 4])
    result = minimize_rayleigh(a, x0, **options)
    assert result.success and result.nit == 0
    np.testing.assert_array_equal(result.x, x0)


def test_default_rule_ignores_the_scale(options):
    plain = minimize_rayleigh(D, HALVES, **options)
    for scale in 1e-100, 1e-8, 1.0, 1e8, 1e100:
        result = minimize_rayleigh(scale * D, HALVES, **options)
        assert result.success, scale
        np.testing.assert_allclose(abs(result.x), E1, atol=1e-10)
    exact = minimize_rayleigh(2.0**-60 * D, HALVES, **options)
    assert (exact.nit, exact.nfev) == (plain.nit, plain.nfev)


@pytest.mark.parametrize("shift", [-1.0, 1e5])
def test_a_shift_of_the_cost_does_not_matter(options, shift, rng):
    # With -1 the least cost is zero, and far smaller than its rounding.
    q = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    result = minimize_rayleigh(q @ (D + shift * np.eye(4)) @ q.T, q @ HALVES, **options)
    assert result.success
    np.testing.assert_allclose(abs(q.T @ result.x), E1, atol=1e-9)


def test_restart_from_the_answer(options):
    a, w, x0, _ = brockett_data(8, 2)
    settings = {"egrad": brockett_egrad, "ehess": brockett_ehess, "args": (a, w)} | options
    first = rgeo.minimize(brockett, x0, stiefel.manifold(8, 2), **settings)
    second = rgeo.minimize(brockett, first.x, stiefel.manifold(8, 2), **settings)
    assert first.success and second.success
    np.testing.assert_allclose(second.x, first.x, atol=1e-8)


def test_zero_tolerance_ends_when_nothing_is_gained(options):
    limit = 5000 if options["method"] == "descent" else 500
    result = minimize_rayleigh(
        np.diag(np.arange(1.0, 101)), unit(np.ones(100)), gtol=0, max_iter=limit, **options
    )
    assert result.nit < limit
    assert result.status == (Status.CONVERGED if result.grad_norm == 0 else Status.STALLED)
    assert result.fun == pytest.approx(1, abs=1e-14)
    assert abs(np.linalg.norm(result.x) - 1) < 5e-16


@njit
def flipped(x, a):
    return -2 * (a @ x)


def test_flipped_gradient_fails_promptly(options):
    result = minimize_rayleigh(D, HALVES, egrad=flipped, **options)
    assert result.status == Status.BAD_GRADIENT and not result.success
    assert result.nfev < 800 and "check_gradient" in result.message


@pytest.mark.parametrize("x0", [10.0, 1e4, 1e-4])
def test_nan_trial_shortens_the_step(options, x0):
    result = on_line(lambda x: x - np.log(x), lambda x: 1 - 1 / x, x0, options)
    assert result.success and result.x[0] == pytest.approx(1, abs=1e-8)


def test_huge_first_gradient_does_not_pass_for_convergence(options):
    result = on_line(np.cosh, np.sinh, 60.0, options)
    assert result.success and abs(result.x[0]) < 1e-8


@pytest.mark.parametrize("x0", [1e3, -1e9])
def test_slope_that_stays_constant(options, x0):
    result = on_line(
        lambda x: x * x / 2 if abs(x) < 1 else abs(x) - 0.5,
        lambda x: np.clip(x, -1, 1),
        x0,
        options,
    )
    assert result.success and abs(result.x[0]) < 1e-8
    assert result.nfev < (1000 if options.get("barzilai_borwein") else 400)


def test_no_success_without_a_stationary_point(options):
    assert not on_line(lambda x: x, lambda x: 1.0, 0.0, options, max_iter=2000).success
    assert not on_line(lambda x: -x * x, lambda x: -2 * x, 1.0, options, max_iter=2000).success
    kink = on_line(lambda x: abs(x - 0.3), lambda x: np.copysign(1, x - 0.3), 2.0, options)
    assert kink.status == Status.STALLED and kink.x[0] == pytest.approx(0.3, abs=1e-3)


def test_counts_are_true_and_no_gradient_is_repeated(options):
    costs, gradients, products = [], [], []
    settings = {
        "egrad": lambda x: (gradients.append(x.tobytes()), 2 * D @ x)[1],
        "ehess": lambda x, u: (products.append(1), 2 * D @ u)[1],
    }
    result = rgeo.minimize(
        lambda x: (costs.append(1), x @ D @ x)[1], HALVES, sphere.manifold(4), **settings | options
    )
    assert result.success and len(set(gradients)) == len(gradients)
    assert (result.nfev, result.ngev, result.nhev) == (len(costs), len(gradients), len(products))


def test_stays_in_the_component_of_the_start(options):
    target = np.diag([1.0, 1, -1])

    def nearest(x0, seed=0):
        settings = {"egrad": lambda x: 2 * (x - target), "rng": seed} | options
        return rgeo.minimize(
            lambda x: np.sum((x - target) ** 2),
            x0,
            orthogonal.manifold(3),
            **settings | {"rng": seed},
        )

    assert np.linalg.det(nearest(np.eye(3)).x) == pytest.approx(1)
    assert {round(nearest(None, seed).fun, 9) for seed in range(8)} == {0, 4}


def test_history_callback_and_limits(options):
    a, x0, seen = np.diag(np.arange(1.0, 31)), unit(np.ones(30)), []
    result = minimize_rayleigh(a, x0, history=True, callback=seen.append, **options)
    history = result.history
    assert len(history) == result.nit + 1 == len(seen) + 1
    assert {(state.status, state.success) for state in seen} == {(Status.RUNNING, False)}
    assert history["fun"][0] == pytest.approx(15.5) and history["fun"][-1] == result.fun
    assert [state.grad_norm for state in seen] == list(history["grad_norm"][1:])
    assert [state.fun for state in seen] == pytest.approx([s.x @ a @ s.x for s in seen])
    assert np.all(np.diff(history["time"]) >= 0) and np.all(np.diff(history["nfev"]) > 0)

    asked = minimize_rayleigh(a, x0, callback=lambda state: state.nit == 2, **options)
    assert (asked.status, asked.success, asked.nit) == (Status.CALLBACK, False, 2)
    cut = minimize_rayleigh(a, x0, max_iter=2, **options)
    assert (cut.status, cut.success, cut.fun) == (Status.MAX_ITER, False, asked.fun)
    late = minimize_rayleigh(a, x0, max_time=0.01, callback=lambda _: time.sleep(0.02), **options)
    assert late.status == Status.MAX_TIME and late.nit < result.nit


def test_gtol_is_a_bound_on_the_true_gradient(options):
    a, w, x0, least = brockett_data(12, 3)
    settings = {"egrad": brockett_egrad, "ehess": brockett_ehess, "args": (a, w)} | options
    result = rgeo.minimize(brockett, x0, stiefel.manifold(12, 3), gtol=1e-9, **settings)
    x, g = result.x, 2 * a @ result.x * w
    assert result.status == Status.CONVERGED and result.fun == pytest.approx(least, rel=1e-13)
    assert np.linalg.norm(g - x @ (x.T @ g + g.T @ x) / 2) == pytest.approx(
        result.grad_norm, abs=1e-13
    )
    assert result.grad_norm <= 1e-9


@njit
def jacobi(x, u, a):
    return u / np.diag(a)


def test_preconditioner_saves_work(options):
    a, x0 = np.diag(np.logspace(0, 4, 40)), unit(np.logspace(0, -4, 40))
    plain = minimize_rayleigh(a, x0, gtol=1e-7, **options)
    helped = minimize_rayleigh(a, x0, gtol=1e-7, preconditioner=jacobi, **options)
    assert helped.success and helped.fun == pytest.approx(1)
    if options.get("linear_solver") != "basis":
        assert helped.ngev + helped.nhev < 0.7 * (plain.ngev + plain.nhev)


def test_the_preconditioners_answer_is_projected(method):
    def solve(tilt):
        def preconditioner(x, u, a):
            return u / np.diag(a) + tilt * np.linalg.norm(u) * x

        return minimize_rayleigh(
            D, HALVES, method=method, preconditioner=preconditioner, max_iter=2
        )

    np.testing.assert_allclose(solve(50).x, solve(0).x, atol=1e-9)


class Trouble(Exception):
    pass


@njit
def troubled(x, a):
    if x[0] > 0.9:
        raise Trouble("near the end")
    return 2 * (a @ x)


@pytest.mark.parametrize("egrad", [troubled, troubled.py_func], ids=["jitted", "python"])
def test_exceptions_reach_the_caller(options, egrad):
    with pytest.raises(Trouble, match="near the end"):
        minimize_rayleigh(D, HALVES, egrad=egrad, **options)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("autodiff", [None, "differences"])
def test_without_a_gradient(method, scale, autodiff):
    a, w, x0, least = brockett_data(6, 2)
    given = {"args": (scale * a, w), "method": method, "autodiff": autodiff}
    result = rgeo.minimize(brockett, x0, stiefel.manifold(6, 2), **given)
    assert result.success and (result.ngev == 0) == (autodiff == "differences")
    assert result.fun == pytest.approx(scale * least, rel=1e-13)


def test_stiff_directions_do_not_hide_soft_ones(curved):
    result = minimize_rayleigh(np.diag([1, 2, 1e10, 3e10]), HALVES, method=curved)
    assert result.success
    np.testing.assert_allclose(abs(result.x), E1, atol=1e-6)


def test_degenerate_minimum_of_a_cost_that_is_an_array(method):
    result = rgeo.minimize(lambda x: x**4, [1.3], LINE, egrad=lambda x: 4 * x**3, method=method)
    assert result.success and abs(result.x[0]) < 1e-7


@pytest.mark.parametrize(
    "manifold",
    [sphere.manifold(500), stiefel.manifold(500, 12), grassmann.manifold(90, 5)],
    ids=str,
)
def test_iterations_allocate_nothing(solver, manifold):
    for more in {}, {"ehess": None}:
        problem, x0 = problem_on(manifold, **more)
        assert solver.solve(problem, x0, max_iter=11).nit == 11
        shorter = allocations(lambda: solver.solve(problem, x0, max_iter=9))  # noqa: B023
        longer = allocations(lambda: solver.solve(problem, x0, max_iter=12))  # noqa: B023
        assert shorter == longer and shorter[0] > 0 == shorter[1]
