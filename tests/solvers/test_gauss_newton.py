"""Gauss-Newton and Levenberg-Marquardt: answers, rates, and inputs that break other libraries."""

import time

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from support.problems import METHODS as MINIMIZERS
from support.problems import order_of, unit

import rgeo
from rgeo import Status, euclidean, least_squares, sphere
from rgeo._api.minimize import METHODS
from rgeo._api.preparation import solver

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

ROOT_D = np.sqrt(np.diag([1.0, 2, 3, 4]))
HALVES, E1 = np.full(4, 0.5), np.eye(4)[0]
TIMES = np.linspace(0, 4, 40)


def derivatives(form, jac):
    """The keywords that give a dense Jacobian in another form."""
    return {
        "dense": {"jac": jac},
        "differences": {},
        "sparse": {"jac": lambda x: scipy.sparse.csr_array(jac(x)), "linear_solver": "lsqr"},
        "cholesky": {"jac": lambda x: scipy.sparse.csr_array(jac(x)), "linear_solver": "cholesky"},
        "cg": {"jac": lambda x: scipy.sparse.csr_array(jac(x)), "linear_solver": "cg"},
        "products": {
            "jvp": lambda x, u: jac(x) @ u,
            "vjp": lambda x, v: v @ jac(x),
            "linear_solver": "lsqr",
        },
    }[form]


@pytest.fixture(params=["lm", "gn"])
def method(request):
    return request.param


@pytest.fixture(params=["dense", "differences", "sparse", "cholesky", "cg", "products"])
def form(request):
    return request.param


@pytest.fixture
def fit(method, form):
    def run(residual, jac, x0, manifold=None, **options):
        given = derivatives(form, lambda x: np.atleast_2d(np.asarray(jac(x), float)))
        return least_squares(residual, x0, manifold, method=method, **given, **options)

    return run


def linear(a, b=0.0):
    return (lambda x: a @ x - b), (lambda x: a)


def decay(y):
    def residual(b):
        return b[0] * np.exp(-b[1] * TIMES) + b[2] - y

    def jac(b):
        e = np.exp(-b[1] * TIMES)
        return np.column_stack([e, -b[0] * TIMES * e, np.ones_like(e)])

    return residual, jac


def noisy_decay(rng):
    return 3 * np.exp(-1.5 * TIMES) + 0.5 + 0.05 * rng.standard_normal(len(TIMES))


def tight_scipy(residual, jac, x0, **options):
    return scipy.optimize.least_squares(
        residual, x0, jac, ftol=1e-15, xtol=1e-15, gtol=1e-15, **options
    )


def rosenbrock():
    return (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]]), (lambda x: [[-20 * x[0], 10], [-1, 0]])


def test_linear_residual_has_no_step_rejected(fit):
    for x0 in [0, 0], [100, -50]:
        result = fit(*linear(np.diag([1.0, 10]), [1, 20]), x0, history=True)
        assert result.success and result.nit <= 6
        assert np.all(result.history["step"][1:] > 0)
        np.testing.assert_allclose(result.x, [1, 2], rtol=1e-14)


def test_start_at_the_solution(fit):
    result = fit(*linear(ROOT_D), E1, sphere.manifold(4))
    assert (result.success, result.nit, result.fun) == (True, 0, 0.5)
    assert fit(*rosenbrock(), [1, 1]).nit == 0


def test_constant_cost(fit):
    x0 = unit([1, 2, 3, 4])
    for a in np.zeros((4, 4)), np.eye(4):
        result = fit(*linear(a), x0, sphere.manifold(4))
        assert result.success
        np.testing.assert_allclose(result.x, x0, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-60, 1e-8, 1.0, 1e8, 1e60])
def test_scale_of_the_residual_does_not_matter(fit, scale):
    result = fit(*linear(scale * ROOT_D), HALVES, sphere.manifold(4))
    assert result.success
    np.testing.assert_allclose(abs(result.x), E1, atol=1e-7)
    residual, jac = rosenbrock()
    result = fit(
        lambda x: np.multiply(scale, residual(x)), lambda x: np.multiply(scale, jac(x)), [-1.2, 1]
    )
    assert result.success and result.nit < 100
    np.testing.assert_allclose(result.x, 1, rtol=1e-12)


def test_units_of_the_variables_do_not_matter(fit, rng):
    residual, jac = decay(noisy_decay(rng))
    units, best = np.array([1e-7, 1e6, 1.0]), tight_scipy(residual, jac, [1, 1, 1]).x
    result = fit(lambda x: residual(x / units), lambda x: jac(x / units) / units, units)
    assert result.success and result.nit < 40
    np.testing.assert_allclose(result.x / units, best, rtol=1e-7)


def test_a_residual_is_not_hidden_by_a_larger_one(method):
    def residual(x):
        return [1e3, 1e8 * (x[0] - 1), 1e-3 * (x[1] ** 2 - 2)]

    def jac(x):
        return [[0, 0], [1e8, 0], [0, 2e-3 * x[1]]]

    result = least_squares(residual, [3, 3], jac=jac, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, [1, np.sqrt(2)], rtol=1e-7)


def test_zero_tolerance_ends_when_nothing_is_gained(fit):
    a = np.diag(np.sqrt(np.arange(1.0, 21)))
    result = fit(*linear(a), unit(np.ones(20)), sphere.manifold(20), gtol=0, max_iter=500)
    assert result.nit < 500
    assert result.status == (Status.CONVERGED if result.grad_norm == 0 else Status.STALLED)
    assert result.fun == pytest.approx(0.5, abs=1e-14)
    assert abs(np.linalg.norm(result.x) - 1) < 5e-16


def test_gtol_is_a_bound_on_the_true_gradient(fit, rng):
    residual, jac = decay(noisy_decay(rng))
    loose, tight = (fit(residual, jac, [1, 1, 1], gtol=gtol) for gtol in (1e-2, 1e-9))
    assert loose.success and tight.success and loose.nit < tight.nit
    assert np.linalg.norm(residual(tight.x) @ jac(tight.x)) <= 1.1e-9
    assert tight.fun == pytest.approx(np.sum(residual(tight.x) ** 2) / 2, rel=1e-14)


@pytest.mark.parametrize("form", ["dense", "sparse", "products"])
@pytest.mark.parametrize("units", [1.0, np.array([1e4, 1e-4, 1])], ids=["even", "uneven"])
def test_flipped_jacobian_fails_promptly(fit, units, rng):
    residual, jac = decay(noisy_decay(rng))
    result = fit(
        lambda x: residual(x / units), lambda x: -jac(x / units) / units, units * np.ones(3)
    )
    assert result.status == Status.BAD_GRADIENT and not result.success
    assert result.nfev < 200


@pytest.mark.parametrize("x0", [10.0, 1e4, 1e-4])
def test_nan_trial_shortens_the_step(fit, x0):
    result = fit(np.log, lambda x: 1 / x, [x0])
    assert result.success and result.x[0] == pytest.approx(1, abs=1e-14)


def test_huge_first_gradient_does_not_pass_for_convergence(fit):
    result = fit(np.sinh, np.cosh, [60.0])
    assert result.success and abs(result.x[0]) < 1e-12


@pytest.mark.parametrize("target", [1e3, -1e9, 1e12])
@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_slope_that_stays_constant(fit, form, target, loss):
    for start, end in (0.0, target), (target, 0.0):
        result = fit(*linear(np.eye(1), end), [start], loss=loss)
        assert result.success and result.x[0] == pytest.approx(end, rel=1e-12, abs=1e-8)
        assert result.nit < (100 if form in ("cholesky", "cg") else 50)


@pytest.mark.parametrize("size", [1e-14, 1e-100])
def test_start_that_is_nearly_zero(fit, size):
    result = fit(*linear(np.diag([1.0, 10]), [1, 20]), [size, size])
    assert result.success and result.nit <= 6
    np.testing.assert_allclose(result.x, [1, 2], rtol=1e-14)


def test_one_wrong_column_is_blamed_but_coarse_rounding_is_not(method):
    wrong = least_squares(lambda x: x - 1, [0, 0], jac=lambda x: np.diag([1, -1]), method=method)
    assert wrong.status == Status.BAD_GRADIENT
    coarse = least_squares(
        lambda x: x.astype(np.float32) ** 2 - 2, [1, 3], jac=lambda x: np.diag(2 * x), method=method
    )
    assert coarse.status != Status.BAD_GRADIENT
    np.testing.assert_allclose(coarse.x, np.sqrt(2), rtol=2e-7)


def test_no_success_without_a_stationary_point(fit):
    edge = fit(lambda x: np.sqrt(x) + 1, lambda x: 0.5 / np.sqrt(x), [2.0])
    assert not edge.success and 0 <= edge.x[0] < 1e-3


def test_a_kink_is_no_success(method):
    result = least_squares(
        lambda x: abs(x - 0.3) + 1, [2.0], jac=lambda x: np.copysign(1, x - 0.3), method=method
    )
    assert result.status == Status.STALLED and result.x[0] == pytest.approx(0.3, abs=1e-3)


@pytest.mark.parametrize("form", ["dense", "sparse", "products"])
def test_counts_are_true_and_no_jacobian_is_repeated(method, form):
    (residual, jac), values, slopes = rosenbrock(), [], []
    given = derivatives(form, lambda x: (slopes.append(x.tobytes()), np.array(jac(x)))[1])
    result = least_squares(
        lambda x: (values.append(1), residual(x))[1], [-1.2, 1], method=method, **given
    )
    assert result.success and result.nfev == len(values)
    assert result.ngev + result.nhev == len(slopes)
    assert result.ngev == len(set(slopes))


def test_convergence_is_quadratic_at_zero_residual(fit, rng):
    a, best = rng.standard_normal((12, 5)), unit(np.ones(5))
    result = fit(
        lambda x: np.sinh(a @ x) - np.sinh(a @ best),
        lambda x: np.cosh(a @ x)[:, None] * a,
        unit([1, 2, 1, 0.3, 1]),
        sphere.manifold(5),
        history=True,
    )
    assert result.success and result.nit <= 8
    assert order_of(np.sqrt(result.history["fun"]), 1e-14) > 1.7


def test_gauss_newton_steps_are_those_of_the_pseudo_inverse(rng):
    residual, jac = decay(noisy_decay(rng))
    x, seen = np.array([2.5, 1.2, 0.4]), []
    least_squares(residual, x, jac=jac, method="gn", max_iter=3, callback=seen.append)
    assert len(seen) == 3
    for state in seen:
        x = x - np.linalg.pinv(jac(x)) @ residual(x)
        np.testing.assert_allclose(state.x, x, rtol=1e-13)


@pytest.mark.parametrize(("m", "n", "rank"), [(9, 5, 3), (3, 8, 3), (4, 8, 2), (70, 40, 39)])
def test_deficient_rank(fit, form, m, n, rank, rng):
    a = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    a /= np.linalg.norm(a, axis=0)  # so that the shortest step is the same in scaled variables
    counts = []
    for b in rng.standard_normal((5, m)):
        shortest = np.linalg.pinv(a, 1e-10) @ b  # the default cut-off is within rounding of zero
        result = fit(*linear(a, b), np.zeros(n), history=True)
        assert result.success and result.history["fun"][:25].min() <= result.fun + 1e-12
        np.testing.assert_allclose(a @ result.x, a @ shortest, atol=1e-7)
        assert np.linalg.norm(result.x) < 2 * np.linalg.norm(shortest)
        exact = least_squares(linear(a, b)[0], np.zeros(n), jac=lambda x: a, method="gn")
        np.testing.assert_allclose(exact.x, shortest, atol=1e-11)
        counts.append(result.nit)
    # With differences, the processor's rounding decides how long a run lingers at its minimum.
    assert (np.median if form == "differences" else max)(counts) < 25


def test_lsqr_does_not_follow_rounding_into_the_null_space(rng):
    for _ in range(600):
        a, b = rng.standard_normal((4, 2)) @ rng.standard_normal((2, 8)), rng.standard_normal(4)
        a /= np.linalg.norm(a, axis=0)
        residual, jac = linear(a, b)
        result = least_squares(residual, np.zeros(8), method="gn", **derivatives("products", jac))
        assert np.linalg.norm(result.x) < 2 * np.linalg.norm(np.linalg.pinv(a, 1e-10) @ b)


def test_accuracy_beyond_that_of_the_normal_equations(method):
    a = np.vander(np.linspace(0, 1, 50), 13)  # its condition number is 7e8
    result = least_squares(lambda x: a @ x - a.sum(1), np.zeros(13), jac=lambda x: a, method=method)
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-6)


def test_jacobian_that_is_singular_at_the_solution(fit):
    zero = fit(lambda x: x**2, lambda x: 2 * x, [1.0])
    assert zero.success and abs(zero.x[0]) < 1e-8 and zero.nit < 120
    level = fit(lambda x: (x - 2) ** 2 + 1, lambda x: 2 * (x - 2), [5.0])
    assert level.success and level.x[0] == pytest.approx(2, abs=1e-6)


def test_local_minimum_of_a_square_system(fit):
    """Freudenstein and Roth's function."""

    def residual(x):
        a, b = x
        return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]

    def jac(x):
        return [[1, (10 - 3 * x[1]) * x[1] - 2], [1, (3 * x[1] + 2) * x[1] - 14]]

    result = fit(residual, jac, [0.5, -2])
    assert result.success and min(abs(2 * result.fun - 48.98425368), result.fun) < 1e-7


def test_large_residual(fit):
    """Brown and Dennis's function, on which whole Gauss-Newton steps diverge."""
    t = np.arange(1, 21) / 5

    def parts(x):
        return x[0] + t * x[1] - np.exp(t), x[2] + x[3] * np.sin(t) - np.cos(t)

    def jac(x):
        a, b = parts(x)
        return 2 * np.column_stack([a, a * t, b, b * np.sin(t)])

    result = fit(lambda x: np.sum(np.square(parts(x)), 0), jac, [25, 5, -5, -1])
    assert result.success and 2 * result.fun == pytest.approx(85822.2016, abs=1e-4)


@pytest.mark.parametrize("loss", ["huber", "cauchy", "soft_l1", "arctan"])
@pytest.mark.parametrize("f_scale", [0.01, 0.1, 1.0])
def test_robust_losses_agree_with_scipy(fit, loss, f_scale, rng):
    y = noisy_decay(rng)
    y[5::7] += 5
    residual, jac = decay(y)
    result = fit(residual, jac, [2, 1, 1], loss=loss, f_scale=f_scale)
    peer = tight_scipy(residual, jac, result.x * 1.001, loss=loss, f_scale=f_scale)
    assert result.success and result.nit < 60
    assert result.fun == pytest.approx(peer.cost, rel=1e-12)
    np.testing.assert_allclose(result.x, peer.x, rtol=1e-6)


def test_differences_cope_with_awkward_sizes():
    t = 1e6 + np.linspace(-3, 3, 30)

    def residual(b):  # a narrow peak far out, over a base that is nearly zero
        return b[0] + np.exp(-((t - b[1]) ** 2)) - np.exp(-((t - 1e6) ** 2)) - 0.25

    result = least_squares(residual, [1e-14, 1e6 + 0.5])
    assert result.success
    np.testing.assert_allclose(result.x, [0.25, 1e6], rtol=1e-9)
    from_edge = least_squares(lambda x: np.where(x >= 0, x - 1, np.nan), [0.0])
    assert from_edge.success and from_edge.x[0] == pytest.approx(1)


def test_ftol_ends_a_slow_run_early_and_close_to_the_minimum(fit):
    def residual(x):  # its large remainder makes Gauss-Newton gain a fixed part each time
        return [x[0] + 1, 0.8 * x[0] ** 2 + x[0] - 1]

    whole, early = (
        fit(residual, lambda x: [[1], [1.6 * x[0] + 1]], [1.0], ftol=ftol, history=True)
        for ftol in (None, 1e-6)
    )
    assert early.success and early.nit < 0.6 * whole.nit and 0 < early.fun - 1 < 1e-5
    assert early.history["fun"][-1] == early.fun


def test_ftol_is_not_met_by_damping_a_wrong_jacobian_or_an_edge(fit, form, rng):
    t = 1e5 + TIMES
    a, y = np.column_stack([t, np.ones_like(t)]), TIMES + rng.standard_normal(len(t))
    result = fit(*linear(a, y), np.zeros(2), ftol=1e-4)
    assert result.success and result.fun < 1.001 * 0.5 * np.linalg.lstsq(a, y)[1][0]
    walled = fit(lambda x: np.where(x > 1, np.nan, x - 3), lambda x: [[1]], [0.0], ftol=1e-4)
    assert not walled.success
    if form != "differences":
        assert not fit(lambda x: x - 3, lambda x: [[-1]], [0.0], ftol=1e-4).success


def test_history_callback_and_limits(fit):
    problem, seen = (*rosenbrock(), [-1.2, 1]), []
    result = fit(*problem, history=True, callback=seen.append)
    history = result.history
    assert len(history) == result.nit + 1 == len(seen) + 1
    assert history["fun"][0] == pytest.approx(12.1) and history["fun"][-1] == result.fun
    assert [state.fun for state in seen] == list(history["fun"][1:])
    asked, cut = fit(*problem, callback=lambda state: state.nit == 2), fit(*problem, max_iter=2)
    assert (asked.status, asked.nit) == (Status.CALLBACK, 2)
    assert (cut.status, cut.fun) == (Status.MAX_ITER, asked.fun)
    late = fit(*problem, max_time=0.01, callback=lambda _: time.sleep(0.02))
    assert late.status == Status.MAX_TIME


@pytest.mark.parametrize("name", MINIMIZERS)
def test_other_solvers_take_a_residual(name, rng):
    residual, jac = decay(noisy_decay(rng))
    solve, fixed = solver(name, METHODS)
    problem = rgeo.Problem(euclidean.manifold(3), residual=residual, jac=jac)
    result = solve(problem, np.ones(3), gtol=1e-8, **fixed)
    assert result.success
    np.testing.assert_allclose(result.x, tight_scipy(residual, jac, np.ones(3)).x, rtol=1e-6)
