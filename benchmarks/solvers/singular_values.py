"""The SVD by trust regions, on a product of orthogonal groups."""

import numpy as np
from numba import njit

import rgeo
from rgeo import orthogonal, product, rtr


@njit(cache=True)
def svd_cost(x, a, weights):
    return np.sum(x[0] * (a @ x[1] @ weights))


@njit(cache=True)
def svd_egrad(x, a, weights):
    return a @ x[1] @ weights, a.T @ (x[0] @ weights.T)


@njit(cache=True)
def svd_ehess(x, u, a, weights):
    return svd_egrad(u, a, weights)


def svd_from_random_starts(count):
    """Section 6.1 of Absil, Baker and Gallivan (2004). Yields each run's error and result."""
    rng = np.random.default_rng(0)
    a, weights = rng.standard_normal((100, 40)), np.eye(40, 100) * np.arange(-40, 0.0)[:, None]
    manifold = product.manifold((orthogonal.manifold(100), orthogonal.manifold(40)))
    problem = rgeo.Problem(manifold, svd_cost, svd_egrad, svd_ehess, args=(a, weights))
    sigma = np.eye(100, 40) * np.linalg.svd(a, compute_uv=False)
    for _ in range(count):
        result = rtr.solve(problem, manifold.random_point(rng))
        yield np.linalg.norm(result.x[0].T @ a @ result.x[1] - sigma), result


class SingularValues:
    def setup(self):
        self.error, self.result = next(svd_from_random_starts(1))
        assert self.error < 1e-8

    def time_one_start(self):
        next(svd_from_random_starts(1))

    def track_hessian_products(self):
        return self.result.nhev

    track_hessian_products.unit = "calls"
