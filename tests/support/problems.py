"""Costs that several test modules share, so that each compiles once."""

import numpy as np
from numba import njit

import rgeo
from rgeo import sphere, stiefel

METHODS = ("rtr", "cg", "lbfgs", "bfgs", "descent", "newton")


@njit(cache=True)
def quadratic(x, a):
    return x @ (a @ x)


@njit(cache=True)
def quadratic_egrad(x, a):
    return 2 * (a @ x)


@njit(cache=True)
def quadratic_ehess(x, u, a):
    return 2 * (a @ u)


def rayleigh(a, **more):
    """x'Ax on the sphere."""
    functions = {"cost": quadratic, "egrad": quadratic_egrad, "ehess": quadratic_ehess} | more
    return rgeo.Problem(sphere.manifold(len(a)), args=(a,), **functions)


def minimize_rayleigh(a, x0, **options):
    options = {"egrad": quadratic_egrad, "ehess": quadratic_ehess} | options
    return rgeo.minimize(quadratic, x0, sphere.manifold(len(a)), args=(a,), **options)


@njit(cache=True)
def brockett(x, a, w):
    return np.sum(x * (a @ x) * w)


@njit(cache=True)
def brockett_egrad(x, a, w):
    return (a @ x) * (2 * w)


@njit(cache=True)
def brockett_ehess(x, u, a, w):
    return (a @ u) * (2 * w)


def brockett_data(n, p, seed=0):
    """A, the weights, a start, and the minimum by LAPACK."""
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((n, n))
    a, w = a + a.T, np.arange(1.0, p + 1)
    x0 = np.ascontiguousarray(np.linalg.qr(rng.standard_normal((n, p)))[0])
    return a, w, x0, np.linalg.eigvalsh(a)[:p] @ w[::-1]


def brockett_problem(n, p, seed=0, manifold=None, **more):
    a, w, x0, least = brockett_data(n, p, seed)
    functions = {"cost": brockett, "egrad": brockett_egrad, "ehess": brockett_ehess} | more
    return rgeo.Problem(manifold or stiefel.manifold(n, p), args=(a, w), **functions), x0, least


def unit(x):
    return np.asarray(x, float) / np.linalg.norm(x)


def order_of(norms, floor):
    """The order of convergence shown by the last three distinct norms above the floor."""
    kept = [a for a, b in zip(norms, [*norms[1:], 0]) if a != b and a > floor]
    first, second, third = np.log(kept[-3:])
    return (third - second) / (second - first)


def with_spectrum(rng, values):
    q = np.linalg.qr(rng.standard_normal((len(values), len(values))))[0]
    return (q * values) @ q.T
