"""`eigenspace`: time, products and scaling."""

import functools
import os
import timeit

from benchmarks.pencils import harwell_boeing, laplacian, peak_bytes
from rgeo import eigenspace


def few_steps(a, b, steps, method="locg"):
    return eigenspace(a, 4, b, preconditioner="jacobi", max_iter=steps, method=method)


def seconds_per_iteration(a, b, steps):
    """The difference between a long and a short run, which leaves out the checks of the input."""
    short, long = (
        min(timeit.repeat(functools.partial(few_steps, a, b, limit), number=1, repeat=3))
        for limit in (2, 2 + steps)
    )
    return (long - short) / steps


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


class ManyPairs:
    """Blocks that are wide enough for `whole_tiles`."""

    params, param_names = [8, 16], ("k",)

    def setup(self, k):
        self.a, self.b = laplacian(16)
        self.time_lowest(k)

    def time_lowest(self, k):
        eigenspace(self.a, k, self.b, preconditioner="jacobi", tol=1e-7)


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
