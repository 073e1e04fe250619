"""The mean of a hundred points, close together and far apart."""

import numpy as np

from rgeo import grassmann, rotations, spd, sphere

MEANS = {
    "sphere(10)": (sphere, 10),
    "grassmann(20, 3)": (grassmann, 20, 3),
    "rotations(3)": (rotations, 3),
    "spd(3)": (spd, 3),
    "spd(10)": (spd, 10),
    "spd(60)": (spd, 60),
}


class Means:
    params, param_names = (list(MEANS), [0.5, 3.0]), ("manifold", "spread")

    def setup(self, manifold, spread):
        rng, (module, *sizes) = np.random.default_rng(0), MEANS[manifold]
        x, self.mean = module.random_point(rng, *sizes), module.mean
        steps = [spread * module.random_tangent(rng, x) for _ in range(100)]
        self.stack = np.array([module.exp(x, step) for step in steps])
        self.time_mean(manifold, spread)

    def time_mean(self, manifold, spread):
        self.mean(self.stack)
