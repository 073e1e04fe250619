"""Convex problems with constraints and bounds, built around their KKT points. Some have none."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, NonlinearConstraint

import rgeo
from benchmarks.awkward.units import TOLERANCE, Units, draw_units, signed_powers
from rgeo import Status, euclidean


class Case(NamedTuple):
    cost: Callable
    egrad: Callable
    x0: Any
    constraints: list
    bounds: Bounds
    error: Callable  # of a point, in the plain problem's units
    is_feasible: bool


def _row(rng, units, answer, slope, curvature, low, high):
    """slope'd + curvature |d|^2 between limits, for d = z - answer, with a unit and an origin."""
    unit, origin = 10 ** rng.uniform(-9, 9), signed_powers(rng, 3)

    def value(x):
        d = units.plain(x) - answer
        return unit * (slope @ d + curvature * d @ d + origin)

    def jac(x):
        return unit * (slope + 2 * curvature * (units.plain(x) - answer)) / units.unit

    return NonlinearConstraint(value, unit * (low + origin), unit * (high + origin), jac)


def draw(seed):
    """Every other problem has its variables in awkward units too."""
    rng = np.random.default_rng(seed)
    n = rng.choice([2, 3, 5, 8])
    units = draw_units(rng, n) if seed % 2 else Units(np.ones(n), np.zeros(n))
    answer, pull, rows = rng.standard_normal(n), np.zeros(n), []
    low, high, is_feasible = np.full(n, -np.inf), np.full(n, np.inf), seed % 10 < 8
    directions = np.linalg.qr(rng.standard_normal((n, n)))[0] + 0.3 * np.eye(n)
    for k, kind in enumerate(rng.choice(["equal", "active", "slack", "held", "box"], n)):
        slope, force, room = directions[k], rng.uniform(0.1, 3), rng.uniform(0.1, 2)
        if kind == "held":
            low[k], pull[k] = answer[k], pull[k] + force
        elif kind == "box":
            low[k], high[k] = answer[k] - room, answer[k] + force
        else:
            curvature = 0.0 if kind == "equal" else rng.choice([0, 0.5])
            limits = {"equal": (0, 0), "active": (-np.inf, 0), "slack": (-np.inf, room)}[kind]
            rows.append(_row(rng, units, answer, slope, curvature, *limits))
            pull -= force * slope * (kind != "slack")
    if not is_feasible:  # a ball, and a half-space that misses it
        rows.append(_row(rng, units, answer, np.zeros(n), 1.0, -np.inf, 1.0))
        gap = 10 ** rng.uniform(-2, 1)
        rows.append(_row(rng, units, answer, np.eye(n)[0], 0.0, 1 + gap, np.inf))
    mixing = rng.standard_normal((n + 2, n))
    factor, offset = 10 ** rng.uniform(-12, 12), signed_powers(rng, 4)

    def cost(x):
        d = units.plain(x) - answer
        return factor * (np.sum(np.cosh(0.5 * mixing @ d)) + pull @ d + offset)

    def egrad(x):
        d = units.plain(x) - answer
        return factor * (0.5 * np.sinh(0.5 * mixing @ d) @ mixing + pull) / units.unit

    x0 = units.awkward(np.clip(answer + rng.standard_normal(n), low, high))
    bounds = Bounds(units.awkward(low), units.awkward(high))
    return Case(
        cost, egrad, x0, rows, bounds, lambda x: np.abs(units.plain(x) - answer).max(), is_feasible
    )


def _without_slopes(case):
    return [NonlinearConstraint(row.fun, row.lb, row.ub) for row in case.constraints]


def solve(case, has_gradient, **options):
    return rgeo.minimize(
        case.cost,
        case.x0,
        euclidean.manifold(len(case.x0)),
        egrad=case.egrad if has_gradient else None,
        constraints=case.constraints if has_gradient else _without_slopes(case),
        bounds=case.bounds,
        **options,
    )


def _ours(case, has_gradient):
    """To call a problem infeasible is a claim too."""
    result = solve(case, has_gradient)
    if result.status == Status.INFEASIBLE:
        return True, not case.is_feasible
    return result.success, case.is_feasible and case.error(result.x) <= TOLERANCE


def _slsqp(case, has_gradient):
    """It has no verdict of infeasibility, so it gets only the feasible problems."""
    if not case.is_feasible:
        return None
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.minimize(
            case.cost,
            case.x0,
            method="SLSQP",
            jac=case.egrad if has_gradient else "3-point",
            bounds=case.bounds,
            constraints=case.constraints if has_gradient else _without_slopes(case),
            options={"ftol": 1e-12 * abs(case.cost(case.x0)), "maxiter": 1000},
        )
    return result.success, case.error(result.x) <= TOLERANCE


SOLVERS = {
    f"{name}, {'gradient' if given else 'values alone'}": functools.partial(run, has_gradient=given)
    for name, run in (("rgeo alm", _ours), ("SciPy SLSQP", _slsqp))
    for given in (True, False)
}
