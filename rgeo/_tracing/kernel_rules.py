"""Rules for rgeo's own kernels, on manifolds whose formulas go by entries or by vectors.

A kernel is registered where it is defined, and so serves every module that shares it. Each formula
is the kernel's on the manifold, and smooth beside it. A length is the root of a smooth square.
"""

import functools
from typing import Any

import numpy as np

from rgeo._native.layouts import on_entries
from rgeo._numerics.annotations import EPS
from rgeo._tracing import smooth_forms as forms
from rgeo._tracing.registry import add_rule
from rgeo._tracing.smooth_forms import squares
from rgeo._tracing.stand_ins import widened

_PARAMETERS = "x", "y", "u", "v", "c"  # in the order in which kernels have them
_ROUNDING = 4.0 * EPS  # of a Minkowski product, as the kernel has it


def _on_arrays(formula: Any, *args: Any, **named: Any) -> Any:
    wide = map(widened, (*args, *(named[name] for name in _PARAMETERS if name in named)))
    with np.errstate(all="ignore"):  # of the branches that `where` leaves out
        return formula(*wide)


def kernels(module: str, **formulas: Any) -> None:
    for kernel, formula in formulas.items():
        add_rule(f"rgeo.{module}.{kernel}", functools.partial(_on_arrays, formula))


def dot(u: Any, v: Any, axis: Any = None) -> Any:
    return np.sum((np.conj(u) * v).real, axis, keepdims=axis is not None)


def length(a: Any) -> Any:
    return np.sqrt(squares(a))


def normalized(a: Any, axis: Any = None) -> Any:
    return a / np.sqrt(squares(a, axis))


add_rule("rgeo.on_entries", on_entries)

FLAT = {"inner": lambda x, u, v: dot(u, v), "norm": lambda x, u: length(u)}

kernels(
    "euclidean",
    **FLAT,
    project=lambda x, u: u,
    retract=np.add,
    log=lambda x, y: y - x,
    dist=lambda x, y: length(y - x),
)


def _across(x: Any, u: Any, axis: Any = None) -> Any:
    return u - dot(x, u, axis) * x


def _sphere_exp(x: Any, u: Any, axis: Any = None) -> Any:
    s = squares(u, axis)
    return normalized(forms.cos_of_root(s) * x + forms.sin_over_root(s) * u, axis)


def _sphere_log(x: Any, y: Any, axis: Any = None) -> Any:
    """From the chord to y or to its opposite, whichever is shorter and so exact."""
    cosine = dot(x, y, axis)
    u = _across(x, _across(x, np.where(cosine < 0.0, y + x, y - x), axis), axis)
    return forms.angle_over_root(squares(u, axis), cosine) * u


def _sphere_dist(x: Any, y: Any, axis: Any = None) -> Any:
    s = squares(y - x, axis)
    return np.sqrt(4.0 * np.sum(s * forms.angle_over_root(s, np.sqrt(squares(y + x, axis))) ** 2))


_ROUND: dict[str, Any] = {
    "project": _across,
    "retract": lambda x, u, axis=None: normalized(x + u, axis),
    "exp": _sphere_exp,
    "log": _sphere_log,
    "dist": _sphere_dist,
}
kernels("sphere", **FLAT, **_ROUND)
kernels("oblique", **{name: functools.partial(rule, axis=1) for name, rule in _ROUND.items()})


def _circle_log(x: Any, y: Any) -> Any:
    turn = np.conj(x) * (y - x)
    return 1j * np.arctan2(turn.imag, 1.0 + turn.real) * x


kernels(
    "circle",
    **FLAT,
    project=lambda x, u: u - x * (np.conj(x) * u).real,
    retract=lambda x, u: (x + u) / abs(x + u),
    exp=lambda x, u: x / abs(x) * np.exp(1j * (np.conj(x) * u).imag),
    log=_circle_log,
    dist=lambda x, y: length(_circle_log(x, y)),
)


def _log_ratio(x: Any, y: Any) -> Any:
    """By the rise over the lesser, which is exact for near numbers and for far ones."""
    is_rising = x < y
    size = np.log1p(np.where(is_rising, (y - x) / x, (x - y) / y))
    return np.where(is_rising, size, -size)


kernels(
    "positive",
    inner=lambda x, u, v: dot(u / x, v / x),
    norm=lambda x, u: length(u / x),
    project=lambda x, u: u,
    retract=lambda x, u: x * np.exp(np.arcsinh(u / x)),
    exp=lambda x, u: x * np.exp(u / x),
    log=lambda x, y: x * _log_ratio(x, y),
    dist=lambda x, y: length(_log_ratio(x, y)),
)


def _simplex_arc(x: Any, y: Any) -> tuple[Any, Any]:
    """Between the roots: twice the chord times the arc's ratio to it, and half the arc's cosine."""
    chord = (y - x) / (np.sqrt(y) + np.sqrt(x))
    s = 0.25 * squares(chord)
    cosine = np.sqrt(1.0 - s)
    return 2.0 * forms.angle_over_root(s, cosine) * chord, cosine


def _simplex_log(x: Any, y: Any) -> Any:
    arc, cosine = _simplex_arc(x, y)
    u = arc * np.sqrt(x) / cosine
    return u - x * np.sum(u)


kernels(
    "simplex",
    inner=lambda x, u, v: dot(u / x, v),
    norm=lambda x, u: np.sqrt(dot(u / x, u)),
    project=lambda x, u: u - x * np.sum(u),
    retract=lambda x, u: normalized((x + 0.5 * u) / np.sqrt(x)) ** 2,
    exp=lambda x, u: _sphere_exp(np.sqrt(x), 0.5 * u / np.sqrt(x)) ** 2,
    log=_simplex_log,
    dist=lambda x, y: length(_simplex_arc(x, y)[0]),
)


def _room(x: Any) -> Any:
    return 1.0 - squares(x)


def _ball_dist(chord: Any, start: Any, end: Any) -> Any:
    """From the chord in Poincaré's ball, and the `_room` at its ends."""
    s = squares(chord) / (start * end)
    return np.sqrt(4.0 * s * forms.arcsinh_over_root(s) ** 2)


def _ball_log(x: Any, chord: Any, start: Any, end: Any) -> Any:
    """In orthonormal coordinates."""
    s = squares(chord) / (start * end)
    return 2.0 * forms.arcsinh_over_root(s) / np.sqrt(1.0 + s) * (chord / end - s * x)


def _poincare_exp(x: Any, u: Any) -> Any:
    room = _room(x)
    s = squares(u / room)
    sech = 1.0 / forms.cosh_of_root(s)
    w = forms.sinh_over_root(s) * sech / room * u
    return x + room / (squares(x + w) + room * sech * sech) * (w + squares(w) * x)


kernels(
    "poincare",
    inner=lambda x, u, v: dot(u, v) * (2.0 / _room(x)) ** 2,
    norm=lambda x, u: length(2.0 / _room(x) * u),
    project=lambda x, u: u,
    exp=_poincare_exp,
    log=lambda x, y: 0.5 * _room(x) * _ball_log(x, y - x, _room(x), _room(y)),
    dist=lambda x, y: _ball_dist(y - x, _room(x), _room(y)),
)


def _to_origin(x: Any, u: Any) -> Any:
    return u[1:] - dot(x[1:], u[1:]) / x[0] / (1.0 + x[0]) * x[1:]


def _from_origin(x: Any, c: Any) -> Any:
    first = dot(x[1:], c)
    return np.hstack([first, c + first / (1.0 + x[0]) * x[1:]])


def _normal(x: Any, u: Any) -> Any:
    """Mere rounding is dropped from the value, since a projection would magnify it."""
    normal = dot(x[1:], u[1:]) - x[0] * u[0]
    is_rounding = abs(normal) < _ROUNDING * x[0] * length(u)
    return normal - np.where(is_rounding, forms.frozen(normal), 0.0)


def _hyperboloid_project(x: Any, u: Any) -> Any:
    tail = u[1:] + _normal(x, u) * x[1:]
    return np.hstack([dot(x[1:], tail) / x[0], tail])


def _hyperboloid_inner(x: Any, u: Any, v: Any) -> Any:
    first, second = (_to_origin(x, w + _normal(x, w) * x) for w in (u, v))
    return dot(first, second) - _normal(x, u) * _normal(x, v)


def _hyperboloid_exp(x: Any, u: Any) -> Any:
    s = squares(_to_origin(x, u))
    tail = forms.cosh_of_root(s) * x[1:] + forms.sinh_over_root(s) * u[1:]
    return np.hstack([np.sqrt(1.0 + squares(tail)), tail])


def _in_ball(x: Any, y: Any) -> tuple[Any, Any, Any]:
    """The chord in Poincaré's ball, without cancellation, and the `_room` at its ends."""
    step = y[1:] - x[1:]
    rise = dot(step, x[1:] + y[1:]) / (x[0] + y[0])
    low, top = np.where(x[0] < y[0], x, y), np.where(x[0] < y[0], y[0], x[0])
    chord = (step - rise / (1.0 + low[0]) * low[1:]) / (1.0 + top)
    return chord, 2.0 / (1.0 + x[0]), 2.0 / (1.0 + y[0])


kernels(
    "hyperboloid",
    inner=_hyperboloid_inner,
    norm=lambda x, u: length(_to_origin(x, u)),
    project=_hyperboloid_project,
    exp=_hyperboloid_exp,
    retract=_hyperboloid_exp,
    log=lambda x, y: _from_origin(x, _ball_log(x[1:] / (1.0 + x[0]), *_in_ball(x, y))),
    dist=lambda x, y: _ball_dist(*_in_ball(x, y)),
    to_coordinates=_to_origin,
    from_coordinates=_from_origin,
)
