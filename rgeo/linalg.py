"""Fast products of a dense or sparse matrix with a thin block, for use in costs."""

from rgeo._numerics.matmul import _Transposed, matmul  # noqa: F401 (users' caches name it here)
from rgeo._numerics.sparse import Csr, csr

__all__ = ["Csr", "csr", "matmul"]
