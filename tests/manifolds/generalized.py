"""What the tests of the two B-orthonormal manifolds share."""

import numpy as np
import scipy.sparse as sp

from benchmarks.pencils import laplacian
from manifolds.cases import SUBSPACES, Case
from rgeo import generalized_grassmann

_FACTOR = np.random.default_rng(57).standard_normal((7, 7))
DENSE = np.eye(7) + _FACTOR @ _FACTOR.T / 7
SPARSE = sp.diags_array([0.3, 1.2, 0.3], offsets=(-1, 0, 1), shape=(9, 9), format="csr")
A, B = (matrix.toarray() for matrix in laplacian(6, 2))


def case(name, module, p, b, data, given):
    """The kernels get `data` and the manifold is built from `given`. Both stand for b."""
    n = b.shape[0]
    return Case(
        name,
        module,
        (n, p),
        lambda x: np.abs(x.T @ (b @ x) - np.eye(p)).max(),
        data=(data,),
        build=lambda: module.manifold(n, p, given),
        **(SUBSPACES if module is generalized_grassmann else {}),
    )


def refusals(module):
    """Rows for the table of mistakes."""
    return [
        (lambda: module.manifold(3, 2, np.eye(4)), "b has shape"),
        (lambda: module.manifold(3, 2, np.tri(3)), "b is not symmetric"),
        (lambda: module.manifold(3, 2, np.diag([1, 1, 0])), "b is not positive definite"),
        (
            lambda: module.manifold(3, 2, np.array([[1, 2, 0], [2, 1, 0], [0, 0, 1]])),
            "b is not positive definite",
        ),
        (lambda: module.project(np.eye(3, 2), np.eye(3, 2), np.ones((4, 3))), "b has shape"),
    ]
