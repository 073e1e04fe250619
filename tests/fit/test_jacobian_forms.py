"""Least squares on every manifold, with every form of Jacobian, compiled, and with bad input."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numba import njit, prange
from support.problems import rayleigh
from support.trees import ravel

import rgeo
from fit.every_form import fit_in_every_form
from rgeo import Status, euclidean, gauss_newton, least_squares, linalg, product, sphere


@njit
def on_ellipsoid(x, u, w):
    return u - x * (np.sum(w * x * u) / np.sum(w * x * x))


@njit
def onto_ellipsoid(x, u, w):
    return (x + u) / np.sqrt(np.sum(w * (x + u) ** 2))


# Its metric is not the Euclidean one, and it has no coordinates.
WEIGHTS = np.array([1.0, 4, 9, 0.5, 2])
ELLIPSOID = rgeo.Manifold(
    5,
    4,
    project=on_ellipsoid,
    retract=onto_ellipsoid,
    inner=njit(lambda x, u, v, w: np.sum(w * u * v)),
    riemannian_gradient=njit(lambda x, g, w: on_ellipsoid(x, g / w, w)),
    random_point=lambda rng: onto_ellipsoid(rng.standard_normal(5), 0.0, WEIGHTS),
    data=(WEIGHTS,),
)


def test_every_form_on_a_manifold_of_the_users_own(rng):
    fit_in_every_form(ELLIPSOID, False, rng)


def test_tuple_of_sparse_and_dense_blocks():
    pair = product.manifold((euclidean.manifold(2), euclidean.manifold(1, dtype=np.complex128)))

    def residual(x):
        return [*(x[0] - [1, 2]), x[1][0].real - 3, x[1][0].imag - 4]

    blocks, x0 = (np.eye(4, 2), np.array([[0], [0], [1], [1j]])), ([0, 0], [0])
    for jac in blocks, (scipy.sparse.eye_array(4, 2), blocks[1]):
        result = least_squares(residual, x0, pair, jac=lambda x, jac=jac: jac)
        np.testing.assert_allclose(ravel(result.x), [1, 2, 3 + 4j])


@njit
def broyden(x):
    r = (3 - 2 * x) * x + 1
    for i in range(1, len(x)):
        r[i] -= x[i - 1]
        r[i - 1] -= 2 * x[i]
    return r


@njit
def broyden_jac(x):
    n = len(x)
    data, columns, starts = np.zeros(3 * n), np.zeros(3 * n, np.int32), np.zeros(n + 1, np.int32)
    for i in range(n):
        k = starts[i]
        for j in range(max(i - 1, 0), min(i + 2, n)):
            data[k], columns[k] = (-1.0, 3 - 4 * x[i], -2.0)[j - i + 1], j
            k += 1
        starts[i + 1] = k
    return linalg.Csr(data, columns, starts, (n, n))


@njit
def broyden_jvp(x, u):
    return broyden_jac(x) @ u


@njit
def broyden_vjp(x, v):
    return v @ broyden_jac(x)


@pytest.mark.parametrize("method", ["lm", "gn"])
@pytest.mark.parametrize(
    "given", [{"jac": broyden_jac}, {"jvp": broyden_jvp, "vjp": broyden_vjp}], ids=["jac", "jvp"]
)
def test_large_problem_forms_nothing_square(method, given):
    # A dense matrix would take 320 GB.
    result = least_squares(broyden, -np.ones(200_000), method=method, **given)
    assert result.success and result.nit < 12 and result.nhev < 250
    assert np.linalg.norm(broyden(result.x)) < 1e-12  # the rounding of so many terms
    with pytest.raises(ValueError, match="will not fit; use linear_solver='lsqr'"):
        least_squares(broyden, -np.ones(200_000), linear_solver="qr", **given)


def test_differences_refuse_a_matrix_that_would_not_fit():
    with pytest.raises(ValueError, match="will not fit; give a sparse jac"):
        least_squares(broyden, -np.ones(200_000), autodiff="differences")
    with pytest.raises(ValueError, match=r"will not fit; give a sparse jac.*line \d+ .* steps"):
        least_squares(broyden, -np.ones(200_000))


def test_few_residuals_in_many_variables(rng):
    a = rng.standard_normal((3, 100_000))
    result = least_squares(
        lambda x: a @ x - 1, None, sphere.manifold(100_000), jac=lambda x: a, rng=rng
    )
    assert result.success and result.nit < 12
    np.testing.assert_allclose(a @ result.x, 1, atol=1e-12)


def test_sparse_pattern_may_grow():
    def jac(x):  # of the products of neighbours, which is mostly zeros at the start
        return scipy.sparse.csr_array(np.diag(np.r_[1, x[:-1]]) + np.diag(x[1:], -1))

    result = least_squares(lambda x: x * np.r_[1, x[:-1]] - 1, np.zeros(5), jac=jac)
    assert result.success
    np.testing.assert_allclose(result.x, 1)


@njit
def offsets(x, target):
    return x - target


@njit
def identity(x, target):
    return np.eye(len(x))


@njit(parallel=True)
def nearest_on_sphere(targets, x0):
    points = np.empty_like(targets)
    for i in prange(len(targets)):
        problem = rgeo.Problem(
            sphere.manifold(3), residual=offsets, jac=identity, args=(targets[i],)
        )
        points[i] = gauss_newton.solve(problem, x0, loss="huber", f_scale=10.0).x
    return points


def test_runs_under_prange(rng):
    targets = rng.standard_normal((50, 3))
    nearest = targets / np.linalg.norm(targets, axis=1, keepdims=True)
    np.testing.assert_allclose(nearest_on_sphere(targets, np.eye(3)[0]), nearest, atol=1e-8)


def test_problem_pickles_and_leaves_its_input_alone():
    x0, target = np.zeros(3), np.arange(3.0)
    problem = rgeo.Problem(euclidean.manifold(3), residual=offsets, jac=identity, args=(target,))
    for same in problem, pickle.loads(pickle.dumps(problem)):
        np.testing.assert_allclose(gauss_newton.solve(same, x0).x, [0, 1, 2], atol=1e-15)
    assert not x0.any() and list(target) == [0, 1, 2]


@pytest.mark.parametrize(
    ("residual", "x0", "best"),
    [
        (lambda x: x[0] ** 2 - 4, 1, [2]),
        (njit(lambda x: x[0] ** 2 - 4), [1], [2]),
        (njit(lambda x: (x[0] - 1, x[1] - 2)), (0, 0), [1, 2]),
        (njit(lambda x: [x[0] - 1, x[1] - 2]), np.zeros(2, np.float32), [1, 2]),
        (njit(lambda x: x.T - np.eye(3, 2)), np.zeros((2, 3), order="F"), np.eye(2, 3)),
        (lambda z: (z * z + 1).view(float), [1 + 1j], [1j]),
    ],
)
def test_start_and_residual_in_any_form(residual, x0, best):
    result = least_squares(residual, x0)
    assert result.success
    np.testing.assert_allclose(result.x, best, atol=1e-12)


def test_a_residual_of_any_shape_is_read_in_c_order(rng):
    a, b = rng.standard_normal((6, 2)), rng.standard_normal(6)
    result = least_squares(
        lambda x: np.asfortranarray((a @ x - b).reshape(2, 3)), [0, 0], jac=lambda x: a
    )
    assert result.success and result.x == pytest.approx(np.linalg.lstsq(a, b)[0])


@pytest.mark.parametrize(
    "given", [{"autodiff": "differences"}, {"jac_sparsity": np.eye(3)}], ids=["dense", "groups"]
)
def test_nfev_counts_the_calls_for_differences(given):
    calls = []
    result = least_squares(lambda x: (calls.append(1), np.exp(x) - 2)[1], np.zeros(3), **given)
    assert result.success and result.nfev == len(calls) > 2 * result.ngev > 0


def shifted(x):
    return x - 1


def csr_of(indices, indptr, shape=(2, 2)):
    return lambda x: linalg.Csr(np.ones(2), np.array(indices), np.array(indptr), shape)


BAD = {
    "residual returned has length 3, but the residual at x0 had length 2": {
        "residual": lambda x: np.r_[x - 1, [1] * bool(x.any())]
    },
    "residual returned is empty": {"residual": lambda x: []},
    "has 4 real numbers, but the residual at x0 had 2": {
        "residual": lambda x: x - 1j if x.any() else x - 1
    },
    "residual returned must be an array of numbers": {"residual": lambda x: None},
    "residual returned must be an array of real numbers": {"residual": njit(lambda x: None)},
    "residual must be a function": {"residual": None},
    "the residual, or its square, is NaN or infinite at x0": {"residual": lambda x: x + np.nan},
    "the Jacobian is NaN or infinite at x0": {"jac": lambda x: np.full((2, 2), np.inf)},
    "Jacobian is NaN": {"jvp": lambda x, u: u * np.nan, "vjp": lambda x, v: v},
    r"jac returned has shape \(3, 2\) but must have shape \(2, 2\)": {
        "jac": lambda x: np.ones((3, 2))
    },
    r"jac returned has shape \(4,\)": {"jac": njit(lambda x: np.ones(4))},
    r"jac returned has shape \(2, 3\)": {"jac": lambda x: scipy.sparse.eye_array(2, 3)},
    "jac returned is complex": {"jac": lambda x: 1j * np.eye(2)},
    "returned is complex but": {"jac": lambda x: 1j * scipy.sparse.eye_array(2)},
    "jac returned is a sparse matrix whose indices": {"jac": csr_of([0, 2], [0, 1, 2])},
    "indices do not fit": {"jac": csr_of([0, 1], [0, 1, 3])},
    "jac must be a function": {"jac": "exact"},
    "jvp returned has length 1": {"jvp": lambda x, u: u[:1], "vjp": lambda x, v: v},
    r"vjp returned has shape \(1,\)": {"jvp": lambda x, u: u, "vjp": lambda x, v: v[:1]},
    "vjp is not the adjoint of jvp": {"jvp": lambda x, u: u, "vjp": lambda x, v: -v},
    "jvp and vjp come together": {"jvp": shifted},
    "not both": {"jac": shifted, "jvp": shifted, "vjp": shifted},
    "method must be one of lm, gn": {"method": "other"},
    "loss must be one of linear, huber, cauchy": {"loss": "square"},
    "f_scale must be positive": {"f_scale": 0},
    "linear_solver must be one of": {"linear_solver": "lu"},
    "need terms, a sparse jac or jac_sparsity": {"linear_solver": "cholesky"},
    "ftol must be at least 0 and less than 1": {"ftol": -1e-8},
    "fixed needs a residual that is given as Terms": {"fixed": [[0]]},
    "has no option 'xtol'": {"xtol": 1e-8},
    "x0 holds NaN": {"x0": [0, np.nan]},
    "x0 is empty": {"x0": []},
    "x0 can be None only with a manifold": {"x0": None},
    "x0 is not on the manifold": {"manifold": sphere.manifold(2)},
    "manifold must be a Manifold": {"manifold": shifted},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(**{"residual": shifted, "x0": np.zeros(2)} | BAD[message])


def test_a_problem_has_a_cost_or_a_residual():
    with pytest.raises(ValueError, match="needs a problem with a residual"):
        gauss_newton.solve(rayleigh(np.eye(2)), np.eye(2)[0])
    with pytest.raises(TypeError, match="residual cannot also have cost"):
        rgeo.Problem(sphere.manifold(2), shifted, residual=shifted)
    with pytest.raises(TypeError, match="residual, which is missing"):
        rgeo.Problem(sphere.manifold(2), jac=shifted)


def test_solve_reports_nan_at_the_start():
    problem = rgeo.Problem(euclidean.manifold(1), residual=offsets, args=(np.full(1, np.nan),))
    assert gauss_newton.solve(problem, np.ones(1)).status == Status.NOT_FINITE


def test_exceptions_reach_the_caller():
    with pytest.raises(ZeroDivisionError):
        least_squares(shifted, [0.0], jac=lambda x: [[1 / int(x[0] < 0.5)]])
