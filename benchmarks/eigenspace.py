"""`eigenspace`, Sylvester's iteration and the B-orthonormal manifolds."""

import os
import time

import numpy as np

from benchmarks.pencils import harwell_boeing, laplacian, peak_bytes
from rgeo import eigenspace, generalized_grassmann, generalized_stiefel, sylvester


def few_steps(a, b, steps, method="locg"):
    return eigenspace(a, 4, b, preconditioner="jacobi", max_iter=steps, method=method)


def seconds_per_iteration(a, b, steps):
    """The difference between a long and a short run, which leaves out the checks of the input."""
    seconds = []
    for limit in 2, 2 + steps:
        start = time.perf_counter()
        few_steps(a, b, limit)
        seconds.append(time.perf_counter() - start)
    return (seconds[1] - seconds[0]) / steps


class Pencils:
    params = (["08", "11", "laplacian"], ["auto", "jacobi"], ["locg", "rtr"])
    param_names = ("pencil", "preconditioner", "method")

    def setup(self, pencil, preconditioner, method):
        data = os.environ.get("RGEO_DATA")
        if (pencil != "laplacian" and not data) or (pencil, preconditioner) == ("11", "jacobi"):
            raise NotImplementedError  # asv skips it: the data are missing, or it is too slow
        a, b = laplacian(30) if pencil == "laplacian" else harwell_boeing(data, pencil)
        options = {"preconditioner": preconditioner, "method": method, "tol": 1e-7}
        self.solve = lambda: eigenspace(a, 4, b, **options)
        self.result = self.solve()

    def time_four_lowest(self, *_):
        self.solve()

    def track_products(self, *_):
        return self.result.a_products

    track_products.unit = "products with A"


class Scaling:
    """Both figures should be about the same at every size."""

    params, param_names, timeout = [316, 1000], ("side",), 180

    def setup(self, side):
        few_steps(*laplacian(10, 2), 2)
        self.a, self.b = laplacian(side, 2)

    def track_iteration_time(self, side):
        return 1e9 * seconds_per_iteration(self.a, self.b, 12) / (self.a.nnz + self.b.nnz)

    def track_memory(self, side):
        return peak_bytes(lambda: few_steps(self.a, self.b, 2)) / (8 * 4 * side**2)

    track_iteration_time.unit, track_memory.unit = "ns a nonzero", "n k numbers"


class Sylvester:
    params, param_names = [20, 200], ("n",)

    def setup(self, n):
        noise = np.random.default_rng(0).standard_normal((n, n))
        self.a, self.x0 = np.diag(np.arange(n)) + 0.02 * (noise + noise.T), np.eye(n, 4)
        sylvester.refine(self.a, self.x0)

    def time_refine(self, n):
        sylvester.refine(self.a, self.x0)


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
