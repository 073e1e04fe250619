"""Whole solves: time, evaluations and memory."""

import tracemalloc

import numpy as np
from numba import njit

import rgeo
from benchmarks import brockett
from rgeo import bfgs, cg, descent, newton, orthogonal, product, rtr, sphere

SOLVERS = {
    "rtr": (rtr.solve, {}),
    "cg": (cg.solve, {}),
    "lbfgs": (bfgs.solve, {}),
    "bfgs": (bfgs.solve, {"dense": True}),
    "descent": (descent.solve, {"barzilai_borwein": True}),
    "newton": (newton.solve, {}),
}


class Brockett:
    params = (list(SOLVERS), brockett.SIZES[:3])
    param_names = ("solver", "size")

    def setup(self, solver, size):
        self.problem, self.x0 = brockett.problem(*size)
        self.solve, self.options = SOLVERS[solver]
        self.result = self.solve(self.problem, self.x0, gtol=brockett.GTOL, **self.options)
        assert self.result.success

    def time_solve(self, solver, size):
        self.solve(self.problem, self.x0, gtol=brockett.GTOL, **self.options)

    def track_evaluations(self, solver, size):
        return self.result.nfev + self.result.ngev + self.result.nhev

    track_evaluations.unit = "calls"


class LargeBrockett:
    params = ("plain", "thin")
    param_names = ("product",)

    def setup(self, product):
        functions = brockett.THIN if product == "thin" else brockett.PLAIN
        self.problem, self.x0 = brockett.problem(1000, 5, functions=functions)
        rtr.solve(self.problem, self.x0, max_iter=2)

    def time_rtr(self, product):
        rtr.solve(self.problem, self.x0, gtol=brockett.GTOL)


class Overhead:
    """Calls that stop at once."""

    def setup(self):
        self.problem, self.x0 = brockett.problem(5, 2)
        self.time_solve()
        self.time_minimize()

    def time_solve(self):
        rtr.solve(self.problem, self.x0, gtol=1e9)

    def time_minimize(self):
        derivatives = {"egrad": brockett.egrad, "ehess": brockett.ehess}
        manifold, args = rgeo.stiefel.manifold(5, 2), self.problem.args
        rgeo.minimize(brockett.cost, self.x0, manifold, args=args, gtol=1e9, **derivatives)


@njit(cache=True)
def diagonal_cost(x, d):
    return x @ (d * x)


@njit(cache=True)
def diagonal_egrad(x, d):
    return 2 * d * x


@njit(cache=True)
def diagonal_ehess(x, u, d):
    return 2 * d * u


class Memory:
    params = (["rtr", "cg", "lbfgs"], [10**5, 10**6])
    param_names = ("solver", "n")

    def setup(self, solver, n):
        functions = diagonal_cost, diagonal_egrad, diagonal_ehess
        self.problem = rgeo.Problem(sphere.manifold(n), *functions, args=(np.linspace(1, 2, n),))
        self.x0 = np.full(n, n**-0.5)
        SOLVERS[solver][0](self.problem, self.x0, max_iter=1)

    def peakmem_solve(self, solver, n):
        SOLVERS[solver][0](self.problem, self.x0, max_iter=12)

    def track_point_sized_arrays(self, solver, n):
        tracemalloc.start()
        self.peakmem_solve(solver, n)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return round(peak / self.x0.nbytes, 1)

    track_point_sized_arrays.unit = "arrays"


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
