"""The default inner iteration of trust regions: its counts, and its preconditioner."""

import numpy as np
import pytest
import scipy.sparse
from numba import njit

import rgeo
from benchmarks import smooth_suite
from rgeo._native.memory import pointer
from rgeo._steps import recycling


def test_a_quarter_fewer_products_than_the_classical_rule():
    ratios = np.array(
        [
            smooth_suite.counts(name, range(4), gtol=1e-6)
            / smooth_suite.counts(name, range(4), gtol=1e-6, theta=1)
            for name in smooth_suite.PROBLEMS
        ]
    )
    products, iterations = np.exp(np.log(ratios).mean(axis=0))
    assert products < 0.79 and ratios[:, 0].max() < 1.1 and iterations < 1.15


@pytest.mark.parametrize("name", smooth_suite.SINGULAR)
def test_a_singular_hessian_needs_no_option(name):
    by_default = smooth_suite.counts(name, range(4), gtol=1e-6)[0]
    assert by_default < 1.1 * smooth_suite.counts(name, range(4), gtol=1e-6, theta=0.5)[0]


@pytest.mark.parametrize("unit", [2.0**-400, 2.0**400])
def test_the_scale_of_the_cost_changes_nothing(unit, rng):
    manifold, *functions = smooth_suite.brockett(20, 3)(rng)
    scaled = [lambda *x, f=f: unit * f(*x) for f in functions]
    x0 = manifold.random_point(rng)
    plain = rgeo.rtr.solve(rgeo.Problem(manifold, *functions), x0, gtol=1e-7)
    result = rgeo.rtr.solve(rgeo.Problem(manifold, *scaled), x0, gtol=1e-7 * unit)
    assert result.success and (result.nit, result.nhev) == (plain.nit, plain.nhev)


@njit
def cost(x, a, ballast):
    return np.sum(x * (a @ x)) / 2


@njit
def egrad(x, a, ballast):
    return a @ x


@njit
def ehess(x, u, a, ballast):
    return a @ u


@njit
def count_in_jitted_code(manifold, x0, a, ballast):
    problem = rgeo.Problem(manifold, cost, egrad, ehess, args=(a, ballast))
    return rgeo.rtr.solve(problem, x0, gtol=1e-8).nhev


def test_large_points_keep_pairs_only_if_the_data_are_larger_still():
    """The functions ignore the ballast, which stands for the data of a costly product."""
    a = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(1100, 1100)).tocsr()
    manifold, counts = rgeo.sphere.manifold(1100), []
    x0 = manifold.random_point(0)
    for ballast in np.zeros(1), np.zeros(20_000):
        options = {"egrad": egrad, "ehess": ehess, "args": (a, ballast), "gtol": 1e-8}
        counts.append(rgeo.minimize(cost, x0, manifold, **options).nhev)
        assert rgeo.minimize(cost, x0, manifold, callback=[].append, **options).nhev == counts[-1]
        assert count_in_jitted_code(manifold, x0, rgeo.linalg.csr(a), ballast) == counts[-1]
    assert counts[1] < 0.9 * counts[0]


def test_sparse_and_dense_data_count_alike_for_python_functions():
    a = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(7000, 7000)).tocsr()
    manifold, dense = rgeo.sphere.manifold(7000), np.ones((400, 400))
    functions, x0 = (cost.py_func, egrad.py_func, ehess.py_func), manifold.random_point(0)
    counts = [
        rgeo.rtr.solve(rgeo.Problem(manifold, *functions, (a, ballast)), x0, gtol=1e-5).nhev
        for ballast in (None, dense, scipy.sparse.csr_array(dense))
    ]
    assert counts[0] != counts[1] == counts[2]


def path(n, *ballast, exact=True, **options):
    """The costs of a run on a sphere in n numbers, with Python functions."""
    d, manifold = np.linspace(1, 100, n), rgeo.sphere.manifold(n)
    if exact:
        options |= {"egrad": lambda x, *_: 2 * d * x, "ehess": lambda x, u, *_: 2 * d * u}
    else:
        options["autodiff"] = "differences"
    options |= {"args": ballast, "gtol": 1e-5, "history": True, "rng": 0}
    return list(rgeo.minimize(lambda x, *_: x @ (d * x), None, manifold, **options).history["fun"])


def test_where_the_textbook_rule_is_the_default():
    assert path(12) == path(12, theta=1)
    assert path(13) != path(13, theta=1) == path(13, kappa=0.1)
    for options in {"randomize": True}, {"exact": False}:
        assert path(40, **options) == path(40, theta=1, **options)


@pytest.mark.parametrize(("largest", "data"), [(6250, 0), (10_000, 160_000), (65_536, 1_100_000)])
def test_the_largest_point_that_keeps_pairs(largest, data):
    """Up to it, more data change nothing. Beyond it they do, unless that is the limit for all."""
    some, plenty = np.zeros(data), np.zeros(2 * 10**6)
    assert path(largest, some, max_iter=12) == path(largest, plenty, max_iter=12)
    beyond = path(largest + 1, some, max_iter=12)
    if largest < 65_536:
        assert beyond != path(largest + 1, plenty, max_iter=12)
    else:
        assert beyond == path(largest + 1, max_iter=12)


@njit
def fill_middle(small, count, middle):
    return recycling._fill_middle(pointer(small, small), count, pointer(middle, middle))


@pytest.mark.parametrize("count", [1, 5, recycling._KEPT])
def test_the_compact_form_is_that_of_bfgs(count, rng):
    s = rng.standard_normal((count, 30))
    y, expected = s * np.arange(1, 31) / 10 + 0.1 * rng.standard_normal(s.shape), np.eye(30)
    for step, change in zip(s, y):
        turn = np.eye(30) - np.outer(step, change) / (step @ change)
        expected = turn @ expected @ turn.T + np.outer(step, step) / (step @ change)
    rows = np.stack([s, y], axis=1).reshape(-1, 30)
    small = np.full((3 * recycling._KEPT, 2 * recycling._KEPT), np.nan)
    small[:count, : 2 * count], middle = y @ rows.T, np.full((2 * count, 2 * count), np.nan)
    assert fill_middle(small, count, middle)
    np.testing.assert_allclose(np.eye(30) + rows.T @ middle @ rows, expected, atol=1e-11)
    small[count - 1, 2 * count - 2] = -1.0
    assert not fill_middle(small, count, middle)
