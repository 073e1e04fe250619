"""Sparse Cholesky factors of J'J + I: rgeo's against SuperLU's, and qdldl's and CHOLMOD's if the
packages qdldl and scikit-sparse are installed. J has the patterns in $RGEO_DATA and random numbers.
"""

import contextlib
import os
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from benchmarks.compare import best_seconds, duration, example, print_table
from benchmarks.factor_sizes import refactoring


def jacobian(first, second, widths, height, shift=0):
    """A term of this height for each pair of blocks. The second's columns start at `shift`."""
    blocks = zip((first, second), widths, (0, shift))
    columns = np.hstack([start + w * block[:, None] + range(w) for block, w, start in blocks])
    columns = np.sort(columns).repeat(height, 0)
    values = np.random.default_rng(0).standard_normal(columns.size)
    starts = sum(widths) * np.arange(len(columns) + 1)
    return scipy.sparse.csr_array((values, columns.ravel(), starts))


def jacobians(folder):
    for path in sorted(folder.glob("bundle/*")):
        _, cameras, points, *_ = example("bal_files").read(path)
        yield path.stem, jacobian(cameras, points, (9, 3), 2, 9 * (cameras.max() + 1))
    for path in sorted(folder.glob("posegraph/*.g2o")):
        ends, _, shifts, *_ = example("g2o_files").read(path).edges
        width = 3 * (shifts.shape[1] - 1)
        yield path.stem, jacobian(*ends.T, (width, width), 2 * width)


def peers(normal):
    calls = {"SuperLU": lambda: splu(normal, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})}
    with contextlib.suppress(ImportError):
        import qdldl

        upper = scipy.sparse.triu(normal, format="csc")
        solver = qdldl.Solver(upper, upper=True)
        calls["qdldl"] = lambda: solver.update(upper, upper=True)
    with contextlib.suppress(ImportError):
        from sksparse import cholmod

        for mode in "simplicial", "supernodal":
            factor = cholmod.analyze(normal, mode=mode)
            calls[f"CHOLMOD, {mode}"] = lambda factor=factor: factor.cholesky_inplace(normal)
    return calls


def main():
    if "RGEO_DATA" not in os.environ:
        print("\nSparse factors: set RGEO_DATA to the folder of public data sets.")
        return
    rows = []
    for name, a in jacobians(Path(os.environ["RGEO_DATA"])):
        normal = scipy.sparse.csc_matrix(a.T @ a + scipy.sparse.eye_array(a.shape[1]))
        normal.sort_indices()
        with refactoring(a) as ours:
            calls = {"rgeo": ours, "J'J by SciPy": lambda a=a: a.T @ a} | peers(normal)
            rows.append((name, *map(duration, best_seconds(*calls.values()))))
    print_table("One factorisation", ("pattern", *calls), rows)
