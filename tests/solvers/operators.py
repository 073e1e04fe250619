"""Operators for the linear solvers."""

import numpy as np
from numba import njit


@njit
def times(u, a):
    return a @ u


@njit
def jacobi(u, a):
    return u / np.diag(a)


def symmetric(rng, values):
    q = np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]
    return q * values @ q.T
