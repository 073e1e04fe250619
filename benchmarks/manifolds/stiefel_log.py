"""The logarithm on Stiefel, which is found by iteration."""

import numpy as np

from rgeo import stiefel


class StiefelLog:
    params, param_names = [1.0, 3.0], ("distance",)

    def setup(self, distance):
        rng = np.random.default_rng(0)
        self.x = stiefel.random_point(rng, 200, 5)
        self.y = stiefel.exp(self.x, distance * stiefel.random_tangent(rng, self.x))
        self.time_log(distance)

    def time_log(self, distance):
        stiefel.log(self.x, self.y)
