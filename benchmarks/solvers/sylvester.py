"""Sylvester's iteration."""

import numpy as np

from rgeo import sylvester


class Sylvester:
    params, param_names = [20, 200], ("n",)

    def setup(self, n):
        noise = np.random.default_rng(0).standard_normal((n, n))
        self.a, self.x0 = np.diag(np.arange(n)) + 0.02 * (noise + noise.T), np.eye(n, 4)
        sylvester.refine(self.a, self.x0)

    def time_refine(self, n):
        sylvester.refine(self.a, self.x0)
