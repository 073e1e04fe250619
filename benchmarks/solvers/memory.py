"""The memory of a solve."""

import tracemalloc

import numpy as np
from numba import njit

import rgeo
from benchmarks.solvers.every_method import SOLVERS
from rgeo import sphere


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
