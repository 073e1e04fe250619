"""Terms without a Jacobian, against the same terms with one and against differences."""

import numpy as np
import pytest
from fit.graphs import Graph, planar_jac
from numba import njit

import rgeo
from benchmarks.autodiff.traced import bundle, unrolled
from benchmarks.compare import example
from rgeo._bundle.result import note_of
from rgeo._native.layouts import leaves


def relative(start, end, turn, shift):
    seen = (start[0].T @ end[0] - turn).ravel(), start[0].T @ (end[1] - start[1]) - shift
    return np.concatenate(seen)


@pytest.mark.parametrize("count", [5, 300])
def test_they_follow_the_path_of_an_exact_jacobian(count):
    graph = Graph(count)
    derived, exact = graph.solve(relative, max_iter=3), graph.solve(jac=planar_jac, max_iter=3)
    assert not note_of(derived) and derived.fun == pytest.approx(exact.fun, rel=1e-12)


def test_a_bundle_in_small_arrays_has_the_gradient_of_the_unrolled_one():
    with_arrays = example("bundle_adjustment").reprojection
    gradients = []
    for problem, x, _ in bundle(with_arrays, None), bundle(unrolled, "differences"):
        gradients.append(np.concatenate([g.ravel() for g in leaves(problem.gradient(x))]))
    np.testing.assert_allclose(*gradients, atol=1e-6 * abs(gradients[0]).max())


def looked_up(a, b, k, table):
    return b - a - table[k]


def branching(a, b, k, table):
    step = b - a
    if k % 2:
        return np.sinh(step - table[k])
    return step - table[k] if step[0] > 0.3 else 2 * (step - table[k])


def filling(a, b, k, table, out):
    out[:] = np.linalg.solve(np.eye(2) + np.outer(a, a), b - a - table[k])


def in_complex_numbers(a, b, k, table):
    return ((b - a - table[k]) @ np.array([1, 1j]) * np.exp(1j * a[0]),)


@pytest.mark.parametrize(
    "function", [looked_up, njit(looked_up), branching, filling, in_complex_numbers]
)
@pytest.mark.parametrize("count", [1, 7, 150])
@pytest.mark.parametrize("loss", ["linear", "cauchy"])
def test_a_chain_of_steps(function, count, loss, rng):
    table, kinds, i = rng.uniform(-0.5, 1, (6, 2)), rng.integers(6, size=count), np.arange(count)
    terms = rgeo.Terms(function, [i, i + 1], kinds, args=(table,), size=2)
    right = np.vstack([[0, 0], table[kinds].cumsum(0)])
    x0 = right + 0.1 * rng.standard_normal(right.shape) * (np.arange(count + 1) > 0)[:, None]
    result = rgeo.least_squares(terms, x0, fixed=[[0]], loss=loss)
    assert result.success and not note_of(result) and np.allclose(result.x, right, atol=1e-7)


def test_a_problem_follows_its_rows_and_args():
    seen, weight = np.ones((3, 1)), np.ones(1)
    terms = rgeo.Terms(lambda x, y, w: x - w * y, [np.arange(3)], seen, args=(weight,))
    problem = rgeo.Problem(rgeo.euclidean.manifold((3, 1)), residual=terms)
    for seen[1], weight[0] in (1, 1), (4, 2):
        assert rgeo.gauss_newton.solve(problem, np.zeros((3, 1))).x == pytest.approx(seen * weight)


@pytest.mark.parametrize("edge", [-1.0, 1.0])
def test_a_kind_that_cannot_be_traced_is_differenced_and_named(edge):
    def awkward(x, y):
        return np.unique(x - y) if x[0] > edge else x - y

    kinds = [
        rgeo.Terms(f, [np.arange(3)], np.full(3, y))
        for f, y in ((awkward, 1.0), (lambda x, y: x - y, 3.0))
    ]
    result = rgeo.least_squares(kinds, np.zeros((3, 1)))
    assert result.success and np.allclose(result.x, 2) and "numpy.unique" in result.message


def test_a_distance_of_zero_at_the_start():
    def stretch(a, b, length):
        return np.linalg.norm(b - a) - length, b[1] - a[1] - 0.6 * length

    terms = rgeo.Terms(stretch, [[0], [1]], np.array([5.0]))
    result = rgeo.least_squares(
        [terms, rgeo.Terms(lambda b: b[0] - 4, [[1]])], np.zeros((2, 2)), fixed=[[0]]
    )
    assert result.success and result.x[1] == pytest.approx([4, 3])
