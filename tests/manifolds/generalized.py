"""What the tests of the two B-orthonormal manifolds share."""

import functools
import pickle

import numpy as np
import scipy.sparse as sp

import rgeo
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
        build=functools.partial(module.manifold, n, p, given),
        **(SUBSPACES if module is generalized_grassmann else {}),
    )


def products_in_each_metric(module, plain, a, b, rng):
    """Hessian products for three eigenvectors: by default, in the B metric, and in the Euclidean
    one, which is all that a function for B allows."""
    dense = sp.csr_array(b).toarray()
    lower, n = np.linalg.cholesky(dense), len(dense)
    white = np.linalg.solve(lower, np.linalg.solve(lower, a).T)
    weights = np.ones(3) if module is generalized_grassmann else np.array([3.0, 2, 1])
    manifold = pickle.loads(pickle.dumps(module.manifold(n, 3, b)))
    x0 = manifold.random_point(rng)

    def products(a, x0, manifold):
        result = rgeo.minimize(
            lambda x: np.sum(x * (a @ x) * weights),
            x0,
            manifold,
            egrad=lambda x: 2 * a @ x * weights,
            ehess=lambda x, u: 2 * a @ u * weights,
        )
        assert result.success and np.isclose(result.fun, np.linalg.eigvalsh(white)[:3] @ weights)
        return result.nhev

    return (
        products(a, x0, manifold),
        products(white, lower.T @ x0, plain.manifold(n, 3)),
        products(a, x0, module.manifold(n, 3, lambda x: dense @ x)),
    )


def check_choice_of_metric(module, plain, form, rng):
    g, order = rng.standard_normal((60, 60)), rng.permutation(60)
    b = form((2 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1))[order][:, order])
    default, in_b, euclidean = products_in_each_metric(module, plain, g + g.T, b, rng)
    assert default < 2 * in_b < euclidean
    default, in_b, euclidean = products_in_each_metric(
        module, plain, g @ g.T + 60 * np.eye(60), b, rng
    )
    assert default < 2 * euclidean < in_b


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
