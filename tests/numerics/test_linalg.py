import platform
import re

import numpy as np
import pytest
import scipy.sparse
from numba import get_num_threads, njit, prange, set_num_threads, types

from rgeo import linalg
from rgeo._geometry import narrow_frames
from rgeo._native.cache import PackageCache
from rgeo._numerics import products, vectors

both_ways = njit(lambda a, x, y: (a @ x, a.T @ y))


@pytest.mark.parametrize("p", [None, 1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 13, 16, 17, 25, 40])
def test_products_of_every_shape(p, rng):
    for m, n in (1, 1), (7, 3), (8, 64), (33, 20), (150, 130), (0, 4), (4, 0):
        a = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.4)
        x = rng.standard_normal((n, p) if p else n)
        for matrix in a, np.asfortranarray(a), linalg.csr(scipy.sparse.csr_array(a)):
            np.testing.assert_allclose(linalg.matmul(matrix, x), a @ x, atol=1e-13)
        for b, y in (a, x), (a, x * (1 + 2j)), (a * (2 - 1j), x * (1 + 2j)):
            np.testing.assert_allclose(linalg.matmul(b, y), b @ y, atol=1e-12)
            found = both_ways(linalg.csr(scipy.sparse.csr_array(b)), y, b @ y)
            np.testing.assert_allclose(found[0], b @ y, atol=1e-12)
            np.testing.assert_allclose(found[1], b.T @ (b @ y), atol=1e-10)


@pytest.mark.parametrize("p", [2, 3, 5, 11])
def test_nan_stays_in_its_column(p, rng):
    a, x = rng.standard_normal((13, 9)), rng.standard_normal((9, p))
    x[:, 0] = np.nan
    for matrix in a, np.asfortranarray(a), linalg.csr(scipy.sparse.csr_array(a)):
        np.testing.assert_allclose(linalg.matmul(matrix, x), a @ x)
    for b, y in (a, x), (a, x * (1 + 2j)), (a * (2 - 1j), x * (1 + 2j)):
        found = both_ways(linalg.csr(scipy.sparse.csr_array(b)), y, b @ y)
        np.testing.assert_allclose(found[0], b @ y)
        np.testing.assert_allclose(found[1], b.T @ (b @ y))


@pytest.mark.parametrize("dtype, gap", [(np.float32, 1), (np.complex64, 1), (np.int64, 2)])
def test_sparse_matrices_put_together_by_the_user(dtype, gap, rng):
    dense = rng.integers(-1, 2, (9, 9)).astype(dtype) * (1 + 2j if dtype is np.complex64 else 1)
    a = scipy.sparse.csr_array(dense)
    arrays = (np.repeat(part, gap)[::gap] for part in (a.data, a.indices, a.indptr))
    own = linalg.Csr(*arrays, a.shape)
    for p in 1, 2, 3, 11:
        x = rng.standard_normal((9, p))
        np.testing.assert_allclose(both_ways(own, x, x), (dense @ x, dense.T @ x), atol=1e-14)


def test_other_types_layouts_and_out(rng):
    a, x = rng.standard_normal((6, 6)), rng.standard_normal((6, 3))
    sparse = linalg.csr(scipy.sparse.coo_array(a))
    np.testing.assert_allclose(linalg.matmul(a.T, np.asfortranarray(x)), a.T @ x)
    np.testing.assert_allclose(linalg.matmul(a * 1j, x), 1j * a @ x)
    np.testing.assert_allclose(linalg.matmul(sparse, x * 1j), 1j * a @ x)
    np.testing.assert_allclose(linalg.matmul(a[::2, ::-1], x), a[::2, ::-1] @ x)
    square = a.copy()
    np.testing.assert_allclose(linalg.matmul(square.T, a, out=square), a.T @ a)
    for matrix in a, sparse:
        y = x.copy()
        linalg.matmul(matrix, y, out=y)
        np.testing.assert_allclose(y, a @ x)


def test_sparse_operators_in_jitted_code(rng):
    a = scipy.sparse.random(5, 7, 0.5, "csr", random_state=1)
    x, y = rng.standard_normal((7, 2)), rng.standard_normal((5, 2))
    found = njit(lambda a, x, y: (a @ x, a.T @ y, y.T @ a, y[:, 0] @ a, a.T.T @ x[:, 0]))(
        linalg.csr(a), x, y
    )
    for ours, theirs in zip(found, (a @ x, a.T @ y, y.T @ a, y[:, 0] @ a, a @ x[:, 0])):
        np.testing.assert_allclose(ours, theirs)


def test_threads_change_nothing_and_nest_safely(rng):
    @njit(parallel=True)
    def nested(a, x):
        sums = np.empty(4)
        for i in prange(4):
            sums[i] = linalg.matmul(a, x)[i, 0]
        return sums

    a, x, threads = (
        rng.standard_normal((701, 700)),
        rng.standard_normal((700, 5)),
        get_num_threads(),
    )
    for matrix in a, linalg.csr(scipy.sparse.csr_array(a)):
        shared = linalg.matmul(matrix, x)
        set_num_threads(1)
        alone = linalg.matmul(matrix, x)
        set_num_threads(threads)
        np.testing.assert_array_equal(shared, alone)
        np.testing.assert_allclose(shared, a @ x, atol=1e-11)
    np.testing.assert_array_equal(nested(a, x), linalg.matmul(a, x)[:4, 0])


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"a has shape \(3, 3\) but x has shape \(4,\)"):
        linalg.matmul(np.eye(3), np.ones(4))
    damaged = scipy.sparse.eye(3, format="csr")
    damaged.indices[1] = 7
    with pytest.raises(ValueError, match="damaged"):
        linalg.csr(damaged)
    with pytest.raises(TypeError, match="must be a SciPy sparse matrix"):
        linalg.csr(np.eye(3))


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_hot_loops_are_vectorised(monkeypatch):
    """Compile them afresh, and look for packed arithmetic and for calls in their assembly."""
    monkeypatch.setattr(PackageCache, "load_overload", lambda *_: None)
    data, real, whole, flag = types.CPointer(types.float64), types.float64, types.intp, types.bool
    for kernel, arguments in [
        (vectors._dot, (data, data, whole)),
        (vectors._combine, (real, data, real, data, data, whole)),
        (vectors._advance, (real, *[data] * 5, whole)),
        (products._narrow_tiles, (real, data, whole, whole, data, real, data, data, *[whole] * 5)),
        (products._wide_tiles, (real, data, whole, whole, data, real, data, data, *[whole] * 5)),
        (narrow_frames._project, (types.UniTuple(whole, 3), whole, *[data] * 4, flag, flag, data)),
    ]:
        fresh = kernel.dispatcher.__wrapped__()
        fresh.compile(arguments)
        assembly = fresh.inspect_asm(arguments)
        assert re.search(r"(fn?m(add|sub)\d+|mul)pd", assembly), kernel
        assert not re.search(r"\bcallq?\b", assembly), kernel
