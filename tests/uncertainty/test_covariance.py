"""Covariances, against NIST's, SciPy's and NumPy's."""

import math
import re

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from fit.graphs import Graph, planar_jac, slopes

from benchmarks import nist_models
from rgeo import (
    Problem,
    Terms,
    check_gradient,
    covariance,
    euclidean,
    least_squares,
    product,
    rotations,
    spd,
)


@pytest.mark.parametrize("name", ["Misra1a", "MGH10", "Thurber", "Lanczos1", "Lanczos3"])
def test_certified_standard_deviations(name, data):
    path = data / "nist" / f"{name}.dat"
    dataset, rows = (
        nist_models.read(path),
        re.findall(r"(?m)^\s*b\d+ =.* (\S+)\s*$", path.read_text()),
    )
    residual, jac = nist_models.functions(nist_models.MODELS[name])
    for given in {"jac": jac}, {}, {"autodiff": "differences"}:
        found = covariance(residual, dataset.certified, args=dataset.args, **given)
        np.testing.assert_allclose(found.diagonal() ** 0.5, np.array(rows, float), rtol=1e-3)


def test_agrees_with_curve_fit(rng):
    t = np.linspace(0, 3, 30)
    y = rng.normal(2 * np.exp(-0.7 * t), 0.05)
    for variance in None, 1:
        x, expected = scipy.optimize.curve_fit(
            lambda t, a, b: a * np.exp(-b * t), t, y, absolute_sigma=bool(variance)
        )
        found = covariance(lambda b: b[0] * np.exp(-b[1] * t) - y, x, variance=variance)
        np.testing.assert_allclose(found, expected, rtol=1e-4)


def test_every_form_of_jacobian_and_an_outlier(rng):
    a = np.vander(np.linspace(1, 3, 30), 2)
    y = rng.normal(a.sum(1), 0.01) + 1e4 * np.eye(30)[0]
    given, products = (lambda x: a @ x - y, [1, 1]), {"vjp": lambda x, v: v @ a}
    for form in {"jac": lambda x: a}, {"jac_sparsity": a}, products | {"jvp": lambda x, u: a @ u}:
        # The outlier gives no information, and still pulls as hard as one more residual.
        for loss, kept, share in ("linear", a, 1), ("huber", a[1:], 30 / 29):
            found = covariance(*given, variance=1, loss=loss, **form)
            np.testing.assert_allclose(found, share * np.linalg.inv(kept.T @ kept), rtol=1e-3)


@pytest.mark.parametrize("n", [20, 60], ids=["dense", "sparse"])
@pytest.mark.parametrize("jac", [None, planar_jac], ids=["differences", "given"])
def test_chosen_poses_of_a_graph(n, jac):
    graph = Graph(n)
    x, terms = graph.solve().x, graph.terms(jac=jac, weights=4)
    jacobian = 2 * slopes(lambda x: graph.residuals(x).ravel(), graph.numbers(x))[:, 3:]
    per_radian = rotations.to_coordinates(np.eye(2), np.array([[0.0, -1], [1, 0]]))[0]
    assert abs(per_radian) == pytest.approx(np.sqrt(2))
    units = np.tile([per_radian, 1, 1], n - 1)
    expected = np.pad(np.linalg.inv(jacobian.T @ jacobian) * np.outer(units, units), (3, 0))
    rows = (3 * np.array([[n - 1], [0], [7]]) + range(3)).ravel()
    given = {"variables": [[n - 1, 0], 7], "variance": 1}
    found = covariance(terms, x, graph.manifold, fixed=[[0]], **given)
    np.testing.assert_allclose(found, expected[np.ix_(rows, rows)], atol=1e-7 * expected.max())
    places = covariance(terms, x, graph.manifold, fixed=[[0]], variables=[(1, 7)])
    estimate = 8 * graph.solve().fun / (len(jacobian) - len(units))
    np.testing.assert_allclose(places, estimate * expected[22:24, 22:24], rtol=1e-5)
    with pytest.raises(ValueError, match=rf"does not determine x\[0\]\[{n - 1}\]"):
        covariance(terms, x, graph.manifold, **given)


@pytest.mark.parametrize("n", [5, 50], ids=["dense", "sparse"])
def test_coordinates_are_those_of_the_metric(n, rng):
    manifold, base = product.power(spd.manifold(2), n), spd.manifold(2)
    x = manifold.random_point(rng)
    terms = Terms(lambda item, target: item - target, [np.arange(n)], x)
    columns = np.array([product.from_coordinates(x[3], c, base).ravel() for c in np.eye(3)])
    found = covariance(terms, x, manifold, variables=[3], variance=2)
    np.testing.assert_allclose(found, 2 * np.linalg.inv(columns @ columns.T), rtol=1e-6)


@pytest.mark.parametrize("n", [10, 300], ids=["dense", "sparse"])
def test_what_a_free_gauge_leaves_determined(n, rng):
    """Levels are known only by their differences, but the drift in those is known."""
    i, j = np.r_[0:n, 0:n], np.r_[1:n, 0, 2:n, 0, 1]
    a = np.column_stack([np.eye(n)[j] - np.eye(n)[i], rng.random(2 * n)])
    given = (lambda x: a @ x - 1), np.zeros(n + 1)
    options = {"jac": lambda x: scipy.sparse.csr_array(a), "variance": 1}
    x = least_squares(*given).x
    found = covariance(given[0], x, variables=[n], **options)
    assert found == pytest.approx(np.linalg.pinv(a.T @ a, 1e-10)[n:, n:], rel=1e-8)
    with pytest.raises(ValueError, match=r"does not determine x\[2\]"):
        covariance(given[0], x, variables=[[n, 2]], **options)


def test_an_exact_fit_has_no_variance_to_estimate():
    with pytest.raises(ValueError, match="leave none to estimate the variance"):
        covariance(lambda x: x - 1, np.ones(2))


@pytest.mark.parametrize("form", ["dense", "sparsity", "terms"])
@pytest.mark.parametrize("near_zero", [0, 1e-300, 1e-100, -1e-15, 1e-11, 1e-7])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_differences_at_a_parameter_near_zero(form, near_zero, offset):
    """Large numbers cancel in the residual, and no parameter shows them."""
    t, x = np.arange(100.0), np.full(2, near_zero, float)

    def residual(p, t=t):
        return (p[0] + np.exp(p[1] * t / 100) + t + offset) - (1 + t + offset)

    options = (
        {"jac_sparsity": np.ones((100, 2))} if form == "sparsity" else {"autodiff": "differences"}
    )
    given = Terms(residual, [None], t) if form == "terms" else residual
    columns = np.vander(t / 100, 2, True)
    found = covariance(given, x, variance=1, **options)
    np.testing.assert_allclose(found, np.linalg.inv(columns.T @ columns), rtol=1e-4)


def test_a_parameter_in_a_tiny_unit_is_not_taken_across_zero():
    found = covariance(
        lambda p: [math.log(p[0] / 1e-15)], [1e-15], variance=1, autodiff="differences"
    )
    assert found[0, 0] == pytest.approx(1e-30, rel=1e-6, abs=0)


@pytest.mark.parametrize("autodiff", [None, "differences"])
def test_a_line_on_timestamps(autodiff, rng):
    t, y = 1.7e9 + np.arange(31.0), rng.normal(np.arange(31) / 60, 0.1)
    x = least_squares(lambda p: p[0] + p[1] * t - y, [0, 0]).x
    expected = np.polyfit(t - t.mean(), y, 1, cov=True)[1][0, 0]
    found = covariance(lambda p: p[0] + p[1] * t - y, x, autodiff=autodiff)
    assert found[1, 1] == pytest.approx(expected, rel=1e-5)


def test_a_model_in_single_precision(rng):
    t = np.linspace(0, 3, 30)
    y = rng.normal(2 * np.exp(-0.7 * t), 0.05)
    x, expected = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, y)

    def residual(b):
        return (b[0] * np.exp(-b[1] * t)).astype(np.float32) - y

    np.testing.assert_allclose(covariance(residual, x, autodiff="differences"), expected, rtol=1e-2)


def test_a_bound_that_is_pressed_holds_its_number(rng):
    t = np.linspace(10, 11, 30)
    y, bounds = rng.normal(2 * t - 9, 0.1), ([-np.inf, 0], None)
    result = least_squares(lambda b: b[0] * t + b[1] - y, [1, 1], bounds=bounds)
    found = covariance(lambda b: b[0] * t + b[1] - y, result.x, bounds=bounds)
    np.testing.assert_allclose(found, np.diag([2 * result.fun / 29 / (t @ t), 0]))
    with pytest.raises(ValueError, match="x is no minimum"):
        covariance(lambda b: b[0] * t + b[1] - y, result.x)


@pytest.mark.parametrize("jac", [planar_jac, None])
@pytest.mark.parametrize("fixed", [None, [[0]]])
def test_the_gradient_of_terms_is_checked(jac, fixed):
    graph = Graph(12)
    problem = Problem(graph.manifold, residual=graph.terms(jac=jac), fixed=fixed)
    assert check_gradient(problem, graph.x0)
    wrong = Terms(lambda a: (a[0] ** 2,), [np.arange(3)], jac=lambda a: (a.reshape(1, 1),))
    assert not check_gradient(Problem(euclidean.manifold(3), residual=wrong, fixed=fixed))
