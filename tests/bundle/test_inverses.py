"""Exact sparse inverses against LAPACK, on both sides of the width at which SuperLU takes over."""

import numpy as np
import pytest
import scipy.sparse as sp

import rgeo
from rgeo._operators.inverses import compiled_inverse, sparse_inverse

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


def test_a_b_whose_factors_would_be_dense_is_factored_incompletely_and_still_helps(rng):
    n = 3000
    ends = np.arange(3 * n) % n, rng.integers(n, size=3 * n)
    edges, units = (
        sp.csr_array((np.ones(3 * n), ends), (n, n)),
        sp.diags_array(np.logspace(0, 1.5, n)),
    )
    edges = edges + edges.T
    b = sp.csr_array(units @ (sp.diags_array(edges.sum(1) + 1) - edges) @ units)
    v = b @ np.ones((n, 1))
    assert not np.allclose(compiled_inverse("b", b) @ v, 1, atol=1e-3)

    def gradients(given):
        manifold = rgeo.generalized_grassmann.manifold(n, 1, given)
        options = {"egrad": lambda x: -2 * np.vdot(v, x) * v, "gtol": 1e-6 * v.sum(), "rng": 0}
        result = rgeo.minimize(lambda x: -(np.vdot(v, x) ** 2), None, manifold, **options)
        assert result.success and result.fun == pytest.approx(-v.sum())  # by Cauchy-Schwarz
        return result.ngev

    assert gradients(b) < gradients(lambda x: b @ x) / 4
