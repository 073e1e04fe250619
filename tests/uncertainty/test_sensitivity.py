"""Derivatives of a minimum, against differences of whole solves."""

import math
import re

import numpy as np
import pytest
from numba import njit
from support.processes import ROOT, script
from support.trees import dot

from rgeo import (
    Problem,
    Terms,
    doubly_stochastic,
    euclidean,
    fixed_rank,
    minimize,
    product,
    rotations,
    sensitivity,
    spd,
    sphere,
)


def by_solves(cost, x, manifold, args, changes, measure, h=1e-5, **options):
    def solved(t):
        moved = tuple(a + t * change for a, change in zip(args, changes, strict=True))
        return measure(minimize(cost, x, manifold, args=moved, **options).x)

    return (solved(h) - solved(-h)) / (2 * h)


def ridge(x, a, y, weight):
    return np.sum(np.log(np.cosh(a @ x - y))) + weight * (x @ x)


def karcher(x, a, weight):
    return weight * np.linalg.slogdet(x)[1] + np.trace(np.linalg.solve(x, a @ a.T))


CASES = {
    "vector": (euclidean.manifold(4), ridge, [(9, 4), (9,), ()]),
    "many": (euclidean.manifold(120), ridge, [(3, 120), (3,), ()]),
    "sphere": (sphere.manifold(5), lambda x, a, b: x @ a @ x + b @ x, [(5, 5), (5,)]),
    "rotation": (rotations.manifold(3), lambda x, p, q: np.sum((p @ x - q) ** 2), [(6, 3)] * 2),
    "metric": (spd.manifold(2), karcher, [(2, 6), ()]),
    "transport": (
        doubly_stochastic.manifold(3),
        lambda x, c: np.sum(c * x + x * np.log(x)),
        [(3, 3)],
    ),
    "product": (
        product.manifold((sphere.manifold(3), euclidean.manifold(3))),
        lambda x, a, b: np.sum((a @ x[0] - x[1]) ** 2) + np.sum((x[1] - 5 * b) ** 2),
        [(3, 3), (3,)],
    ),
}


@pytest.mark.parametrize("autodiff", [None, "differences"])
@pytest.mark.parametrize("name", CASES)
def test_against_whole_solves(name, autodiff, rng):
    manifold, cost, shapes = CASES[name]
    args = tuple(rng.normal(size=shape) if shape else 0.7 for shape in shapes)
    changes = tuple(rng.normal(size=shape) for shape in shapes)
    x, v = minimize(cost, None, manifold, args=args, rng=0).x, manifold.random_point(rng)
    found = sensitivity(Problem(manifold, cost, args=args, autodiff=autodiff), x, v)
    assert list(map(np.shape, found)) == shapes
    expected = by_solves(cost, x, manifold, args, changes, lambda x: dot(v, x), 1e-4)
    assert dot(found, changes) == pytest.approx(expected, rel=1e-3 if autodiff else 1e-6)


@pytest.mark.parametrize("seed", [2, 28, 51])
def test_differences_where_more_cancels_than_the_cost_shows(seed):
    (manifold, cost, shapes), rng = CASES["many"], np.random.default_rng(seed)
    args = rng.normal(size=shapes[0]), rng.normal(size=shapes[1]), 0.7
    x, v = minimize(cost, None, manifold, args=args, rng=0).x, manifold.random_point(rng)
    exact, found = (
        sensitivity(Problem(manifold, cost, args=args, autodiff=autodiff), x, v)[0]
        for autodiff in (None, "differences")
    )
    np.testing.assert_allclose(found, exact, atol=2e-3 * abs(exact).max())


def test_a_point_that_is_held_as_factors(rng):
    manifold, (a, v, change) = fixed_rank.manifold(5, 4, 2), rng.normal(size=(3, 5, 4))

    def nearest(a):
        u, s, vt = np.linalg.svd(a)
        return u[:, :2] * s[:2] @ vt[:2]

    def cost(x, a):
        return np.sum((x.u @ x.s @ x.v.T - a) ** 2)

    x = minimize(cost, None, manifold, args=(a,), rng=0).x
    (found,) = sensitivity(Problem(manifold, cost, args=(a,)), x, v)
    expected = dot(v, nearest(a + 1e-6 * change) - nearest(a - 1e-6 * change)) / 2e-6
    assert dot(found, change) == pytest.approx(expected, rel=1e-6)


@njit
def residual(x, a, y):
    return a @ x - y


@njit
def squares(x, a, y):
    return np.sum((a @ x - y) ** 2)


@njit
def slopes(x, a, y):
    return 2 * (a @ x - y) @ a


def opaque(x, a, y):
    return math.fsum(np.asarray((a @ x - y) ** 2, float).tolist())


@pytest.mark.parametrize("unit", [1, 1e-6])
@pytest.mark.parametrize(
    "functions",
    [
        {"residual": residual},
        {"residual": residual, "jac": lambda x, a, y: a},
        {"residual": residual, "autodiff": "differences"},
        {"cost": squares},
        {"cost": squares, "egrad": slopes},
        {"cost_and_egrad": lambda *given: (squares(*given), slopes(*given))},
        {"cost": opaque},
        {"cost": opaque, "egrad": slopes},
    ],
)
def test_linear_least_squares_in_every_form(functions, unit, rng):
    a, y, v = rng.normal(size=(8, 3)) * [1, unit, 1], rng.normal(size=8), rng.normal(size=3)
    a[0, 0], y[1] = 1e-17, 0
    x, w = np.linalg.lstsq(a, y)[0], np.linalg.solve(a.T @ a, v)
    by_a, by_y = sensitivity(Problem(euclidean.manifold(3), args=(a, y), **functions), x, v)
    expected = np.outer(y - a @ x, w) - np.outer(a @ w, x)
    assert (abs(by_a - expected) <= 1e-5 * abs(expected).max(axis=0)).all()
    np.testing.assert_allclose(by_y, a @ w, atol=1e-5 * abs(a @ w).max())


@pytest.mark.parametrize("unit", [1e-30, 1e-18, 1e30])
def test_a_cost_in_any_unit(unit):
    problem = Problem(sphere.manifold(3), lambda x, y: -unit * x @ y, args=(np.array([0, 0, 2.0]),))
    assert sensitivity(problem, [0, 0, 1], [1, 0, 0])[0] == pytest.approx([0.5, 0, 0])
    with pytest.raises(ValueError, match=r"v has shape \(2,\)"):
        sensitivity(problem, [0, 0, 1], [1, 0])


def test_all_kinds_of_argument():
    def cost(x, rows, data, gain, name):
        return np.sum(abs(x - data["weight"] * data["y"][rows] * gain) ** 2)

    y, rows = np.array([1 + 2j, 3j, 5]), np.array([2, 0])
    args = rows, {"y": y, "weight": 2.0}, 3, "fit"
    problem = Problem(euclidean.manifold(2, dtype=complex), cost, args=args)
    by_rows, by_data, *others = sensitivity(problem, 6 * y[rows], [1, 1j])
    assert [by_rows, *others] == [None] * 3 and by_data["weight"] == pytest.approx(21)
    np.testing.assert_allclose(by_data["y"], [6j, 0, 6], atol=1e-12)


def test_an_eigenvector_of_a_large_matrix(rng):
    n = 20_000
    d, v = np.r_[-1, rng.random(n - 1)], rng.normal(size=n)
    problem = Problem(sphere.manifold(n), lambda x, b: x @ (d * x) + b @ x, args=(np.zeros(n),))
    (found,) = sensitivity(problem, np.eye(1, n)[0], v)
    np.testing.assert_allclose(found, np.r_[0, -v[1:] / (2 * d[1:] + 2)], atol=1e-9)
    with pytest.raises(ValueError, match=r"x is no minimum.*saddle"):
        sensitivity(problem, np.eye(1, n, 1)[0], v)
    with pytest.raises(ValueError, match=r"x is no minimum.*Newton's step"):
        sensitivity(problem, problem.manifold.retract(np.eye(1, n)[0], 1e-4 * v), v)


@pytest.mark.parametrize("n", [2, 200])
def test_a_free_direction_matters_only_if_v_sees_it(n):
    y = np.sin(np.arange(n - 1.0))
    problem = Problem(euclidean.manifold(n), lambda x, y: np.sum((np.diff(x) - y) ** 2), args=(y,))
    x, ends = np.r_[0, y.cumsum()], np.eye(n)[[0, -1]]
    np.testing.assert_allclose(sensitivity(problem, x, ends[1] - ends[0])[0], 1)
    with pytest.raises(ValueError, match=r"does not determine x\[0\]"):
        sensitivity(problem, x, ends[0])


def test_a_bound_holds_a_variable():
    y = np.array([-1.0, 2])
    problem = Problem(euclidean.manifold(2), lambda x, y: np.sum((x - y) ** 2), args=(y,))
    (found,) = sensitivity(problem, [0, 2], [1, 1], bounds=[(0, None)] * 2)
    np.testing.assert_allclose(found, [0, 1], atol=1e-12)
    with pytest.raises(ValueError, match="x is no minimum"):
        sensitivity(problem, [0, 2], [1, 1])
    with pytest.raises(ValueError, match="v holds NaN"):
        sensitivity(problem, y, [np.nan, 1])
    with pytest.raises(TypeError, match="Terms has no args"):
        sensitivity(Problem(problem.manifold, residual=Terms(lambda x: x, [None])), y, y)


def test_many_bounds(rng):
    y, v = rng.normal(size=(2, 30_000))
    problem = Problem(euclidean.manifold(len(y)), lambda x, y: np.sum((x - y) ** 2), args=(y,))
    (found,) = sensitivity(problem, y.clip(0), v, bounds=(0, np.inf))
    np.testing.assert_allclose(found, v * (y > 0), atol=1e-9)


def test_a_cost_in_jax():
    jnp = pytest.importorskip("jax.numpy")
    y = np.array([3.0, 4])
    problem = Problem(sphere.manifold(2), lambda x, y: -jnp.dot(x, y), args=(y,), autodiff="jax")
    np.testing.assert_allclose(sensitivity(problem, y / 5, [1, 0])[0], [0.128, -0.096])


def test_the_manuals_backward_pass_for_jax(tmp_path):
    pytest.importorskip("jax")
    page = (ROOT / "docs/uncertainty.md").read_text("utf-8")
    code = "".join(re.findall(r"^```py\w*\n(.*?)^```", page, re.S | re.M))
    assert script(tmp_path, code + "print(slopes.shape)").strip() == "(5,)"
