import itertools

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from support.problems import METHODS

import rgeo
from manifolds.cases import Case, positivity
from manifolds.conformance import conformance
from rgeo import doubly_stochastic


def marginals(x):
    return positivity(x) + max(np.abs(x.sum(axis) - 1).max() for axis in (0, 1))


CASES = [Case("doubly-stochastic", doubly_stochastic, (4,), marginals)]
OUTSIDERS = [
    (doubly_stochastic.manifold(2), np.eye(2), "positive entries"),
    (doubly_stochastic.manifold(2), [[0.3, 0.7], [0.3, 0.7]], "columns that sum to 1"),
]
MISTAKES = [
    (lambda: doubly_stochastic.manifold(0), "n must be at least 1"),
    (lambda: doubly_stochastic.project(np.ones((2, 3)), np.ones((2, 3))), "must be square"),
]

TestConformance = conformance(CASES, outsiders=OUTSIDERS, mistakes=MISTAKES)


def assignment(c):
    return np.eye(len(c))[linear_sum_assignment(c)[1]]


def near(vertex, distance):
    return (1 - distance) * vertex + distance / len(vertex)


def solve(cost, egrad, ehess, x0, method):
    manifold = doubly_stochastic.manifold(len(x0))
    return rgeo.minimize(cost, x0, manifold, egrad=egrad, ehess=ehess, method=method)


def assign(c, x0, method):
    return solve(lambda x: np.vdot(c, x), lambda x: c, lambda x, u: 0 * u, x0, method)


@pytest.mark.parametrize("method", METHODS)
def test_linear_assignment_from_near_the_worst_vertex(method, rng):
    """Now and then a run stalls in the rounding just short of the answer, and says so."""
    successes = 0
    for distance, scale in itertools.product((1, 1e-6, 1e-200), (1, 1e-30, 1e30)):
        c = rng.standard_normal((6, 6))
        result = assign(scale * c, near(assignment(-c), distance), method)
        assert np.abs(result.x - assignment(c)).max() < 1e-7
        successes += result.success
    assert successes >= 7


@pytest.mark.parametrize("method", ["cg", "lbfgs"])
def test_larger_assignments_with_and_without_ties(method, rng):
    for c in rng.random((40, 40)), rng.integers(1, 20, (40, 40)).astype(float):
        result = assign(c, np.full(c.shape, 1 / 40), method)
        assert result.fun == pytest.approx(np.vdot(c, assignment(c)), abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_zero_entries_come_back_tiny_but_positive(method, rng):
    c = rng.standard_normal((6, 6))
    zeros = assign(c, np.full(c.shape, 1 / 6), method).x[assignment(c) == 0]
    assert zeros.min() >= 0.99e-15 and zeros.max() < 1e-11


@pytest.mark.parametrize("forbidding", [1e6, 1e12, 1e15, 1e30])
def test_forbidden_entries_do_not_pass_for_rounding(forbidding, rng):
    for n, method in itertools.product((4, 5, 6), ("rtr", "cg", "lbfgs")):
        c = rng.random((n, n))
        c[(rng.random((n, n)) < 0.3) & ~np.eye(n, dtype=bool)] = forbidding
        result = assign(c, np.full((n, n), 1 / n), method)
        if result.success or (forbidding <= 1e6 and method == "lbfgs"):
            assert np.abs(result.x - assignment(c)).max() < 1e-5


@pytest.mark.parametrize("forbidding", [0, 1e18])
def test_gradient_vanishes_at_the_best_vertex_alone(forbidding, rng):
    c = rng.standard_normal((30, 30))
    c[:, 2:] += forbidding * (rng.random((30, 28)) < 0.3)
    best = assignment(c)
    assert not doubly_stochastic.riemannian_gradient(near(best, 1e-13), c).any()
    x = near(best[:, [1, 0, *range(2, 30)]], 1e-13)
    assert doubly_stochastic.norm(x, doubly_stochastic.riemannian_gradient(x, c)) > 1e-8


@pytest.mark.parametrize("method", METHODS)
def test_nearest_matrix_is_that_of_dykstra(method, rng):
    a = rng.standard_normal((8, 8))
    expected, correction = a, 0 * a
    for _ in range(3000):
        y = expected - expected.mean(0) - expected.mean(1)[:, None] + expected.mean() + 1 / 8
        expected, correction = np.maximum(y + correction, 0), np.minimum(y + correction, 0)
    functions = lambda x: np.sum((x - a) ** 2) / 2, lambda x: x - a, lambda x, u: u
    result = solve(*functions, np.full(a.shape, 1 / 8), method)
    assert (expected == 0).sum() > 32
    assert result.success and np.abs(result.x - expected).max() < 1e-7


@pytest.mark.parametrize("method", ["rtr", "cg"])
@pytest.mark.parametrize("epsilon", [0.1, 0.003])
def test_entropic_transport_has_the_form_of_a_scaling(method, epsilon, rng):
    """A doubly stochastic x is the minimiser for each cost -epsilon log(x[i, j]) + a[i] + b[j]."""
    points = np.arange(12)
    expected = np.exp(-0.1 * np.minimum(points, 12 - points) ** 2 / epsilon / 2)
    expected = (expected / expected.sum())[points - rng.permutation(12)[:, None]]
    c = -epsilon * np.log(expected) + rng.random(12) + rng.random((12, 1))
    result = solve(
        lambda x: np.vdot(x, c + epsilon * np.log(x)),
        lambda x: c + epsilon * (np.log(x) + 1),
        lambda x, u: epsilon * u / x,
        doubly_stochastic.random_point(rng, 12),
        method,
    )
    assert result.success and np.abs(result.x - expected).max() < 1e-9


def test_projection_keeps_the_digits_of_tiny_entries(rng):
    """Two blocks that hardly touch. A normal vector of any size must leave a tangent as it is."""
    x = np.kron([[1, 1e-30], [1e-30, 1]], doubly_stochastic.random_point(rng, 3))
    u = doubly_stochastic.random_tangent(rng, x)
    normal = x * (rng.standard_normal(6) + rng.standard_normal((6, 1)))
    assert doubly_stochastic.norm(x, doubly_stochastic.project(x, u + normal) - u) < 1e-13


@pytest.mark.parametrize("n", [2, 5, 60])
def test_retraction_undoes_a_scaling_where_sinkhorn_crawls(n, rng):
    x = near(np.eye(n), 1e-7)
    scaled = x * np.exp(rng.uniform(-5, 5, n) + rng.uniform(-5, 5, (n, 1)))
    np.testing.assert_allclose(doubly_stochastic.retract(scaled, 0 * x), x, rtol=1e-6)
    assert marginals(doubly_stochastic.retract(np.tri(n) + 1e-300, 0 * x)) < 1e-14


def test_a_step_that_is_not_finite_gives_nan():
    assert np.isnan(doubly_stochastic.retract(np.full((2, 2), 0.5), np.diag([np.nan, 0]))).all()


def test_one_by_one(rng):
    x = doubly_stochastic.random_point(rng, 1)
    assert x == 1 and doubly_stochastic.random_tangent(rng, x) == 0
    assert assign(np.ones((1, 1)), x, "rtr").success
