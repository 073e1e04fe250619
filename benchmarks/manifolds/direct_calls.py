"""Single kernels, called from compiled code so that Python's overhead stays out."""

import functools

import numpy as np
from numba import njit

from rgeo import grassmann, sphere, stiefel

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
