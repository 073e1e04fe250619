"""The kernels of one iteration, called as methods of a manifold from compiled code."""

import numpy as np
from numba import njit

from benchmarks.manifolds.direct_calls import CALLS
from rgeo import (
    circle,
    doubly_stochastic,
    flag,
    hyperboloid,
    oblique,
    poincare,
    positive,
    product,
    psd,
    simplex,
    skew,
    subsphere,
    symmetric,
    tucker,
)

MANIFOLDS = {
    "oblique 1000 3": lambda: oblique.manifold(1000, 3),
    "oblique 1000 20": lambda: oblique.manifold(1000, 20),
    "circle 1000": lambda: circle.manifold(1000),
    "subsphere 1000 5": lambda: subsphere.manifold(np.tri(1000, 5), complement=True),
    "symmetric 30": lambda: symmetric.manifold(30),
    "skew 30": lambda: skew.manifold(30),
    "positive 1000": lambda: positive.manifold(1000),
    "simplex 1000": lambda: simplex.manifold(1000),
    "100 poincare 5": lambda: product.power(poincare.manifold(5), 100),
    "100 hyperboloid 5": lambda: product.power(hyperboloid.manifold(5), 100),
    "psd 200 5": lambda: psd.manifold(200, 5),
    "doubly stochastic 30": lambda: doubly_stochastic.manifold(30),
    "flag 200 2 5": lambda: flag.manifold(200, (2, 5)),
    "tucker 100 5": lambda: tucker.manifold((100, 100, 100), (5, 5, 5)),
}


@njit
def steps(manifold, x, u):
    for _ in range(CALLS):
        manifold.transport(x, manifold.retract(x, u), u)


@njit
def derivatives(manifold, x, u):
    for _ in range(CALLS):
        manifold.riemannian_hessian(x, x, u, manifold.riemannian_gradient(x, u))


class Geometry:
    params = (list(MANIFOLDS), ["steps", "derivatives"])
    param_names = ("manifold", "work")

    def setup(self, name, work):
        manifold, rng = MANIFOLDS[name](), np.random.default_rng(0)
        x = manifold.random_point(rng)
        self.loop = {"steps": steps, "derivatives": derivatives}[work]
        self.arguments = manifold, x, manifold.random_tangent(rng, x)
        self.loop(*self.arguments)

    def time_100_rounds(self, name, work):
        self.loop(*self.arguments)
