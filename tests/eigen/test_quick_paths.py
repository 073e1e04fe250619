"""The compiled short cuts of `eigenspace`, against the plain ways to the same results."""

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.eigen.hermitian import in_random_phases, magnetic
from rgeo import eigenspace
from rgeo._eigen.balance import _from_entries
from rgeo._operators.block_operator import as_operator
from rgeo._operators.mirrored_entries import is_mirrored

A = magnetic(7)[0]


def scan(a):
    lengths, diagonal = np.empty((2, a.shape[0]))
    return is_mirrored(a, lengths, diagonal), lengths, diagonal


def test_one_pass_gives_lengths_and_diagonal():
    holds, lengths, diagonal = scan(A)
    assert holds and np.array_equal(diagonal, A.diagonal().real)
    assert np.allclose(lengths, np.linalg.norm(A.toarray(), axis=1))


@pytest.mark.parametrize("change", [1e-9j, np.nan, np.inf])
def test_one_pass_misses_no_wrong_entry(change):
    for k in range(A.nnz):
        a = A.copy()
        a.data[k] += change
        assert not scan(a)[0]


@pytest.mark.parametrize("place", [(0, 48), (48, 0), (20, 3), (3, 20)])
def test_one_pass_misses_no_lone_entry(place):
    a = sp.csr_array(A + sp.coo_array(([1.0], ([place[0]], [place[1]])), A.shape))
    assert not scan(a)[0]
    with pytest.raises(ValueError, match="not Hermitian"):
        eigenspace(a, 2)


@pytest.mark.parametrize("factor", [1.0, 1e-170, 1e170])
def test_sparse_rows_balance_as_dense_ones(factor):
    units = sp.diags_array(np.logspace(-5, 5, 49))
    a, start = sp.csr_array(units @ A @ units), np.ones(49)
    dense = _from_entries(a.toarray(), factor, start)
    assert np.allclose(_from_entries(a, factor, start), dense, 1e-10, 0.0)


def test_duplicates_cancel_before_balancing():
    a = sp.csr_array(([1e9, -1e9, 1.0, 4.0], [0, 0, 0, 1], [0, 3, 4]), (2, 2))
    assert np.allclose(_from_entries(a, 1.0, np.ones(2)), [1.0, 4.0]) and a.nnz == 4


@pytest.mark.parametrize("width", range(1, 20))
def test_sparse_products_of_any_width(width):
    x = np.random.default_rng(0).standard_normal((49, 2 * width)).view(complex)
    for a in A, sp.diags_array(np.arange(1.0, 50)):
        assert np.allclose(as_operator(a, "A", 49) @ x, a @ x)
        assert np.allclose(as_operator(a, "A", 49) @ x.real, a @ x.real)


@pytest.mark.parametrize("tol", [None, 1e-4])
@pytest.mark.parametrize("seed", range(5))
def test_leaning_start_finds_large_values_on_soft_rows(seed, tol):
    """Three copies of the top value are spread over short rows, and the long ones are exact."""
    spread = [np.full((200, 200), 1.01 / 200)] * 3
    stiff = sp.diags_array(np.r_[1.0, 0.9, 0.8, 0.7, np.logspace(-1, -6, 100)])
    a = in_random_phases(sp.block_diag([stiff, *spread]))
    result = eigenspace(a, 4, largest=True, tol=tol, rng=seed)
    assert result.success and np.allclose(result.values, [1.0, 1.01, 1.01, 1.01])
