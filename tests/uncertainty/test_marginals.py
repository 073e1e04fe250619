"""Every variable's covariance, and the free directions, against dense inverses."""

import copy
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from fit.graphs import Graph, planar_jac, slopes
from scipy.spatial.transform import Rotation

from rgeo import (
    Problem,
    Terms,
    euclidean,
    least_squares,
    marginals,
    product,
    rigid,
    rotations,
    sphere,
)

SIZES = pytest.mark.parametrize("n", [20, 150], ids=["dense", "sparse"])
AUTODIFF = pytest.mark.parametrize("autodiff", [None, "differences"])


def assert_equal_covariances(found, expected, tolerance=1e-6):
    errors = np.sqrt(np.einsum("...ii->...i", expected))
    assert (abs(found - expected) <= tolerance * errors[..., None] * errors[..., None, :]).all()


def diagonal_blocks(matrix, size):
    count = len(matrix) // size
    return np.einsum("iaib->iab", matrix.reshape(count, size, count, size))


@SIZES
@pytest.mark.parametrize("form", ["traced", "differences", "given"])
def test_blocks_and_joints_of_a_graph(n, form):
    graph = Graph(n)
    result, terms = graph.solve(), graph.terms(jac=planar_jac if form == "given" else None)
    autodiff = "differences" if form == "differences" else None
    found = marginals(terms, result.x, graph.manifold, fixed=[[0]], autodiff=autodiff)
    jacobian = slopes(lambda x: graph.residuals(x).ravel(), graph.numbers(result.x))[:, 3:]
    variance = 2 * result.fun / (len(jacobian) - 3 * (n - 1))
    expected = variance * np.pad(np.linalg.inv(jacobian.T @ jacobian), (3, 0))
    assert found.variance == pytest.approx(variance)
    assert_equal_covariances(found.blocks(), diagonal_blocks(expected, 3))
    rows = (3 * np.array([[n - 1], [0], [7]]) + range(3)).ravel()
    assert_equal_covariances(found.joint([[n - 1, 0], 7]), expected[np.ix_(rows, rows)])
    by_stacks = np.argsort(np.arange(3 * n) % 3 > 0, kind="stable")
    assert_equal_covariances(found.joint(), expected[np.ix_(by_stacks, by_stacks)])
    assert found.free.shape == (0, 3 * n) and found.undetermined == []


def generators(d):
    """Of the twist, in the order that people quote."""
    found = np.zeros((3 * (d - 1), d + 1, d + 1))
    turns = [(2, 1, 0)] if d == 2 else [(0, 2, 1), (1, 0, 2), (2, 1, 0)]
    for k, i, j in turns:
        found[k, i, j], found[k, j, i] = 1, -1
    for i in range(d):
        found[3 * (d - 2) + i, i, d] = 1
    return found


@AUTODIFF
@pytest.mark.parametrize("n", [1, 40])
@pytest.mark.parametrize("d", [2, 3])
def test_a_pose_has_its_twist_in_its_own_axes(d, n, autodiff, rng):
    poses, points = product.power(rigid.manifold(d), n), rng.normal(3, 1, (n, 5, d + 1))
    x, points[..., d] = poses.random_point(rng), 1
    x[0] = poses.retract(np.tile(np.eye(d + 1), (n, 1, 1)), 1e-16 * x)[0]
    terms = Terms(
        lambda pose, p, q: (p @ pose.T - q).ravel(), [np.arange(n)], (points, points @ x.mT)
    )
    found = marginals(terms, x, poses, variance=1, autodiff=autodiff).blocks()
    jacobians = np.einsum("nij,kjl,npl->npik", x, generators(d), points).reshape(n, -1, 3 * d - 3)
    assert_equal_covariances(found, np.linalg.inv(jacobians.mT @ jacobians))


def test_blocks_are_nested_as_the_factors_are(rng):
    """Two stacks of one length are still two."""
    flat = euclidean.manifold
    camera = product.manifold((rotations.manifold(3), flat(2)))
    factors = product.power(camera, 4), flat((4, 3)), sphere.manifold(3), flat(2, dtype=complex)
    manifold = product.manifold((product.manifold(factors[:2]), *factors[2:]))
    x = manifold.random_point(rng)

    def numbers(x):
        ((turns, lenses), points), normal, gains = x
        parts = turns.ravel(), lenses.ravel(), 2 * points.ravel(), normal, gains.real, gains.imag
        return np.concatenate(parts)

    (cameras, points), normal, gains = marginals(
        lambda y: numbers(y) - numbers(x), x, manifold, variance=1
    ).blocks()
    np.testing.assert_allclose(cameras, [np.diag([0.5, 0.5, 0.5, 1, 1])] * 4, atol=1e-12)
    np.testing.assert_allclose(points, [np.eye(3) / 4] * 4, atol=1e-12)
    np.testing.assert_allclose([normal, *gains], [np.eye(2)] * 3, atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_random_sparse_matrices_with_items_that_share_no_row(seed):
    rng, n = np.random.default_rng(seed), 420
    a = scipy.sparse.random_array((2 * n, n), density=rng.choice([2, 4, 9]) / n, rng=rng)
    a = scipy.sparse.vstack([a, scipy.sparse.eye_array(n)]).tocsr() * 10 ** rng.uniform(-6, 6, n)
    width, a = [1, 2, 3, 7, 20, 140][seed], a.tocsr()
    x = np.zeros((n // width, width))
    found = marginals(lambda x: a @ x.ravel(), x, jac=lambda x: a, variance=1)
    expected = np.linalg.inv((a.T @ a).toarray())
    assert_equal_covariances(found.blocks(), diagonal_blocks(expected, width), 1e-9)


def test_a_large_jacobian_that_is_known_by_products():
    n = 3000
    residual = lambda x: np.concatenate([x, 3 * np.diff(x)])  # noqa: E731
    found = marginals(residual, np.zeros(n), variance=1).blocks()
    assert found.shape == (n, 1, 1) and found[n // 2, 0, 0] == pytest.approx(37**-0.5)


def odometry(a, b, step):
    c, s, dx, dy = np.cos(a[2]), np.sin(a[2]), b[0] - a[0], b[1] - a[1]
    return c * dx + s * dy - step[0], c * dy - s * dx - step[1], b[2] - a[2] - step[2]


@AUTODIFF
@pytest.mark.parametrize(
    ("n", "first"),
    [(20, [1e10, 1e10, 9]), (3000, [1e8, 1e8, 9]), (300, [1e10, 1e10, 1e-6]), (20000, [1e-4] * 3)],
)
def test_a_chain_under_any_prior_follows_kalmans_prediction(n, first, autodiff):
    k, heading, noise = np.arange(n + 1), 0.4, np.array([1e-4, 1e-4, 1e-6])
    x = np.column_stack([k * np.cos(heading), k * np.sin(heading), np.full(n + 1, heading)])
    moved = np.array([[1, 0, -np.sin(heading)], [0, 1, np.cos(heading)], [0, 0, 1]])
    expected = [np.diag(first)]
    for _ in range(n):
        expected.append(moved @ expected[-1] @ moved.T + np.diag(noise))
    terms = [
        Terms(odometry, [k[:-1], k[1:]], np.tile([1.0, 0, 0], (n, 1)), weights=[1 / noise]),
        Terms(lambda a, at: a - at, [[0]], x[:1], weights=[1 / np.array(first)]),
    ]
    found = marginals(terms, x, variance=1, autodiff=autodiff)
    assert_equal_covariances(found.blocks(), np.array(expected), 1e-4 if autodiff else 1e-8)
    assert_equal_covariances(found.joint([n]), expected[-1], 1e-4 if autodiff else 1e-8)


def assert_same_span(found, expected, tolerance=1e-6):
    assert len(found) == len(expected)
    assert scipy.linalg.subspace_angles(found.T, np.transpose(expected)).max() < tolerance


@SIZES
@AUTODIFF
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e3, 5e8), (1e-4, 0)])
def test_a_graph_with_nothing_fixed(n, autodiff, unit, origin):
    graph = Graph(n, unit=unit, origin=origin)
    weights = [[1, 1, 1, 1, unit**-2, unit**-2]]
    x = graph.solve(weights=weights).x
    found = marginals(graph.terms(weights=weights), x, graph.manifold, autodiff=autodiff)
    assert np.isinf(found.blocks()).all() and len(found.undetermined) == 2 * n
    turning = np.r_[np.ones(n), ((x[1] - x[1][0]) @ [[0, 1], [-1, 0]]).ravel()]
    shifts = np.pad(np.tile(np.eye(2), n), ((0, 0), (n, 0)))
    assert_same_span(found.free, [turning, *shifts], 1e-5)
    held = marginals(graph.terms(weights=weights), x, graph.manifold, fixed=[[0]])
    assert found.variance == pytest.approx(held.variance)


@SIZES
@AUTODIFF
def test_rotations_whose_residuals_turn_with_them(n, autodiff, rng):
    """J has full rank here. Only a scale that no turn changes is determined."""
    i, j = np.r_[0:n, 0:n], np.r_[1:n, 0, 3:n, 0:3]
    truth = Rotation.random(n, rng)
    noise = Rotation.from_rotvec(rng.normal(0, 0.05, (2 * n, 3)))
    terms = Terms(
        lambda a, b, gain, m: (gain * b - a @ m).ravel(),
        [(0, i), (0, j), (1, None)],
        (truth[i].inv() * truth[j] * noise).as_matrix(),
    )
    manifold = product.manifold((product.power(rotations.manifold(3), n), euclidean.manifold(1)))
    x = least_squares(terms, (truth.as_matrix(), [1]), manifold, fixed=[(0, [0])]).x
    found = marginals(terms, x, manifold, autodiff=autodiff)
    expected = marginals(terms, x, manifold, fixed=[(0, [0])]).blocks()[1]
    assert np.isinf(found.blocks()[0]).all()
    np.testing.assert_allclose(found.blocks()[1], expected, rtol=0.05)
    assert_same_span(found.free, np.pad(np.hstack(x[0]), ((0, 0), (0, 1))), 1e-2)


@SIZES
@pytest.mark.parametrize("origin", [0, 5e6])
def test_a_graph_in_the_worlds_axes_with_nothing_fixed(n, origin):
    def edge(a, b, turn, shift):
        return np.concatenate([(b[0] - a[0] @ turn).ravel(), b[1] - a[1] - a[0] @ shift])

    graph = Graph(n, noise=0.002, origin=origin)
    found = marginals(graph.terms(edge), graph.solve(edge).x, graph.manifold)
    assert len(found.free) == 3 and np.isinf(found.blocks()).all()


@AUTODIFF
@pytest.mark.parametrize("yaw", [0, np.pi / 2, 0.3])
def test_a_corridor(yaw, autodiff, rng):
    normals = np.eye(3)[rng.integers(1, 3, 200)] * rng.choice([-1, 1], (200, 1))
    world = rng.uniform(-1, 1, (200, 3)) * [10, 1, 1] * (1 - abs(normals)) + normals
    pose = np.eye(4)
    pose[:3, :3] = Rotation.from_rotvec([0, 0, yaw]).as_matrix()
    body = world @ pose[:3, :3]

    def residual(x):
        return np.sum((body @ x[:3, :3].T + x[:3, 3] - world) * normals, axis=1)

    found = marginals(residual, pose, rigid.manifold(3), variance=1, autodiff=autodiff)
    along = np.r_[0, 0, 0, pose[0, :3]]
    assert_same_span(found.free, [along])
    seen = normals @ pose[:3, :3]
    jacobian = np.hstack([np.cross(body, seen), seen])
    expected = np.where(abs(along) > 1e-9, np.inf, np.linalg.pinv(jacobian.T @ jacobian).diagonal())
    np.testing.assert_allclose(found.blocks().diagonal(), expected, rtol=1e-6)
    assert found.undetermined == ["x"] and "do not determine x:" in found.message


@pytest.mark.parametrize("n", [10, 2000], ids=["dense", "sparse"])
def test_points_that_one_camera_sees_leave_the_rest_determined(n, rng):
    places, points = rng.normal(0, 3, (4, 3)), rng.normal(0, 1, (n, 3))
    is_lone = np.arange(n) % 3 == 0
    who, what = np.nonzero((np.arange(4)[:, None] == 0) | ~is_lone)

    def bearing(point, place, seen):
        return (point - place) / np.linalg.norm(point - place) - seen

    rays = points[what] - places[who]
    lengths = np.linalg.norm(rays, axis=1)[:, None]
    found = marginals(Terms(bearing, [what], (places[who], rays / lengths)), points, variance=1)
    information = np.zeros((n, 3, 3))
    across = np.eye(3) - rays[:, None] * rays[:, :, None] / lengths[:, None] ** 2
    np.add.at(information, what, across / lengths[:, None] ** 2)
    assert np.isinf(found.blocks()[is_lone]).all() and len(found.free) == is_lone.sum()
    assert_equal_covariances(found.blocks()[~is_lone], np.linalg.inv(information[~is_lone]))
    assert found.undetermined == [f"x[{k}]" for k in np.flatnonzero(is_lone)]


@pytest.mark.parametrize("seed", range(8))
def test_an_information_matrix_of_low_rank(seed):
    rng = np.random.default_rng(seed)
    rows, data = rng.normal(size=(2, 3)), rng.normal(size=(30, 3))
    terms = Terms(lambda x, y: x - y, [None], data, weights=[rows.T @ rows])
    found = marginals(terms, data.mean(axis=0))
    assert_same_span(found.free, [np.cross(*rows)])
    assert found.variance == pytest.approx((data @ rows.T).var(axis=0, ddof=1).mean())


@SIZES
def test_a_point_that_is_no_minimum(n):
    graph = Graph(n)
    for variance in None, 0.02**2:
        with pytest.raises(ValueError, match=r"x is no minimum.*standard errors away"):
            marginals(graph.terms(), graph.x0, graph.manifold, variance=variance)
    rough = graph.solve(ftol=1e-4).x
    assert np.isfinite(marginals(graph.terms(), rough, graph.manifold, fixed=[[0]]).blocks()).all()


def test_the_farthest_point_is_no_minimum():
    with pytest.raises(ValueError, match=r"x is no minimum.*saddle"):
        marginals(lambda x: x - [2, 0, 0], [-1, 0, 0], sphere.manifold(3))


def test_a_problem_brings_its_own_parts():
    graph = Graph(150)
    x, problem = graph.solve().x, Problem(graph.manifold, residual=graph.terms(), fixed=[[0]])
    found = marginals(problem, x, variance=2)
    expected = marginals(graph.terms(), x, graph.manifold, fixed=[[0]], variance=2)
    assert marginals(problem, x, variables=[7], variance=2).joint() == pytest.approx(
        found.blocks()[7]
    )
    found.blocks()[:] = 0
    np.testing.assert_array_equal(found.blocks(), expected.blocks())
    with pytest.raises(TypeError, match="fixed cannot be given with this Problem"):
        marginals(problem, x, fixed=[[1]])
    for duplicate in pickle.dumps, copy.deepcopy:
        with pytest.raises(TypeError, match="cannot be copied or pickled"):
            duplicate(found)


def test_a_far_bound_does_not_hold_a_variable_that_hardly_matters():
    found = marginals(lambda x: [1 + 1e-30 * x[0]], [1.0], bounds=(0, None), variance=1e4)
    assert found.joint()[0, 0] == pytest.approx(1e64)


@SIZES
def test_nothing_is_free(n):
    terms, x = Terms(lambda a: a - 1, [np.arange(n)]), np.zeros(n)
    for options in {"fixed": [np.arange(n)]}, {"bounds": (None, 0)}:
        assert not marginals(terms, x, **options).joint().any()
