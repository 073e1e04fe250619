"""Solves with constraints, with an l1 term, over mini-batches and without derivatives."""

import numpy as np
from numba import njit

import rgeo
from benchmarks import nonnegative_pca, tree_embedding
from benchmarks.compare import example
from rgeo import sphere


class AugmentedLagrangian:
    params = (20, 500)
    param_names = ("n",)

    def setup(self, n):
        self.data = nonnegative_pca.data(n)
        self.result = nonnegative_pca.solve(*self.data)
        assert self.result.success

    def time_nonnegative_pca(self, n):
        nonnegative_pca.solve(*self.data)

    def track_evaluations(self, n):
        return self.result.nfev + self.result.ngev + self.result.nhev

    track_evaluations.unit = "calls"


class Proximal:
    params = (4, 8)
    param_names = ("modes",)

    def setup(self, modes):
        self.find_modes = example("compressed_modes").find_modes
        self.result = self.find_modes(256, modes, 0.1)
        assert self.result.success

    def time_compressed_modes(self, modes):
        self.find_modes(256, modes, 0.1)

    def track_iterations(self, modes):
        return self.result.nit

    track_iterations.unit = "iterations"


class Stochastic:
    """The same steps on a short and on a long stack, of which the tree is the first part."""

    params = (("adam", "sgd"), (500, 100_000))
    param_names = ("method", "items")

    def setup(self, method, items):
        self.pairs, self.targets, x0 = tree_embedding.data(500, 200_000)
        self.x0 = np.resize(x0, (items, x0.shape[1]))
        self.time_two_epochs(method, items)

    def time_two_epochs(self, method, items):
        settings = {"method": method, "max_iter": 2, "learning_rate": 0.02}
        tree_embedding.solve(self.pairs, self.targets, self.x0, **settings)


@njit(cache=True)
def absolute_error(x, target):
    return np.abs(x - target).sum()


class WithoutDerivatives:
    params = (("nelder-mead", "cma"), (3, 10))
    param_names = ("method", "n")

    def setup(self, method, n):
        self.manifold = sphere.manifold(n)
        self.target = self.manifold.random_point(1)
        self.result = self.solve(method)
        assert self.result.success

    def solve(self, method):
        given = {"args": (self.target,), "method": method, "rng": 0}
        return rgeo.minimize(absolute_error, None, self.manifold, **given)

    def time_kinked_cost(self, method, n):
        self.solve(method)

    def track_evaluations(self, method, n):
        return self.result.nfev

    track_evaluations.unit = "calls"
