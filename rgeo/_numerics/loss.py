"""Robust losses. The cost is the sum of s^2 rho(r^2 / s^2) / 2 over the residuals r."""

import math
from typing import Any, NamedTuple

import numpy as np

from rgeo._native.bridge import in_python, python_object
from rgeo._native.jit import generic, helper, linked
from rgeo._native.layouts import doubles_at
from rgeo._native.memory import address_of, empty
from rgeo._numerics.annotations import Matrix, Vector
from rgeo._numerics.arguments import choice
from rgeo._numerics.vectors import dot, largest

LOSSES = "linear, huber, cauchy, soft_l1, arctan"
LINEAR, HUBER, CAUCHY, SOFT_L1, ARCTAN = range(5)
LOSS_CODES = {name: code for code, name in enumerate(LOSSES.split(", "))}
# Any other code is the id of a user's function, which gives rho and two derivatives for all z.


class OwnLoss(NamedTuple):
    """How a solver is given such a function, which must be kept alive elsewhere."""

    code: int


def loss_code(loss: Any) -> int:
    if callable(loss):
        return id(loss)
    if not (isinstance(loss, str) and loss in LOSS_CODES):
        raise ValueError(f"loss must be a function or one of {LOSSES}, not {loss!r}")
    return LOSS_CODES[loss]


@generic
def given_loss(loss: Any) -> Any:
    """The code of a solver's option."""
    if getattr(loss, "instance_class", None) is OwnLoss:
        return lambda loss: loss.code
    return lambda loss: choice(loss, LOSSES, "loss")


def _call_loss(code: int, address: int, count: int) -> None:
    """The first of three rows at the address holds z."""
    answer = np.asarray(python_object(code)(doubles_at(address, count).copy()))
    if answer.shape != (3, count) or answer.dtype.kind not in "biuf":
        raise ValueError(
            f"what loss returned has {answer.dtype} in shape {answer.shape}, but must have real "
            f"numbers in shape {(3, count)}: rho and its first two derivatives"
        )
    doubles_at(address, 3 * count)[:] = answer.ravel()


_call_loss_in_python = in_python(_call_loss)


@helper(lean=True)
def discounted(loss: int, scale: float, size: float) -> float:
    """What takes the place of a residual's square."""
    if loss == LINEAR or not 1e-8 * scale < size < math.inf:  # the scale's square may overflow
        return size * size
    if loss == HUBER:
        return size * size if size <= scale else scale * (2.0 * size - scale)
    if loss == SOFT_L1:
        return 2.0 * size * (size / (1.0 + math.hypot(1.0, size / scale)))
    z = (size / scale) ** 2
    return scale * scale * (math.log1p(z) if loss == CAUCHY else math.atan(z))


@helper(lean=True)
def modulus(residual: Vector, i: int, is_complex: bool) -> float:
    """Of the residual that has this real number."""
    return math.hypot(residual[i], residual[i ^ 1]) if is_complex else abs(residual[i])


@linked
def _own_rho(loss: int, scale: float, residual: Vector, is_complex: bool) -> Matrix:
    """Rho and its derivatives, with a column for each real or complex residual."""
    rho = empty((3, len(residual) >> is_complex), np.float64)
    for j in range(rho.shape[1]):
        rho[0, j] = (modulus(residual, j << is_complex, is_complex) / scale) ** 2
    if len(residual):
        _call_loss_in_python(loss, address_of(rho), rho.shape[1])
    return rho


@linked
def _robust_cost(loss: int, scale: float, residual: Vector, is_complex: bool) -> float:
    if loss > ARCTAN:
        if not largest(residual) < np.inf:  # which a loss that levels off would hide
            return np.nan
        return 0.5 * scale * scale * _own_rho(loss, scale, residual, is_complex)[0].sum()
    total = 0.0
    for i in range(0, len(residual), 1 + is_complex):
        total += discounted(loss, scale, modulus(residual, i, is_complex))
    return 0.5 * total


@helper(lean=True)
def cost(loss: int, scale: float, residual: Vector, is_complex: bool) -> float:
    if loss == LINEAR:
        return 0.5 * dot(residual, residual)
    return _robust_cost(loss, scale, residual, is_complex)


@helper(lean=True)
def derivatives(loss: int, scale: float, r: float) -> tuple[float, float]:
    """The first derivative of one residual's robust cost over r, and the second derivative."""
    if loss == HUBER:
        return (1.0, 1.0) if abs(r) <= scale else (scale / abs(r), 0.0)
    if loss == SOFT_L1:
        weight = 1.0 / math.hypot(1.0, r / scale)
        return weight, weight * weight * weight
    z = (r / scale) ** 2
    if loss == CAUCHY:
        weight = 1.0 / (1.0 + z)
        return weight, weight * (2.0 * weight - 1.0)
    weight = 1.0 / (1.0 + z * z)
    return weight, weight * (4.0 * weight - 3.0)


@linked
def fill_derivatives(
    loss: int, scale: float, residual: Vector, is_complex: bool, slopes: Vector, curvatures: Vector
) -> None:
    """`derivatives` for each real number of a residual. If the two are one array, it has slopes."""
    if loss <= ARCTAN:
        for i in range(len(residual)):
            slope, curvatures[i] = derivatives(loss, scale, modulus(residual, i, is_complex))
            slopes[i] = slope
        return
    rho = _own_rho(loss, scale, residual, is_complex)
    for i in range(len(residual)):
        j, z = i >> is_complex, (modulus(residual, i, is_complex) / scale) ** 2
        curvatures[i] = rho[1, j] + 2.0 * z * rho[2, j] if z > 0.0 else rho[1, j]
        slopes[i] = rho[1, j]
