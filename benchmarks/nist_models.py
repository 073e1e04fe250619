"""The 27 nonlinear regression problems of the NIST Statistical Reference Datasets.

Each model gives its values and, by hand, their derivatives with respect to the parameters.
"""

import functools
import re
from typing import NamedTuple

import numpy as np
from numba import njit

formula = njit(inline="always", error_model="numpy")


@formula
def bennett(b, x):
    power = (b[1] + x) ** (-1 / b[2])
    y = b[0] * power
    return y, (power, -y / (b[2] * (b[1] + x)), y * np.log(b[1] + x) / b[2] ** 2)


@formula
def saturation(b, x):
    decay = np.exp(-b[1] * x)
    return b[0] * (1 - decay), (1 - decay, b[0] * x * decay)


@formula
def chwirut(b, x):
    below = b[1] + b[2] * x
    y = np.exp(-b[0] * x) / below
    return y, (-x * y, -y / below, -x * y / below)


@formula
def danwood(b, x):
    power = x ** b[1]
    return b[0] * power, (power, b[0] * power * np.log(x))


@formula
def cycle(period, first, second, x):
    angle = 2 * np.pi * x / period
    cos, sin = np.cos(angle), np.sin(angle)
    return first * cos + second * sin, ((first * sin - second * cos) * angle / period, cos, sin)


@formula
def enso(b, x):
    u, du = cycle(12.0, b[1], b[2], x)
    v, dv = cycle(b[3], b[4], b[5], x)
    w, dw = cycle(b[6], b[7], b[8], x)
    return b[0] + u + v + w, (1.0, du[1], du[2]) + dv + dw


@formula
def eckerle(b, x):
    z = (x - b[2]) / b[1]
    bell = np.exp(-0.5 * z * z) / b[1]
    y = b[0] * bell
    return y, (bell, y * (z * z - 1) / b[1], y * z / b[1])


@formula
def decay(height, rate, x):
    e = np.exp(-rate * x)
    return height * e, (e, -x * height * e)


@formula
def peak(height, centre, width, x):
    z = (x - centre) / width
    e = np.exp(-z * z)
    return height * e, (e, 2 * height * e * z / width, 2 * height * e * z * z / width)


@formula
def gauss(b, x):
    u, du = decay(b[0], b[1], x)
    v, dv = peak(b[2], b[3], b[4], x)
    w, dw = peak(b[5], b[6], b[7], x)
    return u + v + w, du + dv + dw


@formula
def cubic_ratio(b, x):
    q = 1 / (1 + x * (b[4] + x * (b[5] + x * b[6])))
    y = (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) * q
    return y, (q, x * q, x**2 * q, x**3 * q, -y * x * q, -y * x**2 * q, -y * x**3 * q)


@formula
def kirby(b, x):
    q = 1 / (1 + x * (b[3] + x * b[4]))
    y = (b[0] + x * (b[1] + x * b[2])) * q
    return y, (q, x * q, x**2 * q, -y * x * q, -y * x**2 * q)


@formula
def lanczos(b, x):
    u, du = decay(b[0], b[1], x)
    v, dv = decay(b[2], b[3], x)
    w, dw = decay(b[4], b[5], x)
    return u + v + w, du + dv + dw


@formula
def mgh09(b, x):
    q = 1 / (x * x + x * b[2] + b[3])
    y = b[0] * x * (x + b[1]) * q
    return y, (x * (x + b[1]) * q, b[0] * x * q, -y * x * q, -y * q)


@formula
def mgh10(b, x):
    q = 1 / (x + b[2])
    e = np.exp(b[1] * q)
    return b[0] * e, (e, b[0] * e * q, -b[0] * e * b[1] * q * q)


@formula
def mgh17(b, x):
    u, du = decay(b[1], b[3], x)
    v, dv = decay(b[2], b[4], x)
    return b[0] + u + v, (1.0, du[0], dv[0], du[1], dv[1])


@formula
def misra_b(b, x):
    q = 1 / (1 + b[1] * x / 2)
    return b[0] * (1 - q * q), (1 - q * q, b[0] * x * q**3)


@formula
def misra_c(b, x):
    q = 1 / np.sqrt(1 + 2 * b[1] * x)
    return b[0] * (1 - q), (1 - q, b[0] * x * q**3)


@formula
def misra_d(b, x):
    q = 1 / (1 + b[1] * x)
    return b[0] * b[1] * x * q, (b[1] * x * q, b[0] * x * q * q)


@formula
def nelson(b, x):
    e = x[0] * np.exp(-b[2] * x[1])
    return b[0] - b[1] * e, (1.0, -e, b[1] * x[1] * e)


@formula
def rat42(b, x):
    q = 1 / (1 + np.exp(b[1] - b[2] * x))
    return b[0] * q, (q, -b[0] * q * (1 - q), b[0] * x * q * (1 - q))


@formula
def rat43(b, x):
    e = np.exp(b[1] - b[2] * x)
    power = (1 + e) ** (-1 / b[3])
    y = b[0] * power
    slope = y * e / (b[3] * (1 + e))
    return y, (power, -slope, x * slope, y * np.log1p(e) / b[3] ** 2)


@formula
def roszman(b, x):
    gap = x - b[3]
    q = 1 / (np.pi * (gap * gap + b[2] * b[2]))
    return b[0] - b[1] * x - np.arctan(b[2] / gap) / np.pi, (1.0, -x, -gap * q, -b[2] * q)


MODELS = {
    "Bennett5": bennett,
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": danwood,
    "ENSO": enso,
    "Eckerle4": eckerle,
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": cubic_ratio,
    "Kirby2": kirby,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": mgh09,
    "MGH10": mgh10,
    "MGH17": mgh17,
    "Misra1a": saturation,
    "Misra1b": misra_b,
    "Misra1c": misra_c,
    "Misra1d": misra_d,
    "Nelson": nelson,
    "Rat42": rat42,
    "Rat43": rat43,
    "Roszman1": roszman,
    "Thurber": cubic_ratio,
}


@functools.cache
def functions(model):
    """The jitted residual and Jacobian of a model. Both take the parameters, x and y."""

    @njit(error_model="numpy")
    def residual(b, x, y):
        r = np.empty(len(y))
        for i in range(len(y)):
            r[i] = model(b, x[i])[0] - y[i]
        return r

    @njit(error_model="numpy")
    def jac(b, x, y):
        rows = np.empty((len(y), len(b)))
        for i in range(len(y)):
            for j, slope in enumerate(model(b, x[i])[1]):
                rows[i, j] = slope
        return rows

    return residual, jac


class Dataset(NamedTuple):
    starts: np.ndarray
    certified: np.ndarray
    args: tuple

    def digits(self, b):
        """How many digits of the worst parameter are right. Eleven are certified."""
        return -np.log10(max(np.abs(b / self.certified - 1).max(), 1e-11))


def read(path):
    lines = path.read_text().splitlines()
    rows = [line.split()[2:5] for line in lines[:60] if re.match(r"\s*b\d+ =", line)]
    *starts, certified = np.array(rows, float).T
    table = np.loadtxt(lines[60:])
    y, x = table[:, 0].copy(), table[:, 1:].squeeze().copy()
    return Dataset(np.array(starts), certified, (x, np.log(y) if path.stem == "Nelson" else y))
