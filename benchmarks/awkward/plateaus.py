"""Curves for `least_squares` with a plateau, on which a parameter has ceased to matter, or an edge.

Each parameter starts within a factor of 10 of its value. Half of the fits keep them positive by
bounds, half have noise, and half are in other units. A run that ends at a proper local minimum has
not lied, so it counts as having given up.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

import rgeo

T = np.linspace(0.1, 5, 30)
_PLATEAU = 1e-5  # the least effect of changing the parameters by their own size, beside the misfit


class Case(NamedTuple):
    residual: Callable
    jac: Callable
    x0: np.ndarray
    low: float
    answer: np.ndarray


def _decay(p):
    return p[0] * np.exp(-T / p[1]) + p[2]


def _rise(p):
    return p[0] * (1 - np.exp(-p[1] * T)) + p[2]


def _peak(p):
    return p[0] * np.exp(-0.5 * ((T - 2 - p[1]) / p[2]) ** 2) + p[3]


def _logistic(p):
    return p[0] / 2 * (1 + np.tanh(p[1] * (T - 1 - p[2])))


def _hill(p):
    return p[0] / (1 + np.exp(p[2] * np.log(p[1] / T)))


def _power(p):
    """Sampled from zero, where it jumps at the exponent 0 and is infinite beyond."""
    at_zero = 0 * p[0] + p[0].real * 0.0 ** p[1].real
    return np.r_[at_zero, p[0] * T ** p[1] * np.exp(T / p[2])]


KINDS = {
    _decay: (2, 0.7, 0.5),
    _rise: (3, 1.2, 1),
    _peak: (2, 0.25, 0.6, 0.5),
    _logistic: (3, 1.5, 0.45),
    _hill: (2, 1, 2),
    _power: (3, 0.5, 3),
}


def draw(seed):
    rng = np.random.default_rng(seed)
    model, usual = list(KINDS.items())[seed % len(KINDS)]
    n, (is_bounded, is_noisy, has_units) = len(usual), rng.random(3) < 0.5
    answer = usual * rng.uniform(0.8, 1.25, n)
    start = answer * 10 ** rng.uniform(-1, 1, n)
    unit = 10 ** (has_units * rng.uniform(-6, 6, n))

    def jac(p):  # by complex steps, from just beside a pole at zero
        return np.array([model(p + 1e-100 + 1e-130j * axis).imag for axis in np.eye(n)]).T * 1e130

    columns, exact = jac(answer), model(answer)
    noise = 0.03 * is_noisy * rng.standard_normal(len(exact))
    data = exact + noise - columns @ np.linalg.lstsq(columns, noise, rcond=None)[0]
    return Case(
        lambda x: model(x / unit) - data,
        lambda x: np.nan_to_num(jac(x / unit)) / unit,
        start * unit,
        0.0 if is_bounded else -np.inf,
        answer * unit,
    )


def judge(case, x, success):
    """Whether success was claimed at other than a proper local minimum, and whether x is right."""
    misfit, least = (np.linalg.norm(case.residual(point)) for point in (x, case.answer))
    if not success or misfit <= (1 + 1e-6) * least + 1e-6:
        return success, success
    columns, r = case.jac(x) * np.maximum(abs(x), case.answer), case.residual(x)
    is_held = (x <= case.low + 1e-8 * case.answer) & (r @ columns > _PLATEAU * misfit**2)
    free = columns[:, ~is_held]
    if is_held[0]:  # without an amplitude, the shape's parameters are symmetries
        free = free[:, np.linalg.norm(free, axis=0) > _PLATEAU * misfit]
    if free.size == 0:
        return False, False
    directions, effects, _ = np.linalg.svd(free, full_matrices=False)
    is_proper = effects[-1] > _PLATEAU * max(misfit, effects[0])
    return not (is_proper and np.linalg.norm(r @ directions) < 1e-3 * misfit), False


def solve(case, has_jacobian=True, **options):
    given = {"jac": case.jac} if has_jacobian else {"autodiff": "differences"}
    if options.get("linear_solver") == "cholesky":
        given = {"jac": lambda x: scipy.sparse.csr_array(case.jac(x))}
    bounds = (case.low, None) if case.low == 0 else None
    return rgeo.least_squares(case.residual, case.x0, bounds=bounds, **given, **options)


def _ours(case, **options):
    result = solve(case, **options)
    return judge(case, result.x, result.success)


def by_minimize(case, **options):
    """The same fit as a bare cost, in which no residual shows what has ceased to matter."""
    return rgeo.minimize(
        lambda x: 0.5 * np.sum(case.residual(x) ** 2),
        case.x0,
        rgeo.euclidean.manifold(len(case.x0)),
        egrad=lambda x: case.residual(x) @ case.jac(x),
        bounds=(0, None) if case.low == 0 else None,
        **options,
    )


def _as_cost(case):
    result = by_minimize(case)
    return judge(case, result.x, result.success)


def _scipy(case, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = scipy.optimize.least_squares(
            case.residual, case.x0, case.jac, (case.low, np.inf), ftol=1e-12, xtol=1e-15, **options
        )
    return judge(case, result.x, result.success)


SOLVERS = {
    "rgeo lm": _ours,
    "rgeo lm, residual alone": functools.partial(_ours, has_jacobian=False),
    "rgeo gn": functools.partial(_ours, method="gn"),
    "rgeo lm with LSQR": functools.partial(_ours, linear_solver="lsqr"),
    "rgeo lm with Cholesky": functools.partial(_ours, linear_solver="cholesky"),
    "rgeo minimize": _as_cost,
    "SciPy trf": functools.partial(_scipy, gtol=1e-15),
    "SciPy trf, scaled by the Jacobian": functools.partial(_scipy, gtol=1e-15, x_scale="jac"),
}
