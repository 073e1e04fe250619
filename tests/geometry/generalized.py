import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from geometry import Case
from geometry.core import SUBSPACES
from rgeo import generalized_grassmann, generalized_stiefel, linalg

_FACTOR = np.random.default_rng(57).standard_normal((7, 7))
DENSE = np.eye(7) + _FACTOR @ _FACTOR.T / 7
SPARSE = sp.diags_array([0.3, 1.2, 0.3], offsets=(-1, 0, 1), shape=(9, 9), format="csr")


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


CASES = [
    case("generalized-grassmann", generalized_grassmann, 3, DENSE, DENSE, DENSE),
    case(
        "generalized-grassmann-sparse", generalized_grassmann, 2, SPARSE, linalg.csr(SPARSE), SPARSE
    ),
    case(
        "generalized-grassmann-operator",
        generalized_grassmann,
        1,
        DENSE,
        DENSE,
        aslinearoperator(DENSE),
    ),
    case("generalized-stiefel", generalized_stiefel, 3, DENSE, DENSE, DENSE),
    case(
        "generalized-stiefel-square", generalized_stiefel, 7, DENSE, DENSE, aslinearoperator(DENSE)
    ),
]
