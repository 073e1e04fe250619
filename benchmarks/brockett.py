"""The benchmark problem: trace(X'AXN) on Stiefel(n, p), with A = G + G' and N = diag(1..p)."""

import numpy as np
from numba import njit

import rgeo
from rgeo import stiefel
from rgeo.linalg import matmul

SIZES = [(5, 2), (20, 3), (100, 5), (1000, 5)]
WIDE_SIZES = [(300, 30), (200, 100)]
GTOL = 1e-6


@njit(cache=True)
def cost(x, a, w):
    return np.sum(x * (a @ x) * w)


@njit(cache=True)
def egrad(x, a, w):
    return (a @ x) * (2 * w)


@njit(cache=True)
def ehess(x, u, a, w):
    return (a @ u) * (2 * w)


@njit(cache=True)
def thin_cost(x, a, w):
    return np.sum(x * matmul(a, x) * w)


@njit(cache=True)
def thin_egrad(x, a, w):
    return matmul(a, x) * (2 * w)


@njit(cache=True)
def thin_ehess(x, u, a, w):
    return matmul(a, u) * (2 * w)


PLAIN, THIN = (cost, egrad, ehess), (thin_cost, thin_egrad, thin_ehess)


def data(n, p, seed=0):
    rng = np.random.default_rng(seed)
    g = rng.standard_normal((n, n))
    x0 = np.ascontiguousarray(np.linalg.qr(rng.standard_normal((n, p)))[0])
    return g + g.T, np.arange(1.0, p + 1), x0


def problem(n, p, seed=0, functions=PLAIN):
    a, w, x0 = data(n, p, seed)
    return rgeo.Problem(stiefel.manifold(n, p), *functions, args=(a, w)), x0
