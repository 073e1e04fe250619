"""Success means solved, in any units and from any origin."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

import rgeo
from benchmarks.awkward import constrained, costs, fits, kinks, lassos, outcomes
from rgeo import Status, euclidean, least_squares

each_method = pytest.mark.parametrize("method", costs.METHODS)


def minimize(cost, x0, egrad=None, **options):
    return rgeo.minimize(cost, x0, euclidean.manifold(len(x0)), egrad=egrad, **options)


def ours(family):
    return [label for label in family.SOLVERS if label.startswith("rgeo")]


@pytest.mark.parametrize("label", ours(costs))
def test_seeded_costs(label):
    is_default = "rtr" in label
    seeds = range((3 if is_default else 1) * len(costs.KINDS))
    found = outcomes(costs, label, seeds)
    assert found["false"] == []
    assert len(found["solved"]) >= (0.95 if is_default else 0.75) * len(seeds)


@pytest.mark.parametrize("label", ours(fits))
def test_seeded_fits(label):
    found = outcomes(fits, label, range(60))
    assert found["false"] == [] and len(found["solved"]) >= 0.95 * 60


@pytest.mark.parametrize(
    ("family", "label", "count"),
    [
        (constrained, "rgeo alm, gradient", 12),
        (constrained, "rgeo alm, values alone", 3),
        (lassos, "rgeo proximal, gradient", 40),
        (lassos, "rgeo proximal, values alone", 3),
        (kinks, "rgeo nelder-mead", 20),
        (kinks, "rgeo cma", 20),
    ],
)
def test_seeded_problems_of_the_other_solvers(family, label, count):
    found = outcomes(family, label, range(count))
    assert found["false"] == [] and len(found["solved"]) >= 0.9 * count


def test_multipliers_that_do_not_balance_the_slope_are_no_success():
    """In these the variables' units are misjudged, and the penalty is far too stiff."""
    assert outcomes(constrained, "rgeo alm, gradient", [961, 1801])["false"] == []


@pytest.mark.parametrize("family", [costs, fits, constrained, kinks])
def test_no_seeded_problem_starts_solved(family):
    assert all(case.error(case.x0) > 1e-2 for case in map(family.draw, range(20)))


@each_method
@pytest.mark.parametrize("n", [2, 50, 400])
@pytest.mark.parametrize("preconditioner", [None, lambda x, u: u], ids=["none", "blind"])
def test_one_soft_variable(method, n, preconditioner):
    unit, weights = np.r_[1e9, np.ones(n - 1)], np.linspace(1, 3, n)
    result = minimize(
        lambda x: weights @ (x / unit - 1) ** 2,
        2 * unit,
        lambda x: 2 * weights * (x / unit - 1) / unit,
        method=method,
        preconditioner=preconditioner,
    )
    # With a preconditioner given, a trust region has to double its way to 1e9.
    assert result.success and result.ngev < (1200 if preconditioner and method == "rtr" else 400)
    np.testing.assert_allclose(result.x, unit, rtol=1e-9)


def test_a_long_chain_in_random_units(rng):
    n = 500
    unit, answer = 10 ** rng.uniform(-9, 9, n), rng.standard_normal(n)
    chain = sp.diags_array([-1, 2.3, -1], offsets=(-1, 0, 1), shape=(n, n), format="csr")
    result = minimize(
        lambda x: np.sum((chain @ (x / unit - answer)) ** 2),
        np.zeros(n),
        lambda x: 2 * chain @ (chain @ (x / unit - answer)) / unit,
    )
    assert result.success and result.ngev < 1500
    np.testing.assert_allclose(result.x / unit, answer, atol=1e-7)


@each_method
@pytest.mark.parametrize("x0", [1e-11, 1e-30, 0.0])
def test_differences_grow_until_they_see_a_slope(method, x0):
    result = minimize(lambda x: (x[0] - 3) ** 2, [x0], method=method)
    assert result.success and result.x[0] == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize("gtol", [None, 1e-8])
def test_a_huge_coordinate_leaves_the_hessian_of_the_others(gtol):
    result = minimize(
        lambda x: scipy.optimize.rosen(x[:2]) + (x[2] - 1e8) ** 2,
        [-1.2, 1, 1e8 + 1],
        lambda x: np.r_[scipy.optimize.rosen_der(x[:2]), 2 * (x[2] - 1e8)],
        gtol=gtol,
        method="rtr",
    )
    assert result.success and result.nit < 40
    np.testing.assert_allclose(result.x, [1, 1, 1e8], rtol=1e-7)


@each_method
def test_a_large_offset_costs_no_digits_with_the_gradient(method):
    result = minimize(
        lambda x: 1e12 + np.cosh(x[0] - 3), [0], lambda x: np.sinh(x - 3), method=method
    )
    assert result.success and result.x[0] == pytest.approx(3, abs=1e-8)


def uncentred_regression(rng, n, offset):
    """Its cost, gradient, Hessian and least cost. Any further variables are in a plain bowl."""
    centred, y = np.c_[np.ones(400), rng.standard_normal((400, n - 1))], rng.standard_normal(400)
    a, (least,) = centred + np.r_[0, np.full(n - 1, offset)], np.linalg.lstsq(centred, y)[1]
    return (
        lambda x: np.sum((a @ x[:n] - y) ** 2) + x[n:] @ x[n:],
        lambda x: 2 * np.r_[(a @ x[:n] - y) @ a, x[n:]],
        lambda x, u: 2 * np.r_[(a @ u[:n]) @ a, u[n:]],
        least,
    )


@pytest.mark.parametrize(("n", "offset"), [(200, 1e6), (201, 1e3), (201, 1e6), (220, 1e7)])
@pytest.mark.parametrize("has_hessian", [False, True])
def test_a_valley_across_the_axes_is_followed_in_many_dimensions(n, offset, has_hessian, rng):
    cost, egrad, ehess, least = uncentred_regression(rng, n, offset)
    result = minimize(cost, rng.standard_normal(n), egrad, ehess=ehess if has_hessian else None)
    assert result.fun == pytest.approx(least, rel=1e-7)
    assert result.success and "differences" not in result.message


@pytest.mark.parametrize("offset", [1e3, 1e4, 1e5, 1e6, 1e7])
def test_a_valley_in_too_many_dimensions_to_follow_is_no_success(offset, rng):
    cost, egrad, _, least = uncentred_regression(rng, 100, offset)
    result = minimize(cost, np.zeros(2200), egrad)
    assert not result.success or result.fun == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("n", [80, 500])
def test_a_singular_minimum_is_not_taken_for_such_a_valley(n, rng):
    """Factors of too high a rank, along which the cost is quartic."""
    u = rng.standard_normal((n, 2))
    a = u @ u.T
    result = rgeo.minimize(
        lambda x: np.sum((x @ x.T - a) ** 2),
        rng.standard_normal((n, 5)),
        rgeo.euclidean.manifold((n, 5)),
        egrad=lambda x: 4 * (x @ x.T - a) @ x,
    )
    assert result.success and result.fun < 1e-15 * np.sum(a**2) and result.ngev < 1000


def test_a_far_start_costs_no_digits_in_a_valley(rng):
    for _ in range(4):
        cost, egrad, _, least = uncentred_regression(rng, 20, 1e7)
        result = minimize(cost, 1e4 * rng.standard_normal(20), egrad)
        assert result.success and result.fun == pytest.approx(least, rel=1e-9)


def test_gtol_bounds_the_gradient_and_nothing_else():
    result = minimize(
        lambda x: (x[0] / 1e9 - 1) ** 2, [2e9], lambda x: 2 * (x / 1e9 - 1) / 1e9, gtol=1e-6
    )
    assert (result.status, result.nit) == (Status.CONVERGED, 0)


@pytest.mark.parametrize("form", [None, np.asarray, sp.csr_array])
@pytest.mark.parametrize("linear_solver", ["qr", "lsqr"])
@pytest.mark.parametrize(("origin", "count"), [(2e8, 5), (1.7e9, 30), (1.7e12, 1000)])
def test_a_line_through_timestamps(origin, count, linear_solver, form):
    y = np.arange(float(count))
    columns = np.c_[np.ones(count), origin + y]
    jac = form and (lambda p: form(columns))
    result = least_squares(lambda p: columns @ p - y, [0, 0], jac=jac, linear_solver=linear_solver)
    assert result.success and result.x[1] == pytest.approx(1, rel=1e-5)


def test_a_narrow_peak_at_a_timestamp():
    t = 1.7e9 + np.arange(-50.0, 50)

    def peak(p):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    result = least_squares(lambda p: peak(p) - peak([3600, 1.7e9, 10]), [3000, 1.7e9 + 4, 12])
    assert result.success
    np.testing.assert_allclose(result.x, [3600, 1.7e9, 10], rtol=0, atol=1e-4)


def test_a_model_in_float32_is_solved_to_its_precision(rng):
    t = np.linspace(0, 3, 30, dtype=np.float32)
    y = 2.5 * np.exp(-1.3 * t) + 0.02 * rng.standard_normal(30, np.float32)
    best = scipy.optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [1.0, 1]).x

    def residual(p):
        return np.float32(p[0]) * np.exp(-np.float32(p[1]) * t) - y

    results = [least_squares(residual, [1, 1], method=method) for method in ("lm", "gn")]
    for method in costs.METHODS:
        results.append(minimize(lambda p: np.sum(residual(p) ** 2), [1, 1], method=method))
    for result in results:
        assert result.success
        np.testing.assert_allclose(result.x, best, rtol=1e-4)


def test_a_stall_points_to_the_checks():
    result = minimize(lambda x: abs(x[0] - 0.3), [2], lambda x: np.copysign(1, x - 0.3))
    assert result.status == Status.STALLED and "check_gradient" in result.message
