"""The inverse Hessian of a cost, against formulas."""

import numpy as np
import pytest
import scipy.special
from scipy.spatial.transform import Rotation

from rgeo import Problem, euclidean, marginals, minimize, rotations, spd, sphere

FORMS = pytest.mark.parametrize("form", ["traced", "gradient", "differences"])


def problem_of(manifold, cost, form):
    traced = Problem(manifold, cost)
    if form == "gradient":
        return Problem(manifold, cost, grad=traced.gradient)
    return traced if form == "traced" else Problem(manifold, cost, autodiff=form)


def assert_equal_covariances(found, expected, tolerance=1e-4):
    errors = np.sqrt(expected.diagonal())
    assert (abs(found - expected) <= tolerance * np.outer(errors, errors)).all()


@FORMS
@pytest.mark.parametrize(("units", "offset"), [(1, 0), ([1e-9, 1, 1e9], 0), (1, 1e5), (1, None)])
def test_logistic_regression(form, units, offset, rng):
    """The data are mirrored, so the intercept is zero but for rounding."""
    t, y = rng.normal(size=(200, 2)), rng.random(200) < 0.7
    a, y = np.column_stack([np.ones(400), np.vstack([t, -t])]) * units, np.r_[y, ~y]

    def likelihood(b):
        return np.sum(np.logaddexp(0, a @ b) - y * (a @ b))

    result = minimize(likelihood, np.zeros(3), euclidean.manifold(3))
    shift = -result.fun if offset is None else offset
    problem = problem_of(euclidean.manifold(3), lambda b: likelihood(b) + shift, form)
    p = scipy.special.expit(a @ result.x)
    expected = np.linalg.inv(((a / units).T * p * (1 - p)) @ (a / units)) / np.outer(units, units)
    assert_equal_covariances(marginals(problem, result.x).joint(), expected)


@FORMS
@pytest.mark.parametrize("origin", [1e4, 1.7e9])
def test_a_line_on_timestamps(form, origin, rng):
    t = origin + np.arange(300.0)
    y = rng.normal(np.arange(300) / 60)
    slope, level = np.polyfit(t - t.mean(), y, 1)
    problem = problem_of(
        euclidean.manifold(2), lambda p: np.sum((p[0] + p[1] * t - y) ** 2) / 2, form
    )
    found = marginals(problem, [level - slope * t.mean(), slope]).joint()
    assert found[1, 1] == pytest.approx(1 / (300 * t.var()), rel=1e-3)


@FORMS
def test_a_direction_and_a_rotation_in_radians(form, rng):
    pull = rng.normal(0, 30, 3)
    problem = problem_of(sphere.manifold(3), lambda x: -pull @ x, form)
    size = np.linalg.norm(pull)
    assert_equal_covariances(marginals(problem, pull / size).blocks(), np.eye(2) / size)
    turn, weights = Rotation.random(None, rng).as_matrix(), np.array([10.0, 200, 3000])
    problem = problem_of(rotations.manifold(3), lambda x: -np.sum(turn * weights * x), form)
    assert_equal_covariances(
        marginals(problem, turn).joint(), np.diag(1 / (weights.sum() - weights))
    )


@FORMS
def test_a_covariance_matrix_in_its_own_metric(form, rng):
    sample = np.cov(rng.normal(size=(3, 50)) * [[1e-2], [1], [1e2]])

    def likelihood(x):
        return 25 * (np.linalg.slogdet(x)[1] + np.trace(np.linalg.solve(x, sample)))

    found = marginals(problem_of(spd.manifold(3), likelihood, form), sample)
    assert_equal_covariances(found.joint(), np.eye(6) / 25)


LEVEL = {
    "sum": (lambda x: x[0] + 2 * x[1], [1, 1], lambda x: [2, -1]),
    "product": (lambda x: x[0] * x[1], [1, 2], lambda x: [x[0], -x[1]]),
    "circle": (lambda x: x[0] ** 2 + x[1] ** 2, [1, 0], lambda x: [-x[1], x[0]]),
    "unused": (lambda x: x[0], [1, 0], lambda x: [0, 1]),
}


@FORMS
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("name", LEVEL)
def test_a_symmetry_leaves_the_rest_determined(form, noise, name, rng):
    (level, start, direction), t = LEVEL[name], np.linspace(0, 1, 30)
    y = rng.normal(3 + 2 * t, noise)

    def likelihood(x):
        return np.sum((level(x) + x[2] * t - y) ** 2) / 2

    x = minimize(likelihood, [*start, 0], euclidean.manifold(3), gtol=1e-6).x
    found = marginals(problem_of(euclidean.manifold(3), likelihood, form), x)
    free = np.r_[direction(x), 0] / np.linalg.norm(direction(x))
    assert abs(found.free @ free) == pytest.approx([1], abs=1e-6)
    variances = found.blocks().ravel()
    assert (np.isinf(variances) == (free != 0)).all()
    assert variances[2] == pytest.approx(1 / (30 * t.var()), rel=1e-4)


@FORMS
@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("name", LEVEL)
def test_so_it_does_from_any_start(form, noise, name, rng):
    (level, start, _), t = LEVEL[name], np.linspace(0, 1, 30)
    y, space = rng.normal(3 + 2 * t, noise), euclidean.manifold(3)

    def likelihood(x):
        return np.sum((level(x) + x[2] * t - y) ** 2) / 2

    def slope_variance(x0):
        x = minimize(likelihood, x0, space, gtol=1e-6).x
        return marginals(problem_of(space, likelihood, form), x).blocks().ravel()[2]

    found = np.array(list(map(slope_variance, rng.normal([*start, 0], 0.1, (20, 3)))))
    # Without a Hessian, one start in a hundred ends too near an axis for its differences.
    assert np.sum(abs(30 * t.var() * found - 1) > 1e-3) <= 2 * (form != "traced")


@FORMS
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: x[0] ** 2 - x[1] ** 2,
        lambda x: 1 - x @ x,
        lambda x: 5 + x[0] ** 2 + 2.001 * x[0] * x[1] + x[1] ** 2,
        lambda x: x[0] * x[1],
        lambda x: x[0] ** 2 + x[1] ** 3,
        lambda x: x[0] ** 2 - x[1] ** 4,
        lambda x: x[0] ** 2 + 1e-3 * x[1],
        lambda x: np.sum((x - 1) ** 2),
    ],
)
def test_no_minimum(form, cost):
    with pytest.raises(ValueError, match="x is no minimum"):
        marginals(problem_of(euclidean.manifold(2), cost, form), np.zeros(2))


@FORMS
def test_a_bound_holds_a_variable(form):
    a = np.array([[2.0, 1], [1, 2]])
    problem = problem_of(euclidean.manifold(2), lambda x: x @ a @ x / 2 + 3 * x[0] - x[1], form)
    bounds = [(0, None), (None, 5)]
    x = minimize(
        problem.cost, np.ones(2), problem.manifold, bounds=bounds, autodiff="differences"
    ).x
    np.testing.assert_allclose(
        marginals(problem, x, bounds=bounds).joint(), np.diag([0, 0.5]), 1e-5
    )


def test_what_is_refused():
    plane = euclidean.manifold(2)
    with pytest.raises(ValueError, match="derivatives contradict the cost"):
        marginals(Problem(plane, lambda x: x @ x, lambda x: 2 * x, lambda x, u: u), np.zeros(2))
    with pytest.raises(TypeError, match="variance cannot be given"):
        marginals(Problem(plane, lambda x: x @ x), np.zeros(2), variance=1)
    with pytest.raises(TypeError, match="must have a cost"):
        marginals(Problem(plane, field=lambda x: x), np.zeros(2))
    with pytest.raises(ValueError, match="a dense Hessian can have 10000"):
        marginals(Problem(euclidean.manifold(10**5), lambda x: x @ x), np.zeros(10**5))
