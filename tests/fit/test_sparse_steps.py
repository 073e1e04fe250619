"""Sparse Jacobians: their Cholesky factor, the choice of a solver, and grouped differences."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import splu

from benchmarks.factor_sizes import factor_size, grid
from fit.graphs import Graph
from rgeo import least_squares, product, sphere


def random_blocks(rng, count, ties, widest):
    """Rows that tie a few blocks of columns together, some of which have no row at all."""
    owner = np.repeat(np.arange(count), rng.integers(1, widest + 1, count))
    popularity = rng.random(count) ** 4
    chosen = rng.choice(count, (ties, rng.integers(1, 5)), p=popularity / popularity.sum())
    pattern = (owner == chosen[:, :, None]).any(1).repeat(rng.integers(1, 5, ties), 0)
    return (pattern * rng.standard_normal(pattern.shape))[:, rng.permutation(len(owner))]


def linear(a, b, **options):
    return least_squares(lambda x: a @ x - b, np.zeros(a.shape[1]), jac=lambda x: a, **options)


@pytest.mark.parametrize("seed", range(25))
def test_the_factor_is_that_of_the_damped_normal_matrix(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 120)
    a = random_blocks(rng, count, rng.integers(1, 6 * count), rng.choice([1, 3, 15]))
    a /= np.maximum(np.linalg.norm(a, axis=0), 1e-300)
    b = 1e-3 * rng.standard_normal(len(a))
    first = linear(scipy.sparse.csr_array(a), b, linear_solver="cholesky", max_iter=1)
    expected = np.linalg.solve(a.T @ a + 1e-4 * np.eye(a.shape[1]), a.T @ b)
    np.testing.assert_allclose(first.x, expected, atol=1e-10 * abs(expected).max())
    for solver in "cholesky", "cg":
        result = linear(scipy.sparse.csr_array(a), b, linear_solver=solver)
        least = 0.5 * np.sum((a @ np.linalg.lstsq(a, b, 1e-11)[0] - b) ** 2)
        assert result.success and result.fun == pytest.approx(least, rel=1e-8, abs=1e-20)


@pytest.mark.parametrize("shape", [(60, 60), (12, 12, 12)])
def test_fill_is_no_worse_than_superlus(shape):
    a = grid(shape)
    normal = (a.T @ a + scipy.sparse.eye_array(a.shape[1])).tocsc()
    theirs = splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L.nnz
    assert 0.5 * theirs < factor_size(a).nonzeros < 1.3 * theirs


def test_points_go_first_and_a_hub_goes_last(rng):
    seen = np.column_stack([rng.integers(20, size=2000), 20 + np.arange(2000) // 4, [520] * 2000])
    a = scipy.sparse.csr_array((np.ones(seen.size), seen.ravel(), 3 * np.arange(2001)))
    size = factor_size(a)
    assert size.leaves == 500 and size.nonzeros <= 500 * 6 + 21 * 11


@pytest.mark.parametrize("method", ["lm", "gn"])
def test_accuracy_beyond_that_of_the_normal_equations(method):
    """The second differences of a long chain, with a condition number of 1e8."""
    n = 20_000
    a = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    best = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    result = linear(a, a @ best, method=method)
    assert result.success and abs(result.x - best).max() < 1e-6 and result.nit < 15


@pytest.mark.parametrize("method", ["lm", "gn"])
@pytest.mark.parametrize("options", [{}, {"ftol": 1e-5}])
def test_many_lines_through_timestamps(method, options, rng):
    t, y = 1.7e9 + 10 * np.arange(20.0), rng.normal(0.3 * np.arange(20), 1, (150, 20))
    a = scipy.sparse.block_diag([np.column_stack([t, np.ones(20)])] * 150, "csr")
    least = 0.5 * np.polyfit(t - t[0], y.T, 1, full=True)[1].sum()
    for given in {"jac": lambda x: a}, {"jac_sparsity": a}:
        options = options | {"method": method}
        result = least_squares(lambda x: a @ x - y.ravel(), np.zeros(300), **given, **options)
        assert result.success and result.fun == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(
    ("form", "m", "n", "expected"),
    [
        ("sparse", 110, 100, "qr"),
        ("sparse", 110, 101, "cholesky"),
        ("products", 110, 100, "qr"),
        ("products", 110, 101, "lsqr"),
        ("dense", 49, 200, "qr"),
        ("dense", 51, 201, "qr"),
        ("dense", 50, 201, "lsqr"),
        ("one item", 110, 102, "lsqr"),
    ],
)
def test_the_solver_that_auto_takes(form, m, n, expected, rng):
    a, b = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.1), rng.standard_normal(m)
    given = {
        "dense": {"jac": lambda x: a},
        "products": {"jvp": lambda x, u: a @ u, "vjp": lambda x, v: v @ a},
    }.get(form, {"jac": lambda x: scipy.sparse.csr_array(a)})
    problem = lambda x: a @ x - b, np.eye(n)[0], sphere.manifold(n) if form == "one item" else None
    auto, named, other = (
        least_squares(*problem, linear_solver=solver, max_iter=2, **given).x
        for solver in ("auto", expected, "lsqr" if expected == "qr" else "qr")
    )
    assert np.array_equal(auto, named) and not np.array_equal(auto, other)


@pytest.mark.parametrize("solver", ["qr", "cholesky"])
@pytest.mark.parametrize("method", ["lm", "gn"])
def test_steps_are_shortest_in_the_scaled_variables(solver, method, rng):
    a, b = rng.standard_normal((9, 3)) @ rng.standard_normal((3, 5)), 1e-3 * rng.standard_normal(9)
    a, norms = a / np.linalg.norm(a, axis=0), np.logspace(0, 3, 5)
    jac, options = scipy.sparse.csr_array(a * norms), {"linear_solver": solver, "method": method}
    x = least_squares(lambda x: jac @ (x - 1) - b, np.ones(5), jac=lambda x: jac, **options).x - 1
    units = 1 if (solver, method) == ("qr", "gn") else norms
    shortest = np.linalg.pinv(a * norms / units, 1e-10) @ b
    allowed = 0.1 if solver == "cholesky" else 1e-6
    assert np.linalg.norm(x * units - shortest) < allowed * np.linalg.norm(shortest)


def test_a_factor_that_would_be_dense_is_not_made(rng):
    n = 60_000  # its factor would take hours
    columns = rng.integers(n, size=12 * n)
    a = scipy.sparse.csr_array((rng.standard_normal(12 * n), columns, 4 * np.arange(3 * n + 1)))
    b = rng.standard_normal(3 * n)
    result = linear(a, b, max_time=100)
    assert result.success and abs(a.T @ (a @ result.x - b)).max() < 1e-7


def test_iterations_give_way_to_a_factor_that_is_cheaper(rng):
    a = grid((24, 24, 24))
    a = scipy.sparse.diags_array(10 ** rng.uniform(-6, 0, a.shape[0])) @ a
    result = linear(a, a @ rng.standard_normal(a.shape[1]), method="gn", max_iter=25)
    assert result.success and result.fun < 1e-24


def test_a_row_with_every_variable_is_left_to_lsqr():
    n = 100_000
    a = scipy.sparse.vstack([scipy.sparse.eye_array(n), np.ones((1, n))]).tocsr()
    result = linear(a, np.r_[np.zeros(n), 1.0])
    assert result.success and result.x == pytest.approx(1 / (n + 1))


def test_the_pattern_and_the_form_may_change():
    n, calls = 150, []

    def jac(x):
        calls.append(x)
        rows = np.diag(1 + 3 * x**2) + np.diag(2 * x[1:], 1)
        return scipy.sparse.csr_array(rows) if len(calls) < 4 else rows

    result = least_squares(lambda x: x + x**3 + np.r_[x[1:] ** 2, 0] - 1, np.zeros(n), jac=jac)
    assert result.success and result.fun < 1e-25 and len(calls) > 4


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_grouped_differences_agree_with_scipy(loss):
    graph = Graph(60)
    given = (lambda x: np.r_[graph.residuals(x).ravel(), x[:3]]), graph.numbers(graph.x0)
    sparsity = scipy.sparse.vstack([graph.sparsity(), scipy.sparse.eye_array(3, 180)])
    options = {"loss": loss, "f_scale": 0.02}
    result = least_squares(*given, jac_sparsity=sparsity, **options)
    peer = scipy.optimize.least_squares(*given, ftol=1e-14, xtol=1e-14, **options)
    assert result.success and result.fun == pytest.approx(peer.cost, rel=1e-9)
    assert result.nfev < 70 * result.ngev  # against 360 without groups


def test_a_tridiagonal_jacobian_takes_three_groups():
    def broyden(x):
        return (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1

    n = 50_000
    sparsity = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(n, n))
    result = least_squares(broyden, -np.ones(n), jac_sparsity=sparsity)
    assert result.success and result.fun < 1e-22 and result.nfev <= 7 * result.ngev + 4


def test_groups_of_items_on_a_manifold(rng):
    manifold, targets = product.power(sphere.manifold(3), 200), rng.standard_normal((200, 3))
    units = targets / np.linalg.norm(targets, axis=1, keepdims=True)
    x0 = manifold.retract(units, manifold.random_tangent(rng, units))
    result = least_squares(lambda x: x - units, x0, manifold, jac_sparsity=np.eye(600, dtype=bool))
    assert result.success and abs(result.x - units).max() < 1e-12 and result.nfev < 60


BAD = {
    "residual 1 depends on a variable that jac_sparsity does not list": {"x0": np.ones(3)},
    "residual 1 depends": {},  # which does not show at the start
    r"jac_sparsity has shape \(3, 4\)": {"jac_sparsity": np.ones((3, 4))},
    "jac_sparsity has 2 rows, but the residual has length 3": {"jac_sparsity": np.ones((2, 3))},
    "jac_sparsity is for a residual that has no derivative": {"jac": np.diag},
}


@pytest.mark.parametrize("message", BAD)
def test_a_bad_sparsity_is_named(message):
    def residual(x):
        return x - 2 + [0, x[0] * x[2], 0]

    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(residual, **{"x0": np.zeros(3), "jac_sparsity": np.eye(3)} | BAD[message])
