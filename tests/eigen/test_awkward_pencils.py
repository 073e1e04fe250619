"""`eigenspace` with huge values, singular masses and mixed units."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from benchmarks.awkward import outcomes, pencils
from rgeo import Status, eigenspace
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
@pytest.mark.parametrize("penalty", [2.0**34, 2.0**40])
def test_two_variables_tied_by_a_penalty(form, penalty):
    tie = np.eye(20)[4] - np.eye(20)[13]
    free = scipy.linalg.null_space(tie[None])
    result = eigenspace(form(chain(20) + penalty * np.outer(tie, tie)), 4)
    assert result.success
    expected = np.linalg.eigvalsh(free.T @ chain(20) @ free)[:4]
    np.testing.assert_allclose(result.values, expected, 0, 1e-15 * penalty)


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


def test_a_common_null_space_is_solved_or_named(rng):
    for rank in range(4, 20):
        factor, values = rng.standard_normal((20, rank)), np.arange(1.0, rank + 1)
        try:
            result = eigenspace(factor * values @ factor.T, 2, factor @ factor.T)
        except ValueError as error:
            assert "null vector in common" in str(error)
        else:
            assert result.success and np.allclose(result.values, [1, 2])


def test_a_penalty_does_not_excuse_asymmetry():
    a = np.triu(chain(30))
    a[0, 0] = 1e12
    with pytest.raises(ValueError, match="A is not symmetric"):
        eigenspace(a, 2)
