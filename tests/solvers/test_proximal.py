import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from support.problems import minimize_rayleigh, unit

import rgeo
from benchmarks.compare import example
from rgeo import (
    Status,
    euclidean,
    grassmann,
    oblique,
    orthogonal,
    product,
    rotations,
    sphere,
    stiefel,
)
from solvers.conduct import conduct

A = np.array([3, -2, 0.5])

TestConduct = conduct({"l1": 0.05})


def linear(a, manifold, l1, x0=None, **options):
    options = {"egrad": lambda x: -a, "rng": 0} | options
    return rgeo.minimize(lambda x: -np.vdot(a, x), x0, manifold, l1=l1, **options)


def shrunk(a, by):
    return np.sign(a) * np.maximum(abs(a) - by, 0)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("retraction", ["qr", "exp"])
@pytest.mark.parametrize(("l1", "expected"), [(1, unit([2, -1, 0])), (4, np.eye(3)[0])])
def test_a_linear_cost_on_the_sphere(l1, expected, retraction, scale):
    manifold = sphere.manifold(3, retraction=retraction)
    result = linear(scale * A, manifold, scale * l1, unit([1, 1, 1]))
    assert result.success and result.nit < 10 and result.x[2] == 0
    np.testing.assert_allclose(result.x, expected, atol=1e-10)
    assert result.fun == pytest.approx(scale * (l1 * abs(expected).sum() - A @ expected))


@pytest.mark.parametrize(
    "manifold", [oblique.manifold(40, 5), product.power(sphere.manifold(5), 40)]
)
def test_each_row_is_shrunk_alone(manifold, rng):
    a = rng.standard_normal((40, 5)) + [3, 0, 0, 0, 0]
    a[:, 0] = np.maximum(a[:, 0], 1)
    result, expected = linear(a, manifold, 0.7, np.full((40, 5), 5**-0.5)), shrunk(a, 0.7)
    assert result.success and np.array_equal(result.x == 0, expected == 0)
    np.testing.assert_allclose(
        result.x, expected / np.linalg.norm(expected, axis=1)[:, None], atol=1e-9
    )


@pytest.mark.parametrize(("count", "value", "zeros"), [(4, 2.49, 0.84), (8, 4.98, 0.8)])
@pytest.mark.parametrize("seed", range(3))
def test_compressed_modes(count, value, zeros, seed):
    result = example("compressed_modes").find_modes(256, count, 0.1, seed)
    assert result.success and result.nit < 500 and round(result.fun, 2) == value
    assert np.mean(result.x == 0) > zeros and abs(result.x[result.x != 0]).min() > 1e-14
    np.testing.assert_allclose(result.x.T @ result.x, np.eye(count), atol=1e-14)


def least_subgradient(x, egrad, l1):
    """Its largest entry, by a linear program over the multipliers of x'x = I."""
    p = x.shape[1]
    pairs = [np.outer(*np.eye(p)[[j, k]]) for j in range(p) for k in range(j + 1)]
    normals = np.array([(x @ (s + s.T)).ravel() for s in pairs]).T
    slope, slack = (egrad + l1 * np.sign(x)).ravel(), l1 * (x == 0).ravel()
    rows = np.block([[normals, -np.ones((x.size, 1))], [-normals, -np.ones((x.size, 1))]])
    bounds = [(None, None)] * len(pairs) + [(0, None)]
    limits = np.r_[slack - slope, slack + slope]
    return scipy.optimize.linprog(np.eye(len(bounds))[-1], rows, limits, bounds=bounds).fun


@pytest.mark.parametrize("l1", [0.01, 1, 30])
@pytest.mark.parametrize("manifold", [stiefel.manifold(60, 4), rotations.manifold(4)], ids=str)
def test_sparse_components_are_stationary(manifold, l1, rng):
    data = rng.standard_normal((20, manifold.shape[0]))
    a, w = data.T @ data / 4, np.linspace(1, 2, 4)
    options = {"egrad": lambda x: -2 * a @ x * w, "l1": l1, "rng": rng}
    result = rgeo.minimize(lambda x: -np.vdot(x, a @ x * w), None, manifold, **options)
    assert result.success and result.nit < 200
    assert least_subgradient(result.x, -2 * a @ result.x * w, l1) < 1e-6 * l1
    np.testing.assert_allclose(result.x.T @ result.x, np.eye(4), atol=1e-14)


@pytest.mark.parametrize("shape", [(40, 15), (15, 40)])
def test_the_lasso_agrees_with_coordinate_descent_and_ends_superlinearly(shape, rng):
    a, b, expected = rng.standard_normal(shape), rng.standard_normal(shape[0]), np.zeros(shape[1])
    for k in np.tile(range(shape[1]), 500):
        column = a[:, k]
        expected[k] = shrunk(column @ (b - a @ expected) + column @ column * expected[k], 2) / (
            column @ column
        )
    result = rgeo.minimize(
        lambda x: np.sum((a @ x - b) ** 2) / 2,
        np.zeros(shape[1]),
        euclidean.manifold(shape[1]),
        egrad=lambda x: (a @ x - b) @ a,
        l1=2,
        history=True,
    )
    assert result.success and np.array_equal(result.x == 0, expected == 0)
    np.testing.assert_allclose(result.x, expected, atol=1e-9)
    assert result.history["grad_norm"][-1] < 1e-6 * result.history["grad_norm"][-4]


@pytest.mark.parametrize("size", [1e-8, 1e8])
def test_a_start_at_zero_needs_no_more_work_in_other_units(size, rng):
    a = rng.standard_normal((100, 500)) + 0.5 * rng.standard_normal((100, 1))
    b = a[:, :10] @ rng.standard_normal(10) + 0.1 * rng.standard_normal(100)

    def lasso(size):
        return rgeo.minimize(
            lambda x: np.sum((a @ x / size - b) ** 2) / 2,
            np.zeros(500),
            euclidean.manifold(500),
            egrad=lambda x: (a @ x / size - b) @ a / size,
            l1=0.003 * abs(b @ a).max() / size,
        )

    plain, result = lasso(1), lasso(size)
    assert result.success and result.ngev < 3 * plain.ngev
    np.testing.assert_allclose(result.x / size, plain.x, atol=1e-8)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_lasso_in_unlike_units(has_gradient, rng):
    """Orthonormal columns, but for their units, so each entry is shrunk alone."""
    q, units = np.linalg.qr(rng.standard_normal((30, 12)))[0], np.logspace(-6, 1, 12)
    b = q @ (rng.uniform(2, 3, 12) * units.clip(1) * np.tile([1, -1, 1e-7], 4))
    options = {"egrad": lambda x: (q @ (x / units) - b) @ q / units} if has_gradient else {}
    result = rgeo.minimize(
        lambda x: np.sum((q @ (x / units) - b) ** 2) / 2,
        np.zeros(12),
        euclidean.manifold(12),
        l1=1,
        **options or {"autodiff": "differences"},
    )
    assert result.success and result.nit < 60 and not result.x[2::3].any()
    np.testing.assert_allclose(result.x / units, shrunk(b @ q, units), atol=1e-7)


def test_each_frame_has_a_scale_of_its_own():
    a = np.outer([1, 1e4, 1e9], A)
    result, expected = linear(a, oblique.manifold(3, 3), 1, np.full((3, 3), 3**-0.5)), shrunk(a, 1)
    assert result.success and result.x[0, 2] == 0
    np.testing.assert_allclose(result.x, [unit(row) for row in expected], atol=1e-9)


@pytest.mark.parametrize(("n", "p"), [(6, 3), (5, 5)])
def test_no_zero_of_a_frame_is_mere_rounding(n, p, rng):
    support, manifold = np.eye(p)[np.arange(n) % p], stiefel.manifold(n, p)
    for _ in range(300):
        a = rng.uniform(-0.3, 0.3, (n, p)) + support * rng.uniform(1.5, 3, (n, p))
        result = linear(a, manifold, 1, scipy.linalg.polar(a + rng.normal(0, 0.3, (n, p)))[0])
        assert result.success and np.array_equal(result.x != 0, support)


@pytest.mark.parametrize(
    ("x0", "l1"), [(unit([1, 1, 0]), 0.1), ([1, 0, 0], 2)], ids=["on a face", "at its edge"]
)
def test_a_stationary_start_that_is_no_minimum_is_left(x0, l1):
    a = -np.array([[2, -1, 0], [-1, 2, 0], [0, 0, 0.5]])
    result = minimize_rayleigh(a, x0, l1=l1)
    assert result.success and result.x[2] == 0
    assert result.fun == pytest.approx(l1 * np.sqrt(2) - 3)
    assert minimize_rayleigh(a, x0, l1=l1, max_iter=0).status == Status.MAX_ITER
    assert minimize_rayleigh(a, x0, l1=l1, gtol=1e-9).nit == 0


def test_the_term_alone_curves_down_from_the_densest_frame():
    result = linear(np.zeros((4, 4)), orthogonal.manifold(4), 1, scipy.linalg.hadamard(4) / 2)
    assert result.success and result.fun == pytest.approx(4)


@pytest.mark.parametrize("factors", [0.5, 2, [0, 1, 1], [1, 1.01, 1]])
@pytest.mark.parametrize("x0", [[0, 0, 0], [1, 1, 1]])
def test_a_wrong_gradient_is_named(factors, x0):
    options = {"egrad": lambda x: (x - A) * factors, "l1": 1}
    result = rgeo.minimize(lambda x: np.sum((x - A) ** 2) / 2, x0, euclidean.manifold(3), **options)
    assert result.status == Status.BAD_GRADIENT


def test_a_product_of_flat_and_curved_parts():
    manifold = product.manifold((euclidean.manifold(3), sphere.manifold(3)))
    result = rgeo.minimize(
        lambda x: np.sum((x[0] - A) ** 2) / 2 - A @ x[1], None, manifold, l1=1, rng=0
    )
    assert result.success and result.x[0][2] == result.x[1][2] == 0
    np.testing.assert_allclose(result.x, [[2, -1, 0], unit([2, -1, 0])], atol=1e-7)


def test_a_power_of_orthogonal_matrices_with_ehess_or_an_idle_preconditioner(rng):
    manifold, a = product.power(orthogonal.manifold(4), 2), rng.standard_normal((2, 4, 4))
    plain = linear(a, manifold, 0.5)
    exact = linear(a, manifold, 0.5, ehess=lambda x, u: 0 * u)
    for result in plain, exact:
        assert result.success and (result.x == 0).any()
        assert max(map(least_subgradient, result.x, -a, [0.5] * 2)) < 1e-6
    assert exact.nhev > 0 and exact.ngev < plain.ngev
    assert np.array_equal(linear(a, manifold, 0.5, preconditioner=lambda x, u: 1 / 0).x, plain.x)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_by_default_each_entry_of_the_subgradient_is_tiny_beside_the_weight(scale, rng):
    a, b, l1 = rng.standard_normal((40, 15)), rng.standard_normal(40), 3 * scale

    def egrad(x):
        return scale * np.sinh(a @ x - b) @ a

    options = {"egrad": egrad, "l1": l1}
    result = rgeo.minimize(
        lambda x: scale * np.cosh(a @ x - b).sum(), np.zeros(15), euclidean.manifold(15), **options
    )
    x, slopes = result.x, egrad(result.x)
    least = np.where(x == 0, shrunk(slopes, l1), slopes + l1 * np.sign(x))
    assert result.status == Status.CONVERGED and abs(least).max() < 1.1e-10 * l1
    assert result.grad_norm == pytest.approx(np.linalg.norm(least), abs=1e-13 * l1)


def test_no_weight_and_next_to_none():
    for l1 in 0, 1e-18:
        result = minimize_rayleigh(np.diag([1.0, 2, 3]) + 0.1, unit([1, 2, 3]), l1=l1)
        assert result.success and result.grad_norm < 1e-10


def test_gtol_bounds_the_subgradient():
    result = linear(A, sphere.manifold(3), 1, gtol=1e-2)
    assert (
        result.success
        and least_subgradient(result.x[:, None], -A[:, None], 1) <= result.grad_norm + 1e-9 <= 1e-2
    )


def test_no_success_without_a_stationary_point():
    assert linear(A, sphere.manifold(3), 1, egrad=lambda x: A).status == Status.BAD_GRADIENT
    assert not linear(A, euclidean.manifold(3), 1).success
    options = {"egrad": lambda x: 5 * np.copysign(1, x - 0.3), "l1": 1}
    assert not rgeo.minimize(
        lambda x: 5 * abs(x[0] - 0.3), [2], euclidean.manifold(1), **options
    ).success


def test_many_at_once():
    result = rgeo.minimize_many(lambda x: -A @ x, None, sphere.manifold(3), l1=1, count=3, rng=0)
    assert result.success.all() and not result.x[:, 2].any()


@pytest.mark.parametrize(
    ("manifold", "l1", "message"),
    [
        (sphere.manifold(3), -1, "l1 must be zero or more"),
        (sphere.manifold(3), np.nan, "l1 must be zero or more"),
        (grassmann.manifold(3, 1), 1, "l1 cannot take x: it needs"),
        (sphere.manifold(3, dtype=complex), 1, "l1 needs real points"),
    ],
)
def test_mistakes_are_named(manifold, l1, message):
    with pytest.raises(ValueError, match=message):
        linear(A, manifold, l1)
