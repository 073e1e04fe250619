"""`eigenspace` with huge values, singular masses and mixed units."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from benchmarks.awkward import degenerate_pencils, outcomes, pencils
from rgeo import Status, eigenspace
from rgeo._operators import definiteness
from tests.eigen.test_eigenspace import check, methods, relative_residuals

forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, aslinearoperator])


def chain(n):
    return 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def finite_values(a, b, k):
    """By LAPACK on the reversed pencil, which is definite."""
    return 1 / scipy.linalg.eigvalsh(b, a)[::-1][:k]


def check_with_residuals(result, expected, a, b=None):
    check(result, expected, b)
    true = relative_residuals(result, a, b)
    assert result.status == Status.CONVERGED and true.max() <= 1.01e-8
    np.testing.assert_allclose(result.residuals, true, 0.01, 1e-10)


@pytest.mark.parametrize("label", [label for label in pencils.SOLVERS if "rgeo" in label])
def test_seeded_pencils(label):
    found = outcomes(pencils, label, range(160))
    assert found["false"] == []
    assert len(found["solved"]) >= 0.95 * 160


@pytest.mark.parametrize("family", [degenerate_pencils, degenerate_pencils.HERMITIAN])
def test_seeded_degenerate_pencils(family):
    found = outcomes(family, "rgeo, default", range(40))
    assert found["false"] == [] and len(found["solved"]) >= 38


def test_a_light_row_under_a_large_shift():
    assert pencils.by_rgeo(pencils.draw(743)) == (True, True)


def test_the_seeded_pencils_tell_wrong_from_right():
    problem = next(p for p in map(pencils.draw, range(0, 800, 8)) if p.k > 1 and not p.largest)
    values, vectors = scipy.linalg.eigh(problem.a, problem.b)
    assert pencils.is_right(problem, values[: problem.k], vectors[:, : problem.k])
    assert not pencils.is_right(problem, values[1 : problem.k + 1], vectors[:, 1 : problem.k + 1])
    assert not pencils.is_right(problem, values[: problem.k], vectors[:, 1 : problem.k + 1])


@methods
@forms
@pytest.mark.parametrize("penalty", [1e12, 1e20, 1e30])
@pytest.mark.parametrize("given_start", [False, True])
def test_boundary_held_by_a_penalty(method, form, penalty, given_start, rng):
    a = np.kron(chain(12), np.eye(12)) + np.kron(np.eye(12), chain(12))
    edge = np.pad(np.zeros((10, 10), bool), 1, constant_values=True).ravel()
    a[edge, edge] = penalty
    x0 = rng.standard_normal((144, 3)) if given_start else None
    result = eigenspace(form(a), 3, x0=x0, method=method)
    check_with_residuals(result, np.linalg.eigvalsh(a[~edge][:, ~edge])[:3], a)


@forms
@pytest.mark.parametrize("penalty", [2.0**34, 2.0**40, 2.0**49])
def test_two_variables_tied_by_a_penalty(form, penalty):
    tie = np.eye(20)[4] - np.eye(20)[13]
    free = scipy.linalg.null_space(tie[None])
    result = eigenspace(form(chain(20) + penalty * np.outer(tie, tie)), 4)
    assert result.success
    expected = np.linalg.eigvalsh(free.T @ chain(20) @ free)[:4]
    np.testing.assert_allclose(result.values, expected, 1e-6)


def test_ties_that_cannot_be_undone_are_no_success(monkeypatch):
    monkeypatch.setattr(definiteness, "_LARGEST_DENSE", 0)
    tie = np.eye(20)[4] - np.eye(20)[13]
    a = aslinearoperator(chain(20) + 2.0**44 * np.outer(tie, tie))
    assert not eigenspace(a, 2).success


@pytest.mark.parametrize("penalty", [2.0**30, 2.0**40, 2.0**44, 2.0**48])
def test_ties_on_every_variable_do_not_go_unnoticed(monkeypatch, penalty):
    monkeypatch.setattr(definiteness, "_LARGEST_DENSE", 0)
    tie = penalty * np.array([[1, -1], [-1, 1]])
    a = aslinearoperator(np.kron(chain(30), np.eye(2)) + np.kron(np.eye(30), tie))
    inverse = np.kron(np.eye(30), np.linalg.inv(2 * np.eye(2) + tie))
    result = eigenspace(a, 2, preconditioner=inverse)
    expected = np.linalg.eigvalsh(chain(30))[:2]
    assert not result.success or np.allclose(result.values, expected, 1e-6, 0)


def test_a_function_that_cancels_first_is_not_taken_for_its_rounded_entries():
    a, tie = chain(20) / 3, np.eye(20)[[4]] - np.eye(20)[[13]]
    free = scipy.linalg.null_space(tie)
    result = eigenspace(lambda x: a @ x + 1e13 * tie.T @ (tie @ x), 2, n=20)
    check(result, np.linalg.eigvalsh(free.T @ a @ free)[:2])


@methods
@forms
@pytest.mark.parametrize("token", [1e-16, 1e-30])
def test_token_masses(method, form, token):
    b = np.diag(np.where(np.arange(50) % 20 == 3, 1, token))
    result = eigenspace(form(chain(50)), 3, form(b), method=method)
    check_with_residuals(result, finite_values(chain(50), b, 3), chain(50), b)


@methods
@forms
def test_a_huge_wanted_value_leaves_the_others_accurate(method, form):
    a = np.diag(np.r_[1:150, 1e25])
    result = eigenspace(form(a), 3, largest=True, method=method)
    check_with_residuals(result, [148, 149, 1e25], a)


def test_an_unfinished_run_reports_true_residuals_beside_a_huge_value():
    a = scipy.linalg.block_diag(chain(80), -1e18)
    result = eigenspace(a, 3, max_iter=12)
    assert not result.success and result.residuals.max() > 1e-3
    np.testing.assert_allclose(result.residuals, relative_residuals(result, a), 1e-6, 1e-14)


@methods
@forms
@pytest.mark.parametrize(("n", "rank", "k"), [(3, 1, 1), (5, 2, 2), (60, 3, 2), (60, 25, 24)])
def test_mass_of_low_rank(method, form, n, rank, k, rng):
    a, factor = chain(n) + np.eye(n), rng.standard_normal((n, rank))
    b = factor @ factor.T
    result = eigenspace(form(a), k, form(b), method=method)
    check_with_residuals(result, finite_values(a, b, k), a, b)
    with pytest.raises(ValueError, match=f"its rank is {rank}"):
        eigenspace(form(a), rank + 1, form(b))


def test_a_start_without_mass_is_replaced(rng):
    factor = rng.standard_normal((30, 4))
    b, x0 = factor @ factor.T, scipy.linalg.null_space(factor.T)[:, :2]
    check(eigenspace(chain(30), 2, b, x0=x0), finite_values(chain(30), b, 2), b)


@forms
@pytest.mark.parametrize("largest", [False, True])
def test_a_common_null_space_is_left_out(form, largest, rng):
    for rank in 2, 7, 19:
        factor, values = rng.standard_normal((20, rank)), np.arange(rank) - 1.5
        b = factor @ factor.T
        result = eigenspace(form(factor * values @ factor.T), 2, form(b), largest=largest)
        check(result, values[-2:] if largest else values[:2], b)


def test_products_alone_find_a_common_null_space(monkeypatch, rng):
    monkeypatch.setattr(definiteness, "_LARGEST_DENSE", 0)
    edges, weights = np.diff(np.eye(40), axis=0), rng.uniform(1, 2, 39)
    a, b = map(aslinearoperator, (edges.T * weights @ edges, edges.T @ edges))
    check(eigenspace(a, 2, b, largest=True), np.sort(weights)[-2:], b)


@pytest.mark.parametrize(("form", "n"), [(sp.csr_array, 3000), (aslinearoperator, 4200)])
def test_a_barely_indefinite_b_is_refused(form, n):
    shift = 10 * np.sin(np.pi / (2 * n + 2)) ** 2  # between the two lowest values
    b = sp.diags_array([-1.0, 2 - shift, -1], offsets=(-1, 0, 1), shape=(n, n))
    with pytest.raises(ValueError, match=r"B is not positive definite: .* negative eigenvalue"):
        eigenspace(sp.eye_array(n), 2, form(b))


@pytest.mark.parametrize("phase", [1, 1j])
def test_a_large_operator_b_is_checked_beyond_the_reach_of_conjugate_gradients(phase):
    n = 4200
    c = sp.diags_array([-phase, 2.0, -np.conj(phase)], offsets=(-1, 0, 1), shape=(n, n))
    shift = np.mean((2 * np.sin(np.pi * np.array([10, 11]) / (2 * n + 2))) ** 4)
    b = aslinearoperator(c @ c - shift * sp.eye_array(n))
    with pytest.raises(ValueError, match=r"B is not positive definite: .* negative eigenvalue"):
        eigenspace(sp.eye_array(n), 2, b)


def test_a_penalty_does_not_excuse_asymmetry():
    a = np.triu(chain(30))
    a[0, 0] = 1e12
    with pytest.raises(ValueError, match="A is not symmetric"):
        eigenspace(a, 2)
