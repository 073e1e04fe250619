"""Residuals for `least_squares`. Half have noise that leaves the answer where it was."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

import rgeo
from benchmarks.awkward.units import TOLERANCE, draw_units, signed_powers

T = np.linspace(-4, 4, 41)


class Case(NamedTuple):
    residual: Callable
    jac: Callable
    x0: np.ndarray
    error: Callable  # of a point, in the plain problem's units


def _linear(rng):
    a = rng.standard_normal((len(T), rng.integers(1, 9)))
    return lambda z: (a @ z, a), rng.standard_normal(a.shape[1])


def _peak(rng):
    def model(z):
        s = (T - z[1]) * np.exp(-z[2])
        shape = np.exp(-0.5 * s * s)
        columns = shape, z[0] * shape * s * np.exp(-z[2]), z[0] * shape * s * s, np.ones(len(T))
        return z[0] * shape + z[3], np.array(columns).T

    return model, np.array([2.0, 0.0, 0.0, rng.standard_normal()])


def _decay(rng):
    def model(z):
        shape = np.exp(-z[1] * (T + 4))
        return z[0] * shape + z[2], np.array([shape, -z[0] * (T + 4) * shape, np.ones(len(T))]).T

    return model, np.array([2.0, 0.8, rng.standard_normal()])


def _edge(rng):
    def model(z):
        shape = np.tanh(z[2] * (T - z[1]))
        slope = z[0] * (1 - shape * shape)
        return z[0] * shape, np.array([shape, -z[2] * slope, (T - z[1]) * slope]).T

    return model, np.array([1.5, rng.standard_normal(), 1.0])


def _trend(rng):
    """A straight line against timestamps, whose columns are almost parallel."""
    origin = 10 ** rng.uniform(0, 10)
    a = np.array([np.ones(len(T)), origin + T]).T
    return lambda z: (a @ z, a), np.array([-origin, 1.0])


KINDS = _linear, _peak, _decay, _edge, _trend


def draw(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    model, answer = kind(rng)
    (exact, columns), units = model(answer), draw_units(rng, len(answer))
    z0 = answer + rng.uniform(-0.4, 0.4, len(answer))
    if kind is _trend:
        z0, columns = np.zeros(2), np.array([np.ones(len(T)), T]).T
        units = units._replace(origin=np.zeros(2))
    noise = rng.choice([0, 0.03]) * rng.standard_normal(len(T))
    noise -= columns @ np.linalg.lstsq(columns, noise, rcond=None)[0]
    factor, offset = 10 ** rng.uniform(-12, 12), signed_powers(rng, 6)
    data = exact + noise + offset

    def error(x):
        z = units.plain(x)
        return np.abs(model(z)[0] - exact if kind is _trend else z - answer).max()

    return Case(
        lambda x: factor * (model(units.plain(x))[0] + offset - data),
        lambda x: factor * model(units.plain(x))[1] / units.unit,
        units.awkward(z0),
        error,
    )


def solve(case, has_jacobian, **options):
    jac = case.jac if has_jacobian else None
    return rgeo.least_squares(case.residual, case.x0, jac=jac, **options)


def _ours(case, has_jacobian, **options):
    result = solve(case, has_jacobian, **options)
    return result.success, case.error(result.x) <= TOLERANCE


def _scipy(case, has_jacobian, method):
    """Scaled by the Jacobian, and without the test on the gradient, which depends on the scale."""
    jac, gtol = case.jac if has_jacobian else "2-point", 1e-15 if method == "lm" else None
    options = {"method": method, "x_scale": "jac", "ftol": 1e-12, "xtol": 1e-15, "gtol": gtol}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = scipy.optimize.least_squares(case.residual, case.x0, jac, **options)
        except ValueError:  # its differences overflowed
            return False, False
    return result.success, case.error(result.x) <= TOLERANCE


_METHODS = {
    "rgeo lm": functools.partial(_ours, method="lm"),
    "rgeo gn": functools.partial(_ours, method="gn"),
    "rgeo lm with LSQR": functools.partial(_ours, linear_solver="lsqr"),
    "SciPy trf": functools.partial(_scipy, method="trf"),
    "SciPy lm": functools.partial(_scipy, method="lm"),
}
SOLVERS = {
    f"{name}, {'Jacobian' if given else 'residual alone'}": functools.partial(
        run, has_jacobian=given
    )
    for name, run in _METHODS.items()
    for given in (True, False)
}
