"""Hard inputs and known answers for the manifolds of geometry/simple.py."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from geometry.simple import CASES, SPAN
from problems import METHODS
from test_conformance import smooth_cost

import rgeo
from rgeo import (
    circle,
    hyperboloid,
    oblique,
    poincare,
    positive,
    product,
    psd,
    simplex,
    skew,
    subsphere,
    symmetric,
)

each_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
each_method = pytest.mark.parametrize("method", METHODS)
A = np.array
T = 2.0**-30


@pytest.mark.parametrize(
    ("module", "x", "y", "expected"),
    [
        (oblique, np.eye(2), A([[1, T], [0, 1]]), T),
        (circle, A([1, 1j]), A([1, 1j - T]), T),
        (positive, A([1e200]), A([1e200 * (1 + T)]), T),
        (positive, A([1e-300]), A([1e300]), 600 * np.log(10)),
        (simplex, A([0.5, 0.5]), A([0.5 + T, 0.5 - T]), 2 * T),
        (simplex, A([1, 1e-300]), A([1e-300, 1]), np.pi),
        (poincare, A([0.5, 0]), A([0.5, T]), T * 8 / 3),
        (poincare, A([0.0]), A([1 - T]), np.log(2 / T - 1)),
        (hyperboloid, A([1.25, 0.75, 0]), A([1.25, 0.75, T]), T),
        (hyperboloid, A([2.0**30, 2.0**30]), A([2.0**30 + 1024, 2.0**30 + 1024]), 2.0**-20),
        (hyperboloid, A([1e100, 1e100]), A([1.0, 0]), np.log(2e100)),
        (psd, np.eye(3, 2), A([[0, 1], [-1, 0], [T, 0]]), T),
    ],
)
def test_tiny_and_huge_distances(module, x, y, expected):
    assert module.dist(x, y) == pytest.approx(expected, rel=1e-6, abs=0)
    assert module.dist(y, x) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "case", [c for c in CASES if c.module in (oblique, circle, subsphere)], ids=lambda c: c.name
)
def test_antipodes(case, rng):
    for _ in range(50):
        x = case.manifold.random_point(rng)
        length = np.pi * np.linalg.norm(x)
        for y in -x, case.call("exp", -x, 1e-15 * case.call("random_tangent", rng, x)):
            u = case.call("log", x, y)
            assert case.call("dist", x, y) == pytest.approx(length) == case.call("norm", x, u)
            assert np.abs(case.call("project", x, u) - u).max() < 1e-13
            assert np.abs(case.call("exp", x, u) - y).max() < 1e-13


@pytest.mark.parametrize("p", [1, 2, 3, 4, 5, 8, 9, 16, 20, 33])
def test_rows_of_every_width(p, rng):
    x, (g, h) = oblique.random_point(rng, 7, p), rng.standard_normal((2, 7, p))

    def along(a):
        return np.sum(x * a, axis=1, keepdims=True)

    u = oblique.project(x, g)
    assert np.allclose(u, g - x * along(g), atol=1e-14)
    assert np.allclose(oblique.retract(x, u), (x + u) / np.linalg.norm(x + u, axis=1)[:, None])
    assert np.allclose(oblique.riemannian_hessian(x, g, h, u), h - x * along(h) - along(g) * u)
    assert np.allclose(oblique.from_coordinates(x, oblique.to_coordinates(x, u)), u, atol=1e-14)


def test_the_two_hyperbolic_models_agree_with_the_textbook_and_each_other(rng):
    x, y = (hyperboloid.random_point(rng, 3) for _ in range(2))
    u, minkowski = hyperboloid.random_tangent(rng, x), np.diag([-1.0, 1, 1, 1])
    moved = u + (x + y) * (y @ minkowski @ u) / (1 - x @ minkowski @ y)
    assert np.allclose(hyperboloid.transport(x, y, u), moved)
    assert np.allclose(hyperboloid.project(x, y), y + x * (x @ minkowski @ y))
    assert hyperboloid.inner(x, y, x) == pytest.approx(x @ minkowski @ y)
    p, q = x[1:] / (1 + x[0]), y[1:] / (1 + y[0])
    assert poincare.dist(p, q) == pytest.approx(np.arccosh(-x @ minkowski @ y))
    v = poincare.transport(p, q, poincare.from_coordinates(p, hyperboloid.to_coordinates(x, u)))
    assert np.allclose(poincare.to_coordinates(q, v), hyperboloid.to_coordinates(y, moved))


def test_tangents_far_out_on_the_hyperboloid_keep_their_length(rng):
    x = hyperboloid.exp(A([1.0, 0, 0]), A([0, 12.0, 16]))
    u = hyperboloid.project(x, hyperboloid.random_tangent(rng, x))
    assert hyperboloid.inner(x, u, u) == pytest.approx(1, rel=1e-6)


def test_psd_distance_is_that_of_bures(rng):
    x, y = rng.standard_normal((2, 3, 3))
    a, b = x @ x.T, y @ y.T
    squared = np.trace(a + b - 2 * scipy.linalg.sqrtm(a @ b)).real
    assert psd.dist(x, y) == pytest.approx(np.sqrt(squared))


@each_case
def test_default_options_succeed_in_a_power_inside_a_product(case, rng):
    manifold = product.manifold((rgeo.sphere.manifold(2), product.power(case.manifold, 2)))
    x0 = manifold.random_point(rng)
    cost, egrad, _ = smooth_cost(case, rng, x0[1][0])
    for method in METHODS:
        result = rgeo.minimize(
            lambda x: x[0][0] + sum(map(cost, x[1])),
            x0,
            manifold,
            egrad=lambda x: (A([1.0, 0]), np.stack([egrad(item) for item in x[1]])),
            method=method,
        )
        assert result.success and result.grad_norm < 1e-8, method
        assert max(map(case.defect, result.x[1])) < 1e-13


@each_method
@pytest.mark.parametrize("curvature", [0, 1])
@pytest.mark.parametrize("n", [3, 30])
def test_minimisers_on_the_boundary_of_the_simplex(method, curvature, n):
    """A linear cost ends at a vertex, and a quadratic one at the projection of c."""
    for c in np.random.default_rng(n).standard_normal((5, n)):
        shift = np.max((np.cumsum(np.sort(c)[::-1]) - 1) / np.arange(1, n + 1))
        result = rgeo.minimize(
            lambda x, c: 0.5 * curvature * x @ x - c @ x,
            np.full(n, 1 / n),
            simplex.manifold(n),
            egrad=lambda x, c: curvature * x - c,
            args=(c,),
            method=method,
        )
        expected = np.maximum(c - shift, 0) if curvature else c == c.max()
        assert result.success and np.abs(result.x - expected).max() < 1e-9
        assert result.x.min() > 0 and (method not in ("rtr", "newton") or result.nit < 25)


@each_method
def test_positive_entries_of_very_different_sizes(method):
    w = A([1e8, 1, 1e-6])
    cost, egrad = (lambda x: w @ x - np.log(x).sum()), (lambda x: w - 1 / x)
    result = rgeo.minimize(cost, np.ones(3), positive.manifold(3), egrad=egrad, method=method)
    assert result.success and np.allclose(result.x * w, 1)


def test_nonnegative_least_squares(rng):
    a, b = rng.standard_normal((40, 20)), rng.standard_normal(40)
    cost, egrad = (lambda x: 0.5 * np.sum((a @ x - b) ** 2)), (lambda x: a.T @ (a @ x - b))
    result = rgeo.minimize(cost, np.ones(20), positive.manifold(20), egrad=egrad)
    assert result.success and np.allclose(result.x, scipy.optimize.nnls(a, b)[0], atol=1e-8)


def test_psd_factor_may_lose_rank_at_the_minimiser(rng):
    a = np.diag([4.0, 1, -1, -2, -3])
    cost, egrad = (lambda x: np.sum((x @ x.T - a) ** 2) / 4), (lambda x: (x @ x.T - a) @ x)
    result = rgeo.minimize(cost, None, psd.manifold(5, 4), egrad=egrad, rng=rng)
    assert result.success and np.allclose(result.x @ result.x.T, np.maximum(a, 0))


@pytest.mark.parametrize("complement", [False, True])
def test_constrained_eigenvalue_with_a_dependent_and_badly_scaled_span(complement, rng):
    a, span = np.diag(np.arange(8.0)), np.c_[SPAN * [1e-150, 1, 1e150], 2 * SPAN[:, 1], np.zeros(8)]
    basis = scipy.linalg.null_space(SPAN.T) if complement else scipy.linalg.orth(SPAN)
    manifold = subsphere.manifold(span, complement=complement)
    result = rgeo.minimize(lambda x: x @ a @ x, None, manifold, egrad=lambda x: 2 * a @ x, rng=rng)
    assert manifold.dim == basis.shape[1] - 1
    assert result.fun == pytest.approx(np.linalg.eigvalsh(basis.T @ a @ basis)[0])


@pytest.mark.parametrize(
    ("manifold", "outside", "why"),
    [
        (oblique.manifold(2, 2), [[1, 0], [0, 0]], "rows of length 1"),
        (circle.manifold(2), [1, 2], "modulus 1"),
        (subsphere.manifold([1, 0, 0], complement=True), [0.6, 0.8, 0], "orthogonal to"),
        (subsphere.manifold(np.eye(3, 2)), [0, 0, 1], "lie in"),
        (symmetric.manifold(2), [[1, 2], [3, 4]], "be symmetric"),
        (skew.manifold(2), np.eye(2), "be skew"),
        (positive.manifold(2), [1, 0], "positive entries"),
        (simplex.manifold(2), [1, 0], "positive entries"),
        (simplex.manifold(2), [0.5, 0.6], "sum to 1"),
        (poincare.manifold(2), [1, 0], "below 1"),
        (hyperboloid.manifold(1), [-1, 0], r"x\[0\] = sqrt"),
        (psd.manifold(3, 2), [[1, 2], [2, 4], [3, 6]], "independent columns"),
    ],
)
def test_a_start_outside_is_named(manifold, outside, why, rng):
    stack = np.stack([manifold.random_point(rng), outside, manifold.random_point(rng)])
    with pytest.raises(ValueError, match=f"item 1 of x0 .*{why}"):
        rgeo.minimize(lambda x: 0.0, stack, product.power(manifold, 3), egrad=np.zeros_like)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: positive.dist(np.ones(2), A([1.0, -3])), "y must be positive.*entry 1 is -3"),
        (lambda: simplex.log(np.ones(2), np.ones(2) / 2), "x must have positive entries that sum"),
        (lambda: poincare.dist(np.zeros(2), np.ones(2)), "y must have a length below 1"),
        (lambda: hyperboloid.log(A([1.0, 0]), A([-1.0, 0])), r"y must have y\[0\] = sqrt"),
        (lambda: poincare.norm(np.zeros(2, complex), np.ones(2)), "x is complex"),
        (lambda: symmetric.project(np.ones((2, 3)), np.ones((2, 3))), "square"),
        (lambda: subsphere.norm(np.ones(3), np.ones(3), subsphere.subspace(SPAN)), "shape"),
        (lambda: subsphere.manifold(np.eye(3), complement=True), "holds no unit vector"),
        (lambda: subsphere.manifold(np.zeros(3)), "holds no unit vector"),
        (lambda: subsphere.manifold([1, np.nan]), "NaN"),
        (lambda: psd.manifold(2, 3), "rank k = 3 exceeds"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
