"""Positive definite matrices, groups, the Stiefel logarithm and means."""

import timeit

import numpy as np

from rgeo import grassmann, product, rigid, rotations, spd, sphere, stiefel, unit_spd, unitary

KERNELS = {
    "inner": "xuu",
    "project": "xu",
    "retract": "xu",
    "riemannian_hessian": "xuuu",
    "to_coordinates": "xu",
    "exp": "xu",
    "log": "xy",
    "dist": "xy",
}
MANIFOLDS = {
    "spd(30)": lambda: spd.manifold(30),
    "hermitian(30)": lambda: spd.manifold(30, dtype=np.complex128),
    "unit_spd(30)": lambda: unit_spd.manifold(30),
    "unitary(30)": lambda: unitary.manifold(30),
    "rigid(3)": lambda: rigid.manifold(3),
}
ITEMS = {"rotations": rotations, "spd": spd, "rigid": rigid}


def prepared(manifold, kernel):
    """A compiled call of the kernel."""
    rng = np.random.default_rng(0)
    x, y = manifold.random_point(rng), manifold.random_point(rng)
    known = {"x": x, "y": y, "u": 0.2 * manifold.log(x, y)}
    function, arrays = getattr(product, kernel), [known[letter] for letter in KERNELS[kernel]]
    function(*arrays, manifold)
    return lambda: function(*arrays, manifold)


class Kernels:
    params, param_names = (list(MANIFOLDS), list(KERNELS)), ("manifold", "kernel")

    def setup(self, manifold, kernel):
        self.call = prepared(MANIFOLDS[manifold](), kernel)

    def time_kernel(self, manifold, kernel):
        self.call()


class Powers:
    """Size 4 has no fast path, and shows what that saves."""

    params, param_names = (list(ITEMS), [2, 3, 4], list(KERNELS)), ("item", "n", "kernel")
    count = 2000

    def setup(self, item, n, kernel):
        self.call = prepared(product.power(ITEMS[item].manifold(n), self.count), kernel)

    def track_time_per_item(self, item, n, kernel):
        return 1e9 * min(timeit.repeat(self.call, number=1, repeat=20)) / self.count

    track_time_per_item.unit = "ns"


class StiefelLog:
    params, param_names = [1.0, 3.0], ("distance",)

    def setup(self, distance):
        rng = np.random.default_rng(0)
        self.x = stiefel.random_point(rng, 200, 5)
        self.y = stiefel.exp(self.x, distance * stiefel.random_tangent(rng, self.x))
        self.time_log(distance)

    def time_log(self, distance):
        stiefel.log(self.x, self.y)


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
