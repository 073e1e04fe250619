"""`minimize`: what it accepts, and how it explains what it does not."""

import io
import pickle
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse
from numba import njit
from support.problems import (
    brockett,
    brockett_data,
    brockett_egrad,
    brockett_ehess,
    minimize_rayleigh,
    quadratic,
    quadratic_egrad,
)

import rgeo
from rgeo import product, rotations, sphere, stiefel

D = np.diag([1.0, 2, 3, 4])
HALVES = np.full(4, 0.5)


def read_only(a):
    a = a.copy()
    a.flags.writeable = False
    return a


FORMS = {
    "list": lambda a: a.tolist(),
    "integer": lambda a: a.astype(int),
    "float32": lambda a: a.astype(np.float32),
    "fortran": np.asfortranarray,
    "strided": lambda a: a.repeat(2, -1)[..., ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "big-endian": lambda a: a.astype(">f8"),
    "read-only": read_only,
}


def solve_brockett(x0, a, w):
    derivatives = {"egrad": brockett_egrad, "ehess": brockett_ehess}
    return rgeo.minimize(brockett, x0, stiefel.manifold(6, 2), args=(a, w), **derivatives)


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_input_gives_the_same_result(form):
    a, w = np.round(4 * brockett_data(6, 2)[0]), np.array([1.0, 2])
    clean = (np.eye(6, 2), a, w)
    given = [form(array.copy()) for array in clean]
    expected, result = solve_brockett(*clean), solve_brockett(*given)
    assert result.success and result[1:9] == expected[1:9]
    np.testing.assert_array_equal(result.x, expected.x)
    for before, after in zip(clean, given):
        np.testing.assert_array_equal(before, after)


def test_integer_indices_stay_integers():
    @njit
    def cost(x, a, order):
        return x[order] @ (a @ x[order])

    @njit
    def egrad(x, a, order):
        return (2 * (a @ x[order]))[order]

    args = D.astype(int), [3, 2, 1, 0]
    result = rgeo.minimize(cost, HALVES, sphere.manifold(4), egrad=egrad, args=args)
    np.testing.assert_allclose(abs(result.x), [0, 0, 0, 1], atol=1e-10)


def test_rounding_in_the_start_is_mended():
    a, w, x0, _ = brockett_data(6, 2)
    start = rgeo.minimize(
        brockett,
        x0.astype("f4"),
        stiefel.manifold(6, 2),
        egrad=brockett_egrad,
        args=(a, w),
        max_iter=0,
    ).x
    np.testing.assert_allclose(start.T @ start, np.eye(2), atol=1e-15)
    np.testing.assert_allclose(start, x0, atol=1e-6)


def test_a_start_may_be_off_by_2e_3():
    assert minimize_rayleigh(D, [1 + 1.9e-3, 0, 0, 0]).fun == pytest.approx(1, abs=1e-14)
    with pytest.raises(ValueError, match="x0 is not on the manifold"):
        minimize_rayleigh(D, [1 + 2.1e-3, 0, 0, 0])


def test_random_start_comes_from_rng():
    first, again, seeded, other = (
        minimize_rayleigh(D, None, rng=rng, max_iter=0).x
        for rng in (np.random.default_rng(1), np.random.default_rng(1), 1, 2)
    )
    assert np.array_equal(first, again) and np.array_equal(first, seeded)
    assert not np.allclose(first, other)
    assert minimize_rayleigh(D, None).fun == pytest.approx(1)


@njit
def unknown_call(x, a):
    return np.no_such_function(x)


@njit
def too_short(x, a):
    return x[1:]


@njit
def a_column(x, a):
    return x.reshape(-1, 1)


@njit
def a_number(x, a):
    return 1.0


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x0": [1, np.nan, 0, 0]}, ValueError, "x0 holds NaN"),
        ({"x0": [1, np.inf, 0, 0]}, ValueError, "x0 holds NaN or infinity"),
        ({"x0": [1, 0, 0]}, ValueError, r"x0 has shape \(3,\) but must have shape \(4,\)"),
        ({"x0": np.eye(4, 1)}, ValueError, r"x0 has shape \(4, 1\)"),
        ({"x0": 1.0}, ValueError, r"x0 has shape \(\)"),
        ({"x0": [1, 0.1, 0, 0]}, ValueError, "x0 is not on the manifold sphere.*length 1.*0.005"),
        ({"x0": [0, 0, 0, 0]}, ValueError, "x0 is not on the manifold"),
        ({"x0": HALVES * 1j}, ValueError, "x0 is complex"),
        ({"x0": "abcd"}, TypeError, "x0 must be an array of numbers"),
        ({"x0": [[1, 0], [0]]}, TypeError, "x0 must be an array of numbers"),
        ({"x0": None, "rng": "seed"}, TypeError, "rng must be"),
        ({"manifold": sphere}, TypeError, "manifold must be a Manifold"),
        ({"method": "simplex"}, ValueError, "method must be one of 'rtr'"),
        ({"max_itr": 5}, TypeError, "no option 'max_itr'; did you mean 'max_iter'"),
        ({"beta": "dai-yuan"}, TypeError, "method 'rtr' has no option 'beta'"),
        ({"method": "cg", "beta": "fast"}, ValueError, "beta must be one of hager-zhang"),
        ({"gtol": "small"}, TypeError, "gtol must be a number"),
        ({"max_iter": 2.5}, TypeError, "max_iter must be a whole number"),
        ({"cost": 3}, TypeError, "cost must be a function"),
        ({"cost": None}, TypeError, "needs cost"),
        ({"cost": unknown_call}, TypeError, "(?s)cost failed to compile.*no_such_function"),
        ({"cost": too_short}, ValueError, "what cost returned must be a real scalar"),
        ({"cost": too_short.py_func}, ValueError, "what cost returned must be a real scalar"),
        ({"cost": lambda x, a: None}, TypeError, "what cost returned must be"),
        ({"cost": lambda x, a: 1j}, ValueError, "take its real part"),
        ({"egrad": too_short}, ValueError, r"what egrad returned has shape \(3,\)"),
        ({"egrad": too_short.py_func}, ValueError, r"what egrad returned has shape \(3,\)"),
        ({"egrad": a_column}, ValueError, r"what egrad returned has shape \(4, 1\)"),
        ({"egrad": a_number}, ValueError, "what egrad returned must be an array"),
        ({"ehess": too_short}, TypeError, "ehess failed to compile"),
        ({"ehess": lambda x, u, a: u[:2]}, ValueError, "what ehess returned has shape"),
        ({"ehess": lambda x, u, a: u * np.nan}, ValueError, "Hessian .* NaN"),
        ({"grad": quadratic_egrad}, TypeError, "not both"),
        ({"l1": 1, "batch_egrad": quadratic_egrad}, TypeError, "l1 and batch_egrad together"),
        ({"bounds": (0, 1), "batch_egrad": quadratic_egrad}, TypeError, "batch_egrad together"),
        ({"args": ()}, TypeError, "cost failed to compile"),
        ({"args": ({"a": D},)}, TypeError, "args holds a value that jitted functions cannot take"),
        ({"args": (D * np.nan,)}, ValueError, "the cost is NaN or infinite at x0"),
        ({"egrad": lambda x, a: x * np.nan}, ValueError, "the gradient is NaN"),
        ({"preconditioner": lambda x, u, a: -u}, ValueError, "must be positive definite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(change, error, message):
    call = {"cost": quadratic, "x0": HALVES, "manifold": sphere.manifold(4), "args": (D,)}
    with pytest.raises(error, match=message):
        rgeo.minimize(**call | {"egrad": quadratic_egrad} | change)


def test_the_item_that_is_off_its_manifold_is_named():
    manifold = product.manifold((sphere.manifold(4), product.power(rotations.manifold(3), 5)))
    stack = np.tile(np.eye(3), (5, 1, 1))
    stack[3, 0, 0] = -1
    with pytest.raises(ValueError, match=r"item 3 of factor 1 of x0 .* determinant 1"):
        rgeo.minimize(lambda x: 0.0, (HALVES, stack), manifold, egrad=lambda x: x)
    with pytest.raises(ValueError, match="x0 must be a tuple of 2 parts"):
        rgeo.minimize(lambda x: 0.0, stack, manifold, egrad=lambda x: x)


@njit
def both(x, a):
    ax = a @ x
    return x @ ax, 2 * ax


@njit
def riemannian_gradient(x, a):
    return 2 * (a @ x - (x @ (a @ x)) * x)


@njit
def riemannian_hessian(x, u, a):
    return 2 * (a @ u - (x @ (a @ u)) * x - (x @ (a @ x)) * u)


@njit
def in_place(x, a, out):
    for i in range(len(x)):
        out[i] = 2 * a[i, i] * x[i]


@pytest.mark.parametrize(
    "functions",
    [
        {"cost": None, "cost_and_egrad": both},
        {"cost": None, "cost_and_egrad": both.py_func},
        {"cost_and_egrad": both},
        {"grad": riemannian_gradient},
        {"grad": riemannian_gradient, "hess": riemannian_hessian},
        {"egrad": in_place},
        {"egrad": in_place.py_func},
        {"egrad": lambda x, a: list(2 * a @ x)},
        {"egrad": njit("f8[:](f8[:], f8[:, :])")(lambda x, a: 2 * np.diag(a) * x)},
        {"egrad": njit(lambda x, *args: 2 * (args[0] @ x))},
        {"egrad": njit(lambda x, a, factor=2.0: factor * (a @ x))},
    ],
    ids=lambda functions: "-".join(functions),
)
def test_every_way_to_give_derivatives(functions):
    call = {"cost": quadratic, "x0": HALVES, "manifold": sphere.manifold(4), "args": D}
    result = rgeo.minimize(**call | functions)
    assert result.success and result.nit < 10
    np.testing.assert_allclose(abs(result.x), np.eye(4)[0], atol=1e-10)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "lil"])
def test_sparse_matrices_in_args(layout):
    a = scipy.sparse.diags([-1, 2, -1], [-1, 0, 1], (30, 30), layout, dtype=int)
    result = rgeo.minimize(
        quadratic, None, sphere.manifold(30), egrad=quadratic_egrad, args=(a,), rng=0
    )
    assert result.fun == pytest.approx(2 - 2 * np.cos(np.pi / 31))


def test_named_tuples_in_args_keep_their_fields():
    class Model(NamedTuple):
        a: np.ndarray
        T: float

    cost, egrad = njit(lambda x, m: m.T * x @ (m.a @ x)), njit(lambda x, m: 2 * m.T * (m.a @ x))
    result = rgeo.minimize(cost, HALVES, sphere.manifold(4), egrad=egrad, args=(Model(D, 3.0),))
    assert result.fun == pytest.approx(3)


def test_result_prints_and_pickles():
    result = minimize_rayleigh(D, HALVES, history=True)
    assert "Converged" in repr(result) and f"nit: {result.nit}" in repr(result)
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result) and copy.status is result.status
    np.testing.assert_array_equal(copy.history, result.history)


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_is_announced_on_a_terminal_only(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    novel = NamedTuple(f"Novel{terminal}", [("a", float)])(1.0)  # a type that no cache holds
    cost, egrad = njit(lambda x, _: x[0]), njit(lambda x, _: np.eye(4)[0])
    for _ in range(2):
        rgeo.minimize(cost, HALVES, sphere.manifold(4), egrad=egrad, args=(novel,))
    assert stream.getvalue().count("compiling") == terminal


def test_stored_results_name_only_public_classes():
    """So that they open in later releases, however the private modules are rearranged."""
    for result in minimize_rayleigh(D, HALVES, history=True), rgeo.eigenspace(D, 2):
        stored = pickle.dumps(result)
        assert b"rgeo" in stored and b"rgeo._" not in stored
    # The order of the fields and the numbers of the statuses are part of the stored form.
    assert (
        " ".join(rgeo.Result._fields) == "x fun grad_norm success status nit nfev ngev nhev history"
    )
    assert [rgeo.Status(code).name for code in (0, 1, 2, 5)] == [
        "CONVERGED",
        "ROUNDING",
        "MAX_ITER",
        "STALLED",
    ]


def test_large_problems_without_a_gradient_are_told_the_choices():
    with pytest.raises(ValueError, match=r"1001 numbers .* egrad.*leave autodiff out"):
        rgeo.minimize(np.sum, None, sphere.manifold(1001), autodiff="differences")
    options = {"max_iter": 0, "autodiff": "differences"}
    largest = rgeo.minimize(np.sum, np.eye(1, 1000)[0], sphere.manifold(1000), **options)
    assert largest.grad_norm == pytest.approx(np.sqrt(999))
