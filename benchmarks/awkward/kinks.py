"""Costs for the methods without derivatives. Most have kinks, and all their minima are equal."""

import functools

import numpy as np
import scipy.optimize

import rgeo
from benchmarks.awkward.costs import Case, mixing
from benchmarks.awkward.units import TOLERANCE, draw_units, signed_powers
from rgeo import euclidean

WALLS = (
    lambda y: np.abs(y).sum(),
    lambda y: np.abs(y).max(),
    lambda y: np.maximum(0.1 * y, -0.9 * y).sum(),
    lambda y: np.abs(y[0]) + y[1:] @ y[1:],
    lambda y: y @ y,
)


def draw(seed):
    """Of every four, one has a valley across the axes that is up to 1e10 times as long as wide, and
    one starts on a saddle between two minima, whose walls are up to 1e3 times as steep."""
    rng = np.random.default_rng(seed)
    n, wall = rng.choice([1, 2, 3, 5, 8]), WALLS[seed % len(WALLS)]
    a, answer, units = mixing(rng, n), rng.standard_normal(n), draw_units(rng, n)
    factor, offset = 10 ** rng.uniform(-12, 12), signed_powers(rng, 4)
    start, has_valley, has_saddle = answer + rng.standard_normal(n), seed % 4 == 2, seed % 4 == 3
    softness = 10 ** rng.uniform(-10, -4) if has_valley else 1.0
    weights = np.r_[1, np.full(n - 1, 10 ** rng.uniform(0, 3) if has_saddle else 1)]

    def misses(x):
        y = a @ (units.plain(x) - answer)
        y[0] = softness * y[0] - 1 if has_valley else y[0] ** 2 - 1 if has_saddle else y[0]
        return y

    return Case(
        lambda x: factor * (wall(weights * misses(x)) + offset),
        None,
        units.awkward(answer if has_saddle else start),
        euclidean.manifold(n),
        lambda x: np.abs(misses(x) if has_valley or has_saddle else units.plain(x) - answer).max(),
    )


def solve(case, method, **options):
    return rgeo.minimize(case.cost, case.x0, case.manifold, method=method, rng=0, **options)


def _ours(case, method):
    result = solve(case, method)
    return result.success, case.error(result.x) <= TOLERANCE


def _scipy(case):
    """It stops by the cost alone, with a tolerance relative to the first one."""
    options = {"xatol": np.inf, "fatol": 1e-14 * abs(case.cost(case.x0)), "maxfev": 100_000}
    result = scipy.optimize.minimize(
        case.cost, case.x0, method="Nelder-Mead", options=options | {"adaptive": True}
    )
    return result.success, case.error(result.x) <= TOLERANCE


SOLVERS = {f"rgeo {name}": functools.partial(_ours, method=name) for name in ("nelder-mead", "cma")}
SOLVERS["SciPy Nelder-Mead"] = _scipy
