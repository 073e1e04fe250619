"""Exact sparse inverses against LAPACK, on both sides of the width at which SuperLU takes over."""

import numpy as np
import pytest
import scipy.sparse as sp

from rgeo._bundle.inverses import sparse_inverse

N = 120


def ragged_band(rng, width, dtype):
    """Hermitian and with holes, with its least eigenvalue at zero."""
    draw = rng.standard_normal((N, 2 * N)).view(dtype)[:, :N] * (rng.random((N, N)) < 0.5)
    lower = np.triu(np.tril(draw), -width)
    a = lower + lower.conj().T
    return a - np.linalg.eigvalsh(a)[0] * np.eye(N)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("width", [0, 1, 3, 12, 40])
def test_it_solves_and_knows_what_is_definite(width, dtype, rng):
    singular, x = ragged_band(rng, width, dtype), rng.standard_normal((N, 6)).view(dtype)
    a = singular + 1e-3 * np.eye(N)
    np.testing.assert_allclose(a @ (sparse_inverse("a", sp.csr_array(a)) @ x), x, atol=1e-9)
    assert sparse_inverse("a", sp.csr_array(singular - 1e-9 * np.eye(N))) is None


def test_entries_may_be_unsorted_and_repeated(rng):
    a, x = ragged_band(rng, 3, float) + np.eye(N), rng.standard_normal((N, 2))
    halves = sp.csr_array(np.hstack([a, a])[:, ::-1] / 2)
    messy = sp.csr_array((halves.data, (2 * N - 1 - halves.indices) % N, halves.indptr), a.shape)
    np.testing.assert_allclose(sparse_inverse("a", messy) @ x, np.linalg.solve(a, x), atol=1e-12)
