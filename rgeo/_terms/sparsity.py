"""Where a Jacobian may have nonzeros, as the user states it."""

import ctypes
from typing import Any

import numpy as np

from rgeo._bundle.forms import as_numbers
from rgeo._bundle.manifold import Manifold
from rgeo._native.layouts import leaves
from rgeo._native.memory import Struct, in_ctypes
from rgeo._numerics.sparse import csr, is_scipy_sparse


class Sparsity(metaclass=Struct):
    """By rows, with a column for each real number of a flat point."""

    rows: int
    starts: int  # these two are addresses
    columns: int


class BoundSparsity:
    def __init__(self, manifold: Manifold, given: Any) -> None:
        import scipy.sparse

        doubles = [
            np.full(np.prod(leaf.shape), leaf.dtype.itemsize // 8)
            for leaf in leaves(manifold._form)
        ]
        entries = np.repeat(np.arange(sum(map(len, doubles))), np.concatenate(doubles))
        matrix = given if is_scipy_sparse(given) else as_numbers(given, "jac_sparsity")
        if matrix.ndim != 2 or matrix.shape[1] != entries[-1] + 1:
            raise ValueError(
                f"jac_sparsity has shape {matrix.shape}, but needs a row for each residual and "
                f"{entries[-1] + 1} columns, one for each entry of x"
            )
        rows = csr(scipy.sparse.csr_array(matrix))
        rows = scipy.sparse.csr_array((np.ones(len(rows.data)), *rows[1:3]), rows.shape)[:, entries]
        self.starts, self.columns = rows.indptr.astype(np.intp), rows.indices.astype(np.intp)
        addresses = self.starts.ctypes.data, self.columns.ctypes.data
        self._record = in_ctypes(Sparsity)(rows.shape[0], *addresses)
        self.address = ctypes.addressof(self._record)
