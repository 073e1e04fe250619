"""Sparse matrices for compiled code."""

import sys
from typing import Any, NamedTuple

import numpy as np

from rgeo._native.jit import linked
from rgeo._native.masks import unmasked
from rgeo._native.sources import pickled_as
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail


@pickled_as("rgeo.linalg")
class Csr(NamedTuple):
    """A sparse matrix by rows, with SciPy's fields. Jitted code can use `a @ x`, `x @ a`
    and `a.T @ x`. Products trust the indices; `csr` checks them."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]


def is_scipy_sparse(value: Any) -> bool:
    module = sys.modules.get("scipy.sparse")  # slow to import, and needless if nobody has
    return module is not None and module.issparse(value)


def is_csr_type(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Csr


def csr(matrix: Any) -> Csr:
    """Any SciPy sparse matrix in the form that jitted code takes. A float64 or complex128 matrix
    that is stored by rows is not copied."""
    if not is_scipy_sparse(matrix):
        raise TypeError(f"matrix must be a SciPy sparse matrix, not {type(matrix).__name__}")
    if matrix.ndim != 2:
        raise ValueError(f"matrix has shape {matrix.shape} but must be 2-dimensional")
    unmasked(getattr(matrix, "data", None), "matrix.data")
    rows = matrix.tocsr()
    data = np.ascontiguousarray(rows.data, complex if rows.dtype.kind == "c" else float)
    indices, indptr = np.ascontiguousarray(rows.indices), np.ascontiguousarray(rows.indptr)
    m, n = map(int, rows.shape)
    valid = len(indptr) == m + 1 and indptr[0] == 0 and indptr[-1] <= min(len(indices), len(data))
    used = indices[: indptr[-1]]
    if not valid or (np.diff(indptr) < 0).any() or (used < 0).any() or (used >= n).any():
        raise ValueError("the sparse matrix is damaged: its indices do not fit its shape")
    return Csr(data, indices, indptr, (m, n))


def for_compiled_code(values: tuple[Any, ...]) -> tuple[Any, ...]:
    """The values, with each SciPy sparse matrix as a `Csr`, inside plain tuples too, and no
    masked array."""

    def convert(value: Any) -> Any:
        if type(value) is np.ndarray:
            return value
        if type(value) is tuple:
            return tuple(map(convert, value))
        return csr(value) if is_scipy_sparse(value) else value

    return tuple(map(convert, unmasked(values, "args")))


@linked
def check_structure(a: Csr, name: str) -> None:
    """Refuse a matrix, made in compiled code, whose indices would lead out of bounds."""
    m, n = a.shape
    valid = m >= 0 and len(a.indptr) == m + 1 and a.indptr[0] == 0
    valid = valid and a.indptr[m] <= min(len(a.indices), len(a.data))
    for i in range(m if valid else 0):
        valid &= a.indptr[i] <= a.indptr[i + 1]
    for k in range(a.indptr[m] if valid else 0):
        valid &= 0 <= a.indices[k] < n
    if not valid:
        fail("{} is a sparse matrix whose indices do not fit its shape", (name,))
