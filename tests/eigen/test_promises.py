"""What docs/eigenspace.md says of statuses, counts, and the choices made for the user."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator, splu

from benchmarks.pencils import laplacian, laplacian_values
from rgeo import Status, eigenspace
from tests.eigen.test_awkward_pencils import chain
from tests.eigen.test_eigenspace import VALUES, A, B, N, check, methods, relative_residuals


@methods
def test_rounding_above_the_tolerance_is_a_success_only_by_default(method):
    a = sp.csr_array(chain(400))
    a, expected = a @ a, (2 * np.sin(np.pi * np.arange(1, 3) / 802)) ** 4
    result = eigenspace(a, 2, method=method)
    check(result, expected, rtol=1e-5)
    assert result.status == Status.ROUNDING and "rounding" in result.message
    assert 1e-8 < relative_residuals(result, a)[0] < 320 * 2.0**-52 * 70**0.5 / expected[0]
    strict = eigenspace(a, 2, method=method, tol=1e-8)
    assert (strict.success, strict.status) == (False, Status.STALLED)


@methods
def test_counts_are_the_vectors_that_each_function_got(method):
    seen = [0, 0, 0]

    def counting(place, times):
        def function(x):
            seen[place] += x.shape[1]
            return times(x)

        return function

    a, b, solve = map(counting, range(3), (A.dot, B.dot, splu(A.tocsc()).solve))
    result = eigenspace(a, 3, b, n=N, preconditioner=solve, method=method)
    check(result, VALUES[:3], B)
    assert [result.a_products, result.b_products, result.preconditioner_products] == seen


@methods
def test_a_preconditioner_for_the_largest_values(method):
    options = {"largest": True, "method": method}
    above = splu(sp.csc_array(1.01 * VALUES[-1] * B - A))
    result = eigenspace(A, 3, B, preconditioner=above, **options)
    check(result, VALUES[-3:], B)
    assert result.a_products < 0.7 * eigenspace(A, 3, B, preconditioner=None, **options).a_products


def test_auto_preconditions_an_operator_only_if_its_rows_are_uneven():
    auto, plain = (eigenspace(aslinearoperator(A), 3, preconditioner=p) for p in ("auto", None))
    assert auto.nit == plain.nit and np.array_equal(auto.vectors, plain.vectors)
    units = sp.diags_array(np.logspace(-4, 4, N))
    a, b = (aslinearoperator(units @ matrix @ units) for matrix in (A, B))
    auto, plain = (eigenspace(a, 3, b, preconditioner=p, max_iter=400) for p in ("auto", None))
    check(auto, VALUES[:3], b)
    assert not plain.success


def test_without_guards_the_start_is_trusted():
    a, x0 = sp.diags_array(np.arange(1.0, 101)), np.eye(100)[:, 4:6]
    check(eigenspace(a, 2, x0=x0, guard=0), [5, 6])
    check(eigenspace(a, 2, x0=x0), [1, 2])


def test_a_large_part_of_the_spectrum_starts_from_lapack(monkeypatch):
    sizes, eigh = [], scipy.linalg.eigh
    monkeypatch.setattr(scipy.linalg, "eigh", lambda a, b: sizes.append(len(a)) or eigh(a, b))
    a, b = laplacian(25, 2)
    for k, expected in (20, []), (40, [625]):
        check(eigenspace(a, k, b), laplacian_values(25, 2)[:k], b)
        assert sizes == expected


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_must_not_be_negative_where_b_vanishes(form):
    a, b = np.diag(np.arange(40.0)), np.diag(np.r_[0, np.ones(39)])
    check(eigenspace(form(a), 2, form(b)), [1, 2], b)
    a[0, 0] = -1
    with pytest.raises(ValueError, match="where B vanishes"):
        eigenspace(form(a), 2, form(b))
