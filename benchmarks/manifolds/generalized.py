"""The kernels of the B-orthonormal manifolds, with a sparse B."""

import numpy as np

from benchmarks.pencils import laplacian
from rgeo import generalized_grassmann, generalized_stiefel


class GeneralizedKernels:
    params = (["grassmann", "stiefel"], ["project", "retract"])
    param_names = ("manifold", "kernel")

    def setup(self, name, kernel):
        module = generalized_grassmann if name == "grassmann" else generalized_stiefel
        rng, manifold = np.random.default_rng(0), module.manifold(10_000, 5, laplacian(100, 2)[1])
        self.x = manifold.random_point(rng)
        self.u, self.kernel = manifold.random_tangent(rng, self.x), getattr(manifold, kernel)
        self.kernel(self.x, self.u)

    def time_call(self, name, kernel):
        self.kernel(self.x, self.u)
