"""Covariances, against NIST's, SciPy's and NumPy's."""

import re

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from fit.graphs import Graph, planar_jac, slopes

from benchmarks import nist_models
from rgeo import Terms, covariance, least_squares, product, rotations, spd


@pytest.mark.parametrize("name", ["Misra1a", "MGH10", "Thurber", "Lanczos3"])
def test_certified_standard_deviations(name, data):
    path = data / "nist" / f"{name}.dat"
    dataset, rows = (
        nist_models.read(path),
        re.findall(r"(?m)^\s*b\d+ =.* (\S+)\s*$", path.read_text()),
    )
    residual, jac = nist_models.functions(nist_models.MODELS[name])
    for given in {"jac": jac}, {}:
        found = covariance(residual, dataset.certified, args=dataset.args, **given)
        np.testing.assert_allclose(found.diagonal() ** 0.5, np.array(rows, float), rtol=1e-4)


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
