"""Costs for `minimize`. Each has one minimum near its start, and is scaled and offset at random."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy.spatial.transform import Rotation

import rgeo
from benchmarks.awkward.units import TOLERANCE, draw_units, signed_powers
from rgeo import euclidean, product, rotations, spd, sphere

METHODS = "rtr", "lbfgs", "bfgs", "cg", "newton", "descent"


class Case(NamedTuple):
    cost: Callable
    egrad: Callable
    x0: Any
    manifold: rgeo.Manifold
    error: Callable  # of a point, in the plain problem's units


def mixing(rng, n):
    """A matrix whose condition number is up to 30."""
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    return left * 30 ** rng.uniform(-0.5, 0.5, n) @ right


def _in_units(rng, cost, egrad, z0, answer):
    units = draw_units(rng, len(z0))
    return Case(
        lambda x: cost(units.plain(x)),
        lambda x: egrad(units.plain(x)) / units.unit,
        units.awkward(z0),
        euclidean.manifold(len(z0)),
        lambda x: np.abs(units.plain(x) - answer).max(),
    )


def _bowl(wall, slope):
    """The sum of a convex function over mixed variables."""

    def draw(rng):
        n = rng.choice([1, 2, 3, 5, 8, 12])
        a, answer = mixing(rng, n), rng.standard_normal(n) * rng.choice([0, 1, 1, 1], n)
        return _in_units(
            rng,
            lambda z: wall(a @ (z - answer)).sum(),
            lambda z: slope(a @ (z - answer)) @ a,
            answer + rng.standard_normal(n),
            answer,
        )

    return draw


def _rosenbrock(rng):
    n = rng.integers(2, 4)
    z0 = rng.uniform(-1.5, 1.5, n)
    return _in_units(rng, scipy.optimize.rosen, scipy.optimize.rosen_der, z0, np.ones(n))


def _peak(rng):
    """The height, centre and logarithmic width of a Gaussian."""
    t, answer = np.linspace(-4, 4, 41), np.array([1.0, 0.0, 0.0])

    def parts(z):
        s = (t - z[1]) * np.exp(-z[2])
        shape = np.exp(-0.5 * s * s)
        return z[0] * shape - np.exp(-0.5 * t * t), shape, s

    def egrad(z):
        miss, shape, s = parts(z)
        return np.array([shape, z[0] * shape * s * np.exp(-z[2]), z[0] * shape * s * s]) @ miss

    z0 = answer + rng.uniform(-0.4, 0.4, 3)
    return _in_units(rng, lambda z: 0.5 * np.sum(parts(z)[0] ** 2), egrad, z0, answer)


def _trend(rng):
    """A straight line against timestamps, which lies in a very narrow valley."""
    t = 10 ** rng.uniform(0, 10) + np.arange(20.0)
    y = rng.standard_normal() * np.arange(20.0) + rng.choice([0, 1]) * rng.standard_normal(20)
    best = np.polyval(np.polyfit(t - t[0], y, 1), t - t[0])
    a = np.array([np.ones(20), t]).T / 10 ** rng.uniform(-9, 9, 2)
    return Case(
        lambda x: 0.5 * np.sum((a @ x - y) ** 2),
        lambda x: (a @ x - y) @ a,
        np.zeros(2),
        euclidean.manifold(2),
        lambda x: np.abs(a @ x - best).max() / np.abs(y).max(),
    )


def _axis_and_offset(rng):
    """An eigenvector on a sphere, and free variables that follow it."""
    q, units = np.linalg.qr(rng.standard_normal((4, 4)))[0], draw_units(rng, 4)
    a, answer = q * np.arange(4.0) @ q.T, q[:, 0]
    start = answer + 0.2 * rng.standard_normal(4)

    def egrad(x):
        gap = units.plain(x[1]) - x[0]
        return 2 * (a @ x[0] - gap), 2 * gap / units.unit

    def error(x):
        return np.abs(np.array([x[0], units.plain(x[1])]) - np.sign(x[0] @ answer) * answer).max()

    return Case(
        lambda x: x[0] @ a @ x[0] + np.sum((units.plain(x[1]) - x[0]) ** 2),
        egrad,
        (start / np.linalg.norm(start), units.awkward(rng.standard_normal(4))),
        product.manifold((sphere.manifold(4), euclidean.manifold(4))),
        error,
    )


def _clouds(rng):
    """The pose between two clouds of points that lie up to 1e6 of their sizes from the origin."""
    unit, cloud = 10 ** rng.uniform(-9, 9), rng.standard_normal((20, 3))
    turn = Rotation.from_rotvec(0.4 * rng.standard_normal(3)).as_matrix()
    origin = signed_powers(rng, 6, 3)
    a, b = unit * (cloud + origin), unit * (cloud @ turn + origin)

    def miss(x):
        return (a @ x[0] + x[1] - b) / unit

    return Case(
        lambda x: 0.5 * np.sum(miss(x) ** 2),
        lambda x: (a.T @ miss(x) / unit, miss(x).sum(0) / unit),
        (np.eye(3), b.mean(0) - a.mean(0)),
        product.manifold((rotations.manifold(3), euclidean.manifold(3))),
        lambda x: np.abs(miss(x)).max(),
    )


def _normal_law(rng):
    """The likelihood of a covariance and a mean."""
    data, units = rng.standard_normal((30, 2)) @ mixing(rng, 2), draw_units(rng, 2)
    squares, covariance = np.outer(units.unit, units.unit), np.cov(data.T, bias=True)

    def parts(x):
        (a, b), (c, d) = x[0] / squares
        centred, determinant = data - units.plain(x[1]), a * d - b * c
        return centred, determinant, np.array([[d, -b], [-c, a]]) / determinant

    def cost(x):
        centred, determinant, inverse = parts(x)
        return np.log(determinant) + np.sum(centred @ inverse * centred) / 30

    def egrad(x):
        centred, _, inverse = parts(x)
        white = centred @ inverse
        return (inverse - white.T @ white / 30) / squares, -2 * white.mean(0) / units.unit

    def error(x):
        wrong = np.abs(x[0] / squares - covariance).max() / covariance.max()
        return max(wrong, np.abs(units.plain(x[1]) - data.mean(0)).max() / covariance.max() ** 0.5)

    x0 = np.eye(2) * squares, units.awkward(rng.standard_normal(2))
    return Case(cost, egrad, x0, product.manifold((spd.manifold(2), euclidean.manifold(2))), error)


KINDS = (
    _bowl(np.square, lambda y: 2 * y),
    _bowl(lambda y: np.hypot(1, y), lambda y: y / np.hypot(1, y)),
    _bowl(lambda y: np.exp(y) - y, np.expm1),
    _rosenbrock,
    _peak,
    _trend,
    _axis_and_offset,
    _clouds,
    _normal_law,
)


def draw(seed):
    return disguised(KINDS, seed)


def disguised(kinds, seed, largest_offset=6):
    """A case of one of these kinds, with its cost scaled, and offset by up to that power of 10."""
    rng = np.random.default_rng(seed)
    case = kinds[seed % len(kinds)](rng)
    factor, offset = 10 ** rng.uniform(-12, 12), signed_powers(rng, largest_offset)

    def egrad(x):
        slopes = case.egrad(x)
        return tuple(factor * s for s in slopes) if isinstance(slopes, tuple) else factor * slopes

    return case._replace(cost=lambda x: factor * (case.cost(x) + offset), egrad=egrad)


def solve(case, method, has_gradient):
    egrad = case.egrad if has_gradient else None
    return rgeo.minimize(case.cost, case.x0, case.manifold, egrad=egrad, method=method)


def _ours(case, method, has_gradient):
    result = solve(case, method, has_gradient)
    return result.success, case.error(result.x) <= TOLERANCE


def _scipy(case, method, has_gradient):
    """With the tolerance relative to the first gradient, the most that it can know of the scale."""
    if isinstance(case.x0, tuple):
        return None
    options = {"gtol": 1e-8 * np.abs(case.egrad(case.x0)).max()}
    options |= {"ftol": 1e-15} if method == "L-BFGS-B" else {}
    jac = case.egrad if has_gradient else "3-point"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = scipy.optimize.minimize(case.cost, case.x0, (), method, jac, options=options)
    return result.success, case.error(result.x) <= TOLERANCE


def ours(methods, gradients, library="rgeo", run=_ours):
    return {
        f"{library} {method}, {'gradient' if given else 'cost alone'}": functools.partial(
            run, method=method, has_gradient=given
        )
        for method in methods
        for given in gradients
    }


SOLVERS = ours(METHODS, (True, False)) | ours(("BFGS", "L-BFGS-B"), (True, False), "SciPy", _scipy)
