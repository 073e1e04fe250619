"""Weighted Riemannian means."""

import numpy as np
import pytest
import scipy.linalg
from scipy.spatial.transform import Rotation
from support.problems import with_spectrum

from rgeo import grassmann, rotations, spd, sphere, unit_spd

SPACES = {
    "circle": (sphere, (2,)),
    "sphere": (sphere, (3,)),
    "grassmann": (grassmann, (5, 2)),
    "rotations-3": (rotations, (3,)),
    "rotations-4": (rotations, (4,)),
    "spd-1": (spd, (1,)),
    "spd-3": (spd, (3,)),
    "spd-20": (spd, (20,)),
    "hermitian": (spd, (4, np.complex128)),
}
every_space = pytest.mark.parametrize(("module", "sizes"), SPACES.values(), ids=SPACES)


def cloud(module, sizes, rng, count, spread):
    x = module.random_point(rng, *sizes)
    steps = [spread * rng.uniform() * module.random_tangent(rng, x) for _ in range(count)]
    return np.array([module.exp(x, step) for step in steps])


def cost(module, x, stack, weights):
    return weights @ [module.dist(x, y) ** 2 for y in stack]


@every_space
@pytest.mark.parametrize("spread", [1e-9, 0.5, 7.0])
@pytest.mark.parametrize("count", [1, 3, 40])
def test_mean_is_stationary_and_beats_every_point(module, sizes, spread, count, rng):
    stack, weights = cloud(module, sizes, rng, count, spread), rng.uniform(0.1, 1, count)
    before, x = stack.copy(), module.mean(stack, weights)
    pull = sum(w * module.log(x, y) for w, y in zip(weights, stack)) / weights.sum()
    assert module.norm(x, pull) < 1e-12 and np.array_equal(stack, before)
    least = min(cost(module, y, stack, weights) for y in stack)
    assert cost(module, x, stack, weights) <= least + 1e-24


@every_space
def test_mean_of_two_lies_on_their_geodesic(module, sizes, rng):
    stack = cloud(module, sizes, rng, 3, 1.0)
    expected = module.exp(stack[0], 0.75 * module.log(stack[0], stack[1]))
    for scale in 1.0, 1e-320, 5e307:
        assert module.dist(module.mean(stack, scale * np.array([1, 3, 0])), expected) < 1e-12


def test_symmetric_points_do_not_trap_the_mean():
    equator = np.vstack([np.eye(2, 3), -np.eye(2, 3)])
    assert abs(sphere.mean(equator)[2]) == pytest.approx(1)
    assert abs(sphere.mean(equator[::2].copy())[0]) < 1e-12
    half_turn = np.array([np.eye(3), np.diag([-1.0, -1, 1])])
    assert rotations.dist(rotations.mean(half_turn), np.eye(3)) == pytest.approx(np.pi / 2**0.5)
    assert np.allclose(abs(grassmann.mean(np.eye(2).reshape(2, 2, 1))), 0.5**0.5)


def test_the_mean_on_a_circle_is_exact(rng):
    for _ in range(10):
        angles, weights = rng.uniform(-np.pi, np.pi, 200), rng.uniform(0.1, 1, 200)
        trials = np.linspace(-np.pi, np.pi, 2000)[:, None]
        for _ in range(2):  # each moves to its local mean
            gaps = (angles - trials + np.pi) % (2 * np.pi) - np.pi
            trials += (gaps @ weights / weights.sum())[:, None]
        best = trials[np.argmin(gaps**2 @ weights)]
        for module, points in [
            (sphere, lambda t: np.c_[np.cos(t), np.sin(t)]),
            (grassmann, lambda t: np.c_[np.cos(t / 2), np.sin(t / 2)].reshape(-1, 2, 1)),
            (
                rotations,
                lambda t: (
                    Rotation.from_rotvec(t[:, None] * [0, 0, 1]).as_matrix()[:, :2, :2].copy()
                ),
            ),
        ]:
            assert module.dist(module.mean(points(angles), weights), points(best)[0]) < 1e-9


def test_the_mean_of_scattered_rotations_beats_many_local_ones(rng):
    for _ in range(8):
        turns, x = Rotation.random(40, rng), Rotation.random(500, rng).as_quat()
        y, weights = turns.as_quat(), np.ones(40)
        for _ in range(20):  # Karcher's iteration, on quaternions
            cosines = x @ y.T
            x = np.sign(cosines) / np.sinc(np.arccos(abs(cosines).clip(0, 1)) / np.pi) @ y
            x /= np.linalg.norm(x, axis=1, keepdims=True)
        least = 8 * (np.arccos(abs(x @ y.T).clip(0, 1)) ** 2).sum(axis=1).min()
        stack = np.ascontiguousarray(turns.as_matrix())
        assert cost(rotations, rotations.mean(stack, weights), stack, weights) < least + 1e-9


@pytest.mark.parametrize("name", ["spd-3", "spd-20", "hermitian"])
def test_spd_mean_follows_a_change_of_units(name, rng):
    for _ in range(5):
        stack, weights = cloud(*SPACES[name], rng, 3, 3.0), np.ones(3)
        unit = 10 ** rng.uniform(-30, 30, stack.shape[1])
        units = np.outer(unit, unit)
        assert np.allclose(
            spd.mean(stack * units, weights) / units, spd.mean(stack, weights), 0, 1e-12
        )


def test_spd_mean_of_commuting_matrices(rng):
    x = spd.mean(np.array([np.diag([np.e**2, 1]), np.eye(2)]))
    assert np.allclose(x, np.diag([np.e, 1]), 1e-14, 0) and np.array_equal(x, x.T)
    logs = rng.uniform(-60, 60, (5, 4)) + rng.uniform(-400, 400, (5, 1))
    x = spd.mean(np.exp(logs)[:, None] * np.eye(4))
    assert np.allclose(x, np.diag(np.exp(logs.mean(axis=0))), 1e-11, 0)


def test_unit_spd_mean_of_two_is_their_geometric_mean(rng):
    a, b = stack = np.array([unit_spd.random_point(rng, 3) for _ in range(2)])
    expected = a @ scipy.linalg.fractional_matrix_power(np.linalg.solve(a, b), 0.75)
    x = unit_spd.mean(stack, np.array([1.0, 3]))
    assert np.allclose(x, expected, 0, 1e-11) and np.linalg.det(x) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("n", [2, 6, 24])
def test_spd_mean_of_ill_conditioned_matrices(n, rng):
    """A set that holds each member's inverse has the mean I."""
    stack = [with_spectrum(rng, np.logspace(-5, 5, n)) for _ in range(4)]
    stack += [scipy.linalg.pinvh(y, rtol=0) for y in stack]
    stack = np.array(stack)
    assert spd.dist(spd.mean((stack + stack.mT) / 2), np.eye(n)) < 1e-5


def test_stacks_and_weights_may_take_other_forms(rng):
    stack, out = cloud(sphere, (3,), rng, 3, 1.0), np.empty(3)
    sphere.mean(np.asfortranarray(stack, np.float32), (1, 2, 3), out)
    assert np.allclose(out, sphere.mean(stack, np.array([1.0, 2, 3])), 0, 1e-6)


@pytest.mark.parametrize("name", ["sphere", "grassmann", "rotations-3", "spd-3"])
def test_faults_name_their_item(name, rng):
    module, sizes = SPACES[name]
    stack = cloud(module, sizes, rng, 4, 0.5)
    for factor, fault in (0.0, "(must have|is not positive definite)"), (np.nan, "NaN"):
        spoiled = stack.copy()
        spoiled[2] *= factor
        with pytest.raises(ValueError, match=f"2 of stack .*{fault}"):
            module.mean(spoiled, np.ones(4))
    for weights, fault in [
        ([1, -1, 1, 1], "weight 1 is -1"),
        ([1, 1, np.nan, 1], "weight 2 is nan"),
        ([1, 1, 1, np.inf], "weight 3 is inf"),
        ([0, 0, 0, 0], "all be zero"),
        ([1, 1], "weights has shape"),
    ]:
        with pytest.raises(ValueError, match=fault):
            module.mean(stack, np.array(weights, float))
    with pytest.raises(ValueError, match="stack has shape"):
        module.mean(stack[:0], np.ones(0))


def test_a_reflection_is_named():
    with pytest.raises(ValueError, match="matrix 1 of stack is not a rotation"):
        rotations.mean(np.array([np.eye(3), -np.eye(3)]))


def test_a_singular_covariance_is_named(rng):
    with pytest.raises(ValueError, match="matrix 1 of stack is not positive definite"):
        spd.mean(np.array([np.eye(2), np.ones((2, 2))]))
    for n in (3, 10, 40):
        for _ in range(50):  # rounding often leaves every pivot positive
            covariance = np.cov(rng.standard_normal((n, n)))
            with pytest.raises(ValueError, match=r"matrix 1 .* singular"):
                spd.mean(np.array([np.eye(n), covariance]))
