"""Small sums of squares, by the formulas of Moré, Garbow and Hillstrom, "Testing unconstrained
optimization software" (1981). Each has its residual, its usual start, and the least sum."""

import numpy as np
import scipy.optimize

import rgeo

_I = np.arange(1.0, 21)


def _wood(x):
    valleys = 10 * (x[1] - x[0] ** 2), 90**0.5 * (x[3] - x[2] ** 2), 1 - x[0], 1 - x[2]
    return *valleys, 10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5


def _powell_singular(x):
    quartic = (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2
    return x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), *quartic


def _box(x, t=_I[:10] / 10):
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _brown_dennis(x, t=_I / 5):
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _biggs(x, t=_I[:13] / 10):
    data = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * np.exp(-t * x[0]) - x[3] * np.exp(-t * x[1]) + x[5] * np.exp(-t * x[4]) - data


PROBLEMS = {
    "Rosenbrock": (lambda x: (10 * (x[1] - x[0] ** 2), 1 - x[0]), (-1.2, 1), 0),
    "Powell, badly scaled": (
        lambda x: (1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.0001),
        (0, 1),
        0,
    ),
    "Brown, badly scaled": (lambda x: (x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2), (1, 1), 0),
    "Beale": (lambda x: [1.5, 2.25, 2.625] - x[0] * (1 - x[1] ** np.arange(1, 4)), (1, 1), 0),
    "Jennrich and Sampson": (
        lambda x: 2 + 2 * _I[:10] - np.exp(np.outer(_I[:10], x)).sum(1),
        (0.3, 0.4),
        124.362,
    ),
    "Box": (_box, (0, 10, 20), 0),
    "Powell, singular": (_powell_singular, (3, -1, 0, 1), 0),
    "Wood": (_wood, (-3, -1, -3, -1), 0),
    "Brown and Dennis": (_brown_dennis, (25, 5, -5, -1), 85822.2),
    "Biggs, through a saddle": (_biggs, (1, 2, 1, 1, 1, 1), 0),
}


def solve_both(name):
    """The results of rgeo and of SciPy's BFGS, with their defaults and an exact gradient."""
    residual, x0, _ = PROBLEMS[name]

    def cost(x):
        return np.sum(np.square(residual(x)))

    def egrad(x):  # by complex steps
        return np.array([cost(x + 1e-100j * axis).imag for axis in np.eye(len(x))]) * 1e100

    x0, flat = np.array(x0, float), rgeo.euclidean.manifold(len(x0))
    with np.errstate(all="ignore"):
        peer = scipy.optimize.minimize(cost, x0, jac=egrad, method="BFGS")
        return rgeo.minimize(cost, x0, flat, egrad=egrad), peer
