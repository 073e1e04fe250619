import numpy as np
import pytest

import rgeo
from manifolds.cases import TINY, Case
from manifolds.conformance import conformance
from rgeo import hyperboloid, poincare


def on_sheet(x):
    return abs(x[0] / np.sqrt(1 + x[1:] @ x[1:]) - 1)


CASES = [
    Case("hyperboloid", hyperboloid, (4,), on_sheet),
]
DISTANCES = [
    (hyperboloid, np.array([1.25, 0.75, 0]), np.array([1.25, 0.75, TINY]), TINY),
    (
        hyperboloid,
        np.array([2.0**30, 2.0**30]),
        np.array([2.0**30 + 1024, 2.0**30 + 1024]),
        2.0**-20,
    ),
    (hyperboloid, np.array([1e100, 1e100]), np.array([1.0, 0]), np.log(2e100)),
]
OUTSIDERS = [
    (hyperboloid.manifold(1), [-1, 0], r"x\[0\] = sqrt"),
]
MISTAKES = [
    (
        lambda: hyperboloid.log(np.array([1.0, 0]), np.array([-1.0, 0])),
        r"y must have y\[0\] = sqrt",
    ),
]

TestConformance = conformance(
    CASES, distances=DISTANCES, outsiders=OUTSIDERS, mistakes=MISTAKES, nests=True
)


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
    x = hyperboloid.exp(np.array([1.0, 0, 0]), np.array([0, 12.0, 16]))
    u = hyperboloid.project(x, hyperboloid.random_tangent(rng, x))
    assert hyperboloid.inner(x, u, u) == pytest.approx(1, rel=1e-6)


def far_out(distance):
    return np.array([np.cosh(distance), 0.6 * np.sinh(distance), 0.8 * np.sinh(distance)])


def test_the_way_back_from_far_out_is_right_or_refused():
    def miss(x):
        return hyperboloid.dist(hyperboloid.exp(x, hyperboloid.log(x, far_out(0))), far_out(0))

    assert miss(far_out(13)) < 1e-4
    for distance in 20, 30, 50:
        with pytest.raises(ValueError, match="lost to rounding"):
            miss(far_out(distance))


def test_a_distance_far_out_is_right_or_refused():
    assert hyperboloid.dist(far_out(25), far_out(26)) == pytest.approx(1, abs=1e-4)
    assert hyperboloid.dist(far_out(50), far_out(-50)) == pytest.approx(100)
    assert hyperboloid.dist(far_out(50), far_out(50)) == 0
    with pytest.raises(ValueError, match="distance from x to y is lost to rounding"):
        hyperboloid.dist(far_out(40), far_out(41))


@pytest.mark.parametrize("method", ["rtr", "cg", "lbfgs"])
def test_a_minimiser_within_ten_of_the_origin_is_found(method):
    target = np.array([np.cosh(8), 0.6 * np.sinh(8), 0.8 * np.sinh(8)])
    c, manifold = target * [1, -1, -1], hyperboloid.manifold(2)  # c @ x is cosh of the distance
    result = rgeo.minimize(lambda x: c @ x, [1, 0, 0], manifold, egrad=lambda x: c, method=method)
    assert result.success and hyperboloid.dist(result.x, target) < 1e-6
