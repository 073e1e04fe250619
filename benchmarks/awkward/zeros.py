"""Fields and saddles for Newton's method. Each equation has a unit too, and some have no zero."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import rgeo
from benchmarks.awkward.costs import mixing
from benchmarks.awkward.units import TOLERANCE, draw_units, signed_powers
from rgeo import euclidean, newton

# Rising functions that vanish at 0, with their slopes and integrals.
CURVES = (
    (np.sinh, np.cosh, np.cosh),
    (lambda y: y**3 + y, lambda y: 3 * y**2 + 1, lambda y: y**4 / 4 + y**2 / 2),
    (np.expm1, np.exp, lambda y: np.exp(y) - y),
    (np.arctan, lambda y: 1 / (1 + y**2), None),  # on which the pure method diverges
)
NO_ZERO = (
    (lambda y: y**2 + 1, lambda y: 2 * y, lambda y: y**3 / 3 + y),
    (lambda y: np.exp(y) + 0.01, np.exp, lambda y: np.exp(y) + 0.01 * y),
    (lambda y: np.sin(y) + 1.5, np.cos, lambda y: 1.5 * y - np.cos(y)),
)


class Case(NamedTuple):
    field: Callable
    jacobian: Callable
    cost: Callable | None  # if the field is its gradient
    x0: Any
    error: Callable | None  # of a point, in the plain problem's units. None if there is no zero


def draw(seed):
    """Odd seeds are gradients of costs. In every fifth, one of the mixed equations has no zero."""
    rng = np.random.default_rng(seed)
    n, is_gradient, has_zero = rng.choice([1, 2, 3, 5, 12]), seed % 2 == 1, seed % 5 != 4
    curves = [CURVES[k] for k in rng.integers(len(CURVES) - is_gradient, size=n)]
    curves[0] = curves[0] if has_zero else NO_ZERO[rng.integers(len(NO_ZERO))]
    a = mixing(rng, n) if rng.random() < 0.7 else np.eye(n)
    answer, units = rng.standard_normal(n) * rng.choice([0, 1, 1], n), draw_units(rng, n)
    if is_gradient:
        weights = 10 ** rng.uniform(-12, 12) * rng.choice([-1, 1], n)
        rows, offset = (a / units.unit).T * weights, abs(weights[0]) * signed_powers(rng, 4)
    else:
        rows = 10 ** rng.uniform(-9, 9, (n, 1)) * (a.T if rng.random() < 0.5 else np.eye(n))

    def each(part, x):
        return np.array([c[part](y) for c, y in zip(curves, a @ (units.plain(x) - answer))])

    return Case(
        lambda x: rows @ each(0, x),
        lambda x, u: rows @ (each(1, x) * (a @ (u / units.unit))),
        (lambda x: weights @ each(2, x) + offset) if is_gradient else None,
        units.awkward(answer + np.linalg.solve(a, rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n))),
        (lambda x: np.abs(units.plain(x) - answer).max()) if has_zero else None,
    )


def solve(case, has_jacobian, **options):
    manifold, jacobian = euclidean.manifold(len(case.x0)), case.jacobian if has_jacobian else None
    if case.cost is None:
        problem = rgeo.Problem(manifold, field=case.field, field_jacobian=jacobian)
    else:
        problem = rgeo.Problem(manifold, case.cost, case.field, jacobian)
    return newton.solve(problem, case.x0, pure=case.cost is not None, **options)


def _outcome(case, success, x):
    """Where there is no zero, failure is the right answer."""
    if case.error is None:
        return True, not success
    return success, case.error(x) <= TOLERANCE


def _ours(case, has_jacobian):
    result = solve(case, has_jacobian)
    return _outcome(case, result.success, result.x)


def _scipy(case):
    result = scipy.optimize.root(case.field, case.x0, tol=1e-14)
    return _outcome(case, result.success, result.x)


SOLVERS = {
    f"rgeo newton, {'Jacobian' if given else 'field alone'}": functools.partial(
        _ours, has_jacobian=given
    )
    for given in (True, False)
}
SOLVERS["SciPy hybr, field alone"] = _scipy
