"""Each kernel of positive definite matrices and groups: alone, and on each item of a power."""

import timeit

import numpy as np

from rgeo import product, rigid, rotations, spd, special_unitary, unit_spd, unitary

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
    "special_unitary(30)": lambda: special_unitary.manifold(30),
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
