"""`linalg.matmul` against the `@` that it replaces: BLAS in jitted code, and SciPy if sparse."""

import functools
import operator

import numpy as np
import scipy.sparse
from numba import njit

from benchmarks.compare import best_seconds, figure, print_table
from rgeo.linalg import csr, matmul

COLUMNS = 1, 2, 3, 5, 8, 12, 16, 30


@njit
def by_blas(a, x, repeats):
    for _ in range(repeats):
        product = a @ x
    return product


@njit
def by_matmul(a, x, repeats, turned):
    for _ in range(repeats):
        product = matmul(a.T, x) if turned else matmul(a, x)
    return product


def matrices(rng):
    """Each with its name, and whether its transpose is wanted."""
    for n in 5, 20, 100, 500, 1500:
        yield f"dense, {n}", rng.standard_normal((n, n)), False
    yield "dense, 500, transposed", rng.standard_normal((500, 500)), True
    yield "dense, 200, complex", rng.standard_normal((200, 400)).view(complex), False
    sparse = scipy.sparse.random_array((20_000, 20_000), density=5e-4, format="csr", rng=rng)
    yield "sparse", sparse, False
    yield "sparse, transposed", sparse, True
    yield "sparse, complex", sparse * (1 + 1j), False


def speed(a, turned, x):
    other = a.T if turned else a
    if scipy.sparse.issparse(a):
        peer = functools.partial(operator.matmul, other, x)
        ours = functools.partial(by_matmul, csr(a), x, 1, turned)
    else:
        repeats = 1 + 100_000 // a.size
        peer = functools.partial(by_blas, other, x, repeats)
        ours = functools.partial(by_matmul, a, x, repeats, turned)
    np.testing.assert_allclose(ours(), peer(), atol=1e-10)
    return operator.truediv(*best_seconds(peer, ours, seconds=0.2))


def main():
    rng, rows = np.random.default_rng(0), []
    for name, a, turned in matrices(rng):
        shapes = [(a.shape[0], p)[: 1 + (p > 1)] for p in COLUMNS]
        blocks = (rng.standard_normal(shape).astype(a.dtype) for shape in shapes)
        rows.append([name, *(figure(round(speed(a, turned, x), 2)) for x in blocks)])
    print_table("Times the speed of @, by columns", ["matrix", *COLUMNS], rows)
