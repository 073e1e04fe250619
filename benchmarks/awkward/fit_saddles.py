"""Fits from symmetric starts, which Gauss-Newton steps never leave, and with wrong Jacobians.

A run with a wrong one has solved its problem if it says BAD_GRADIENT, or is right all the same.
"""

import functools

import numpy as np
import scipy.sparse

from benchmarks.awkward import fits
from benchmarks.awkward.fits import Case, T
from benchmarks.awkward.units import TOLERANCE
from rgeo import Status


def _ellipses(rng):
    """The nearest points of many, of which the first starts on an axis. The rank is full."""
    n = rng.choice([2, 10, 120, 250])
    a, b, p = rng.uniform(2, 3, n), rng.uniform(0.5, 1, n), rng.uniform(0.1, 1, n)
    z0 = np.r_[0, rng.uniform(0.5, 2, n - 1)]
    return (
        lambda z: np.r_[a * np.cos(z) - p, b * np.sin(z)],
        lambda z: np.r_[np.diag(-a * np.sin(z)), np.diag(b * np.cos(z))],
        z0,
        lambda z: np.abs(np.cos(z) - a * p / (a * a - b * b)).max(),
    )


def _twin_decays(rng):
    """Two terms that start alike, and so stay alike."""
    t = T + 4
    data = rng.uniform(1, 2, 2) @ np.exp(-np.outer([0.3, 2] * rng.uniform(0.8, 1.2, 2), t))

    def residual(z):
        return z[:2] @ np.exp(-np.outer(z[2:], t)) - data

    def jac(z):
        shapes = np.exp(-np.outer(z[2:], t))
        return np.r_[shapes, -z[:2, None] * t * shapes].T

    return residual, jac, np.ones(4), lambda z: np.abs(residual(z)).max()


def _zero_factors(rng):
    """A constant and a matrix of rank one. Its factors start at zero, where neither matters."""
    n = rng.choice([3, 8])
    data = np.outer(*rng.standard_normal((2, n))).ravel() + 1

    def residual(z):
        return np.outer(z[:n], z[n:-1]).ravel() + z[-1] - data

    def jac(z):
        one = np.eye(n)
        return np.c_[np.kron(one, z[n:-1, None]), np.kron(z[:n, None], one), np.ones(n * n)]

    return residual, jac, np.zeros(2 * n + 1), lambda z: np.abs(residual(z)).max()


def _wrong_jacobian(rng):
    """Some rows lack a factor in one column, or that column is forgotten."""
    case = fits.draw(5 * rng.integers(1000) + rng.integers(4))
    factors = np.ones((len(T), len(case.x0)))
    is_forgotten = rng.random() < 0.5
    factors[: None if is_forgotten else 20, rng.integers(len(case.x0))] = 0 if is_forgotten else 0.7
    return case._replace(jac=lambda x: factors * case.jac(x))


KINDS = _ellipses, _twin_decays, _zero_factors, _wrong_jacobian


def draw(seed):
    """A case, and whether its Jacobian is wrong."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    if kind is _wrong_jacobian:
        return kind(rng), True
    residual, jac, z0, error = kind(rng)
    unit, factor = 2.0 ** (rng.choice([0, 1]) * rng.integers(-20, 21, len(z0))), rng.uniform(-9, 9)
    case = Case(
        lambda x: 10**factor * residual(x / unit),
        lambda x: 10**factor * jac(x / unit) / unit,
        z0 * unit,
        lambda x: error(x / unit),
    )
    return case, False


def _ours(drawn, has_jacobian=True, **options):
    case, is_wrong = drawn
    if options.get("linear_solver") == "cholesky":
        case = case._replace(jac=lambda x, jac=case.jac: scipy.sparse.csr_array(jac(x)))
    result = fits.solve(case, has_jacobian, **options)
    is_found_out = is_wrong and result.status == Status.BAD_GRADIENT
    return result.success or is_found_out, is_found_out or case.error(result.x) <= TOLERANCE


SOLVERS = {
    "rgeo lm": _ours,
    "rgeo lm, residual alone": functools.partial(_ours, has_jacobian=False, autodiff="differences"),
    "rgeo gn": functools.partial(_ours, method="gn"),
    "rgeo lm with LSQR": functools.partial(_ours, linear_solver="lsqr"),
    "rgeo lm with Cholesky": functools.partial(_ours, linear_solver="cholesky"),
}
