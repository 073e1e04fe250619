"""The leading component of a spiked covariance, among unit vectors with no negative entry."""

import numpy as np
from numba import njit
from scipy.optimize import Bounds

import rgeo
from rgeo import sphere


@njit(cache=True)
def cost(x, a):
    return -x @ (a @ x)


@njit(cache=True)
def egrad(x, a):
    return -2 * (a @ x)


@njit(cache=True)
def ehess(x, u, a):
    return -2 * (a @ u)


def data(n):
    """A spike on a tenth of the entries, in symmetric noise, and a start."""
    rng = np.random.default_rng(0)
    spike, noise = np.arange(n) < n // 10, rng.standard_normal((n, n))
    a = 1.5 * np.outer(spike, spike) / spike.sum() + (noise + noise.T) / np.sqrt(2 * n)
    return a, np.full(n, n**-0.5)


def solve(a, x0, form=lambda function: function):
    functions = {"egrad": form(egrad), "ehess": form(ehess), "args": (a,)}
    return rgeo.minimize(
        form(cost), x0, sphere.manifold(len(a)), bounds=Bounds(0, np.inf), **functions
    )
