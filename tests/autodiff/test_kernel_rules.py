"""Costs that call rgeo's own kernels, against those kernels and their differences."""

import subprocess
import sys

import numpy as np
import pytest
from numba import njit

import rgeo
from autodiff.tapes import Taped, gaussian
from rgeo import product, rotations, spd, sphere
from rgeo._bundle.result import note_of
from rgeo._tracing.traces import Refusal

BOTH = {"sphere": (4,), "euclidean": (3,), "oblique": (2, 3), "spd": (3,), "unit_spd": (3,)}
BOTH |= {"grassmann": (5, 2), "stiefel": (5, 4), "psd": (4, 2), "symmetric": (3,), "skew": (3,)}
SPACES = [(name, sizes, kind) for name, sizes in BOTH.items() for kind in (float, complex)]
SPACES += [(name, (3,), None) for name in ("circle", "positive", "simplex", "unitary")]
SPACES += [("special_unitary", (3,), None), ("sphere", ((2, 3),), float)]
SPACES += [(name, (3,), None) for name in ("hyperboloid", "poincare", "orthogonal")]
SPACES += [("rotations", (n,), None) for n in (2, 3, 5)] + [("rigid", (n,), None) for n in (2, 3)]
KERNELS = ["dist", "log", "exp", "inner", "norm", "project", "retract"]


def assert_along(cost, curve, tolerance=1e-6):
    """The value, and both derivatives along a curve, by differences of fourth order."""
    h, x = 2e-3, curve(0.0)
    points = np.array([curve(k * h) for k in range(-2, 3)])
    values = np.array([cost(point) for point in points])
    once, twice = (
        np.array([1, -8, 0, 8, -1]) / (12 * h),
        np.array([-1, 16, -30, 16, -1]) / (12 * h * h),
    )
    u, acceleration = (np.tensordot(weights, points, 1) for weights in (once, twice))
    taped = Taped(cost, x)
    value, gradient, change = taped(x, u)
    size = 1.0 + abs(value)
    assert abs(value - values[2]) <= 1e-13 * size
    assert abs(taped(points[0], u)[0] - values[0]) <= 1e-13 * size
    found = np.vdot(gradient, u).real, (np.vdot(change, u) + np.vdot(gradient, acceleration)).real
    np.testing.assert_allclose(found, [once @ values, twice @ values], tolerance, tolerance * size)


def as_number(value, weights):
    if np.ndim(value) == 0:
        return value**2
    total = np.sum((value * weights).real)
    return total + 0.1 * total**2


def assert_kernel(module, kernel, x, other, rng):
    """With both arguments moving. `other` is a point, or else a tangent."""
    function, weights = getattr(module, kernel), gaussian(rng, x)
    u, drift = module.random_tangent(rng, x), 0.3 * gaussian(rng, x)
    v = module.random_tangent(rng, other) if kernel in ("dist", "log") else None

    def curve(t):
        here = module.retract(x, 0.5 * t * u)
        if v is not None:
            return np.stack([here, module.retract(other, t * v)])
        moved = other + t * drift
        return np.stack([here, moved if kernel == "project" else module.project(here, moved)])

    def cost(z):
        if kernel == "inner":
            return function(z[0], z[1], z[1] + weights)
        return as_number(function(z[0], z[1]), weights)

    assert_along(cost, curve)


@pytest.mark.parametrize(("name", "sizes", "kind"), SPACES)
def test_values_and_derivatives(name, sizes, kind):
    module, rng = getattr(rgeo, name), np.random.default_rng(0)
    x = module.manifold(*sizes, **({"dtype": kind} if kind else {})).random_point(rng)
    u = module.random_tangent(rng, x)
    for kernel in KERNELS[2 * (name == "stiefel") :]:
        for size in (0.0, 0.03, 1.3) if kernel in ("dist", "log", "exp") else (1.3,):
            other = module.exp(x, size * u) if kernel in ("dist", "log") else size * u
            assert_kernel(module, kernel, x, other, rng)


@pytest.mark.parametrize("kernel", ["dist", "log"])
@pytest.mark.parametrize("gap", [0.0, 1e-9, 1e-5, 1e-4])
def test_equal_eigenvalues(kernel, gap):
    y = np.diag([2.0, 2.0 + gap, 2.0 - 2 * gap, 0.3])
    assert_kernel(spd, kernel, np.eye(4), y, np.random.default_rng(1))


def turn(n, angle, rng):
    frame, plane = rotations.random_point(rng, n), np.eye(n)
    plane[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return frame @ plane @ frame.T


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("kernel", ["dist", "log"])
@pytest.mark.parametrize("angle", [2 * np.pi / 3, 2.5, -3.1])
def test_wide_turns(n, kernel, angle):
    rng = np.random.default_rng(2)
    assert_kernel(rotations, kernel, np.eye(n), turn(n, angle, rng), rng)


@pytest.mark.parametrize("n", [2, 3])
def test_all_but_a_half_turn(n):
    rng = np.random.default_rng(3)
    x, y = np.eye(n), turn(n, np.pi - 1e-9, rng)
    u = rotations.log(x, y)
    value, gradient, change = Taped(lambda x: rotations.dist(x, y) ** 2, x)(x, u)
    np.testing.assert_allclose(value, np.sum(u * u), rtol=1e-14)
    np.testing.assert_allclose(rotations.project(x, gradient), -2 * u, atol=1e-13)
    np.testing.assert_allclose(np.vdot(change, u) + np.vdot(gradient, u @ u), 2 * value)


def test_a_half_turn_in_four_dimensions_is_refused():
    y = turn(4, np.pi - 1e-9, np.random.default_rng(3))
    with pytest.raises(Refusal, match="dist is not supported"):
        Taped(lambda x: rotations.dist(x, y), np.eye(4))


def test_a_reflection_is_infinitely_far():
    x = np.eye(3)
    assert Taped(lambda z: rotations.dist(z, x), x)(-x, x)[0] == np.inf


@pytest.mark.parametrize(
    "name", ["sphere", "circle", "positive", "simplex", "hyperboloid", "poincare", "grassmann"]
)
def test_near_points_keep_their_digits(name):
    module, rng = getattr(rgeo, name), np.random.default_rng(4)
    x = module.manifold(*BOTH.get(name, (3,))).random_point(rng)
    y = module.exp(x, 1e-7 * module.random_tangent(rng, x))
    for cost in (lambda x: module.dist(x, y), lambda x: np.linalg.norm(module.log(x, y))):
        np.testing.assert_allclose(Taped(cost, x)(x, x)[0], cost(x), rtol=1e-13)


@pytest.mark.parametrize("name", ["rotations", "rigid", "hyperboloid"])
def test_coordinates(name):
    module, rng = getattr(rgeo, name), np.random.default_rng(5)
    x = module.manifold(3).random_point(rng)
    u, weights = module.random_tangent(rng, x), gaussian(rng, x)
    c = module.to_coordinates(x, u)

    def cost(z):
        found = module.to_coordinates(z, module.project(z, weights))
        return as_number(module.from_coordinates(z, found * c), weights) + found @ c

    assert_along(cost, lambda t: module.exp(x, t * u))


@pytest.mark.parametrize("name", ["stiefel", "rotations", "unitary"])
def test_polar_retraction(name):
    module, rng = getattr(rgeo, name), np.random.default_rng(6)
    x = module.manifold(*BOTH.get(name, (3,))).random_point(rng)
    for size in (0.0, 1.3):
        assert_kernel(module, "retract_polar", x, size * module.random_tangent(rng, x), rng)


POLE = np.array([0.0, 0.6, 0.8])


def by_position(x):
    room = np.empty(3)
    sphere.log(x, POLE, room)[0] *= 2.0
    return room @ POLE + room[0]


def by_keyword(x):
    room = np.empty(3)
    sphere.log(y=POLE, x=x, out=room)
    return room @ POLE


def in_place(x):
    x = x.copy()
    sphere.retract(x, sphere.log(x, POLE, None), x)
    return sphere.project(x, np.array([0, 0, 1]), out=None)[2]


@njit
def jitted(x):
    return sphere.dist(x, POLE) + sphere.log(x, POLE, np.empty(3))[0]


@pytest.mark.parametrize("cost", [by_position, by_keyword, in_place, jitted])
def test_ways_to_call(cost):
    assert_along(cost, lambda t: np.array([np.cos(1 + t), np.sin(1 + t), 0.0]))


@pytest.mark.parametrize("name", ["spd", "rotations", "sphere", "grassmann"])
def test_a_mean_from_its_cost_alone(name):
    module, rng = getattr(rgeo, name), np.random.default_rng(7)
    manifold = module.manifold(*BOTH.get(name, (3,)))
    x = manifold.random_point(rng)
    points = np.array([x, *(module.exp(x, 0.5 * module.random_tangent(rng, x)) for _ in range(4))])
    result = rgeo.minimize(lambda x: sum(module.dist(x, p) ** 2 for p in points), x, manifold)
    assert note_of(result) == ""
    assert module.dist(result.x, module.mean(points)) < 1e-6


@pytest.mark.parametrize("n", [2, 3])
def test_a_pose_graph(n):
    rng = np.random.default_rng(8)
    truth = np.array([rotations.random_point(rng, n) for _ in range(6)])
    i, j = np.triu_indices(6, 1)
    x0 = np.array([rotations.exp(x, 0.4 * rotations.random_tangent(rng, x)) for x in truth])
    x0[:2] = truth[:2]  # so that one term starts at 0

    def edge(a, b, seen):
        return rotations.to_coordinates(b, rotations.log(b, a @ seen))

    terms = rgeo.Terms(edge, [i, j], truth[i].mT @ truth[j])
    result = rgeo.least_squares(terms, x0, product.power(rotations.manifold(n), 6))
    assert note_of(result) == ""
    np.testing.assert_allclose(result.x[0].T @ result.x, truth[0].T @ truth, atol=1e-7)


def test_a_tucker_cost_on_more_numbers_than_differences_take():
    manifold = rgeo.tucker.manifold((200, 9, 8), (6, 3, 2))
    target = manifold.random_point(0)
    whole = rgeo.tucker.full(target)
    x0 = manifold.retract(target, manifold.random_tangent(1, target))
    result = rgeo.minimize(lambda x: np.sum((rgeo.tucker.full(x) - whole) ** 2), x0, manifold)
    assert result.success and note_of(result) == ""
    np.testing.assert_allclose(rgeo.tucker.full(result.x), whole, atol=1e-8)


def test_the_functions_of_products_fall_back_by_name():
    manifold, x = sphere.manifold(3), np.array([1.0, 0.0, 0.0])
    result = rgeo.minimize(lambda x: product.dist(x, POLE, manifold) ** 2, x, manifold)
    assert "dist is not supported" in note_of(result)
    np.testing.assert_allclose(result.x, POLE, atol=1e-6)


def test_finding_a_rule_imports_no_manifold():
    script = """if True:
        import sys, numpy
        from rgeo._tracing import registry, traces
        assert registry.name_of(numpy.inner) == "numpy.inner"
        assert "rgeo.spd" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", script], check=True)
