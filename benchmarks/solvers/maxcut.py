"""Trust regions on a sparse problem whose Hessian is singular."""

import numpy as np
import scipy.sparse
from numba import njit

import rgeo
from rgeo import linalg, oblique


@njit
def cost_and_egrad(y, a):
    ay = linalg.matmul(a, y)
    return 0.5 * oblique.inner(y, y, ay), ay


@njit
def ehess(y, u, a, out):
    linalg.matmul(a, u, out)


class MaxCut:
    """The relaxation at rank 16 for a random graph of 1000 vertices."""

    def setup(self):
        rng = np.random.default_rng(0)
        half = scipy.sparse.coo_array((np.ones(5000), rng.integers(0, 1000, (2, 5000))))
        manifold = oblique.manifold(1000, 16)
        self.problem = rgeo.Problem(
            manifold, cost_and_egrad=cost_and_egrad, ehess=ehess, args=(half + half.T,)
        )
        self.start = manifold.random_point(rng)
        self.track_hessian_products()

    def time_trust_regions(self):
        self.track_hessian_products()

    def track_hessian_products(self):
        return rgeo.rtr.solve(self.problem, self.start, gtol=1e-6).nhev
