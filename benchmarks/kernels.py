"""Single kernels, called from compiled code so that Python's overhead stays out."""

import functools

import numpy as np
import scipy.sparse
from numba import njit

from rgeo import grassmann, linalg, sphere, stiefel

CALLS = 100


@functools.cache
def repeated(kernel):
    @njit
    def loop(a, b, out):
        for _ in range(CALLS):
            kernel(a, b, out)

    return loop


class Kernels:
    params = (
        ["sphere 1000", "stiefel 5 2", "stiefel 100 5", "stiefel 10000 20", "grassmann 100 5"],
        ["project", "retract", "exp"],
    )
    param_names = ("manifold", "kernel")

    def setup(self, manifold, kernel):
        name, *sizes = manifold.split()
        module = {"sphere": sphere, "stiefel": stiefel, "grassmann": grassmann}[name]
        rng = np.random.default_rng(0)
        x = module.random_point(rng, *map(int, sizes))
        self.loop = repeated(getattr(module, kernel))
        self.arrays = x, module.random_tangent(rng, x), np.empty_like(x)
        self.loop(*self.arrays)

    def time_100_calls(self, manifold, kernel):
        self.loop(*self.arrays)


class ThinProducts:
    params = (["dense", "sparse"], [1, 5, 16])
    param_names = ("matrix", "columns")

    def setup(self, matrix, columns):
        rng = np.random.default_rng(0)
        if matrix == "dense":
            self.a = rng.standard_normal((1000, 1000))
        else:
            self.a = linalg.csr(scipy.sparse.random_array((20_000, 20_000), density=1e-3, rng=rng))
        self.x = rng.standard_normal((self.a.shape[1], columns))
        self.out = linalg.matmul(self.a, self.x, np.empty_like(self.x))

    def time_matmul(self, matrix, columns):
        linalg.matmul(self.a, self.x, self.out)
