"""`linalg.matmul`, dense and sparse."""

import numpy as np
import scipy.sparse

from rgeo import linalg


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
