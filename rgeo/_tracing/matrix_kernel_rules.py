"""Rules for rgeo's own kernels on manifolds of matrices, in the manner of `kernel_rules`."""

import math
from typing import Any

import numpy as np

from rgeo._tracing import smooth_forms as forms
from rgeo._tracing.kernel_rules import FLAT, dot, kernels, length, normalized
from rgeo._tracing.linalg_rules import adjoint
from rgeo._tracing.registry import Unsupported, rule
from rgeo._tracing.smooth_forms import hermitian, skew, squares
from rgeo._tracing.stand_ins import widened

_FEW = 3  # columns, up to which arithmetic in lanes beats a call of LAPACK for each term
_WIDE_COSINE = -0.5  # below which a turn's symmetric part has its axis, as in the kernel
# Nearer than this to a half turn, the derivatives of a unitary root keep under 11 and 9 digits.
_HALF_TURN = 1e-2

kernels("symmetric", project=lambda x, u: hermitian(u), retract=lambda x, u: hermitian(x + u))
kernels("skew", project=lambda x, u: skew(u), retract=lambda x, u: skew(x + u))


def _factors(x: Any) -> tuple[Any, Any]:
    lower = np.linalg.cholesky(hermitian(x))
    return lower, np.linalg.inv(lower)


def _whitened(x: Any, u: Any) -> Any:
    white = _factors(x)[1]
    return white @ u @ adjoint(white)


def _colored(x: Any, s: Any) -> Any:
    lower = _factors(x)[0]
    return hermitian(lower @ s @ adjoint(lower))


def _spd_retract(x: Any, u: Any) -> Any:
    half = _factors(x)[1] @ u
    return hermitian(x + u + 0.5 * (adjoint(half) @ half))


def _spd_exp(x: Any, u: Any) -> Any:
    """Less the mean eigenvalue, lest a result far below the identity be lost beside it."""
    s = hermitian(_whitened(x, u))
    mean = np.trace(s).real / len(s)
    root = _factors(x)[0] @ forms.exponential(0.5 * (s - mean * np.eye(len(s))))
    return np.exp(mean) * hermitian(root @ adjoint(root))


def _relative_log(x: Any, y: Any) -> forms.Logarithm:
    return forms.Logarithm(_factors(x)[1], hermitian(y))


def _of_unit_determinant(x: Any) -> Any:
    return x * np.exp(-np.linalg.slogdet(x)[1] / len(x))


kernels(
    "spd",
    inner=lambda x, u, v: dot(_whitened(x, u), _whitened(x, v)),
    norm=lambda x, u: length(_whitened(x, u)),
    project=lambda x, u: hermitian(u),
    retract=_spd_retract,
    exp=_spd_exp,
    log=lambda x, y: _colored(x, _relative_log(x, y).matrix()),
    dist=lambda x, y: np.sqrt(_relative_log(x, y).squares()),
)
kernels(
    "unit_spd",
    project=lambda x, u: hermitian(u - np.trace(_whitened(x, u)).real / len(x) * x),
    retract=lambda x, u: _of_unit_determinant(_spd_retract(x, u)),
    exp=lambda x, u: _of_unit_determinant(_spd_exp(x, u)),
)


def _orthonormal(a: Any) -> Any:
    """The Q of a = Q R, where R has a positive diagonal."""
    if a.shape[1] > _FEW:
        q, r = np.linalg.qr(a)
        return q * np.sign(np.diagonal(r).real)
    columns: list[Any] = []
    for column in a.T:
        for earlier in columns * 2:  # once would leave them oblique after a long step
            column = column - np.sum(np.conj(earlier) * column) * earlier
        columns.append(normalized(column))
    return np.stack(columns, 1)


def _retract_qr(x: Any, u: Any) -> Any:
    return _orthonormal(x + u)


def _retract_polar(x: Any, u: Any) -> Any:
    q = _orthonormal(x + u)
    return q @ forms.polar(adjoint(q) @ (x + u))[0]


def _geodesic(x: Any, u: Any, turn: Any) -> Any:
    """Edelman, Arias and Smith's (1998), but for its last factor expm(-turn)."""
    p = x.shape[1]
    flow = np.vstack([np.hstack([turn, -adjoint(u) @ u]), np.hstack([np.eye(p), turn])])
    return np.hstack([x, u]) @ forms.exponential(flow)[:, :p]


def _stiefel_project(x: Any, u: Any) -> Any:
    return u - x @ hermitian(adjoint(x) @ u)


def _stiefel_exp(x: Any, u: Any) -> Any:
    turn = skew(adjoint(x) @ u)
    return _orthonormal(_geodesic(x, _stiefel_project(x, u), turn) @ forms.exponential(-turn))


def _horizontal(x: Any, u: Any) -> Any:
    return u - x @ (adjoint(x) @ u)


def _grassmann_log(x: Any, y: Any) -> Any:
    overlap = adjoint(y) @ x
    q = forms.polar(overlap)[0]
    return _horizontal(x, y - x) @ (q @ forms.angle_over_sine(hermitian(adjoint(q) @ overlap)))


def _psd_log(x: Any, y: Any) -> Any:
    return y @ forms.polar(adjoint(y) @ x)[0] - x


kernels("_geometry.frames", **FLAT, retract_qr=_retract_qr, retract_polar=_retract_polar)
kernels("stiefel", project=_stiefel_project, exp=_stiefel_exp)
kernels(
    "grassmann",
    project=_horizontal,
    exp=lambda x, u: _orthonormal(_geodesic(x, u, np.zeros((x.shape[1],) * 2))),
    log=_grassmann_log,
    dist=lambda x, y: length(_grassmann_log(x, y)),
)
kernels(
    "psd",
    project=lambda x, u: u - x @ forms.lyapunov(adjoint(x) @ x, 2.0 * skew(adjoint(x) @ u)),
    retract=np.add,
    log=_psd_log,
    dist=lambda x, y: length(_psd_log(x, y)),
)


def _has_one_plane(w: Any) -> bool:
    return len(w) in (2, 3) and not np.iscomplexobj(w)


def _group_exp(x: Any, u: Any) -> Any:
    w = skew(adjoint(x) @ u)
    if not _has_one_plane(w):
        return _orthonormal(x @ forms.exponential(w))
    s, once = squares(w) / 8.0, x @ w  # Rodrigues's formula, in half angles
    ratio = forms.sin_over_root(s)
    return _orthonormal(x + ratio * (forms.cos_of_root(s) * once + 0.5 * ratio * (once @ w)))


def _log_in_space(q: Any) -> Any:
    sines, cosine = skew(q), 0.5 * (np.trace(q) - 1.0)
    narrow = forms.angle_over_root(0.5 * squares(sines), cosine) * sines
    rows = hermitian(q) - cosine * np.eye(3)  # multiples of the axis, of which one is long
    best = np.where(rows[0, 0] > rows[1, 1], rows[0], rows[1])
    best = np.where(rows[2, 2] > np.maximum(rows[0, 0], rows[1, 1]), rows[2], best)
    is_wide = cosine < _WIDE_COSINE
    unit = np.cross(np.eye(3), normalized(np.where(is_wide, best, 1.0)))
    sine = 0.5 * dot(unit, sines)
    angle = np.where(sine < 0.0, -math.pi, math.pi) - np.arctan2(sine, -cosine)
    return np.where(is_wide, angle * unit, narrow)


def _generator(x: Any, y: Any) -> Any:
    """logm(x'y), or NaN if there is none."""
    q = adjoint(x) @ y
    if not _has_one_plane(q):
        root, values = forms.polar(np.eye(len(q)) + q)
        if values[-1] < _HALF_TURN:
            raise Unsupported
        return 2.0 * skew(root @ forms.angle_over_sine(hermitian(root)))
    if len(q) == 3:
        w = _log_in_space(q)
    else:
        w = np.arctan2(q[1, 0] - q[0, 1], np.trace(q)) * np.array([[0.0, -1.0], [1.0, 0.0]])
    return np.where(np.linalg.det(q) < 0.0, np.nan, w)


def _group_dist(x: Any, y: Any) -> Any:
    s = squares(_generator(x, y))
    is_apart = _has_one_plane(x) and np.linalg.det(adjoint(x) @ y) < 0.0
    return np.sqrt(np.where(is_apart, np.inf, s))


def _swap_axes(c: Any, n: int) -> Any:
    """Between the entries below the diagonal and, in three dimensions, the turns about x, y, z."""
    return c[2::-1] * np.array([1.0, -1.0, 1.0]) if n == 3 else c


def _to_coordinates(x: Any, u: Any) -> Any:
    if np.iscomplexobj(x):
        raise Unsupported
    w = math.sqrt(2.0) * skew(x.T @ u)
    return _swap_axes(np.concatenate([w[i, :i] for i in range(len(w))]), len(x))


def _from_coordinates(x: Any, c: Any) -> Any:
    if np.iscomplexobj(x):
        raise Unsupported
    n, c = len(x), _swap_axes(c, len(x))
    rows = [np.hstack([c[math.comb(i, 2) :][:i], np.zeros(n - i)]) for i in range(n)]
    return x @ (math.sqrt(2.0) * skew(np.stack(rows)))


_GROUP: dict[str, Any] = {
    "project": lambda x, u: x @ skew(adjoint(x) @ u),
    "retract": _retract_qr,
    "retract_polar": _retract_polar,
    "exp": _group_exp,
    "log": lambda x, y: x @ _generator(x, y),
    "dist": _group_dist,
}
kernels("orthogonal", **FLAT, **_GROUP)
kernels("orthogonal", to_coordinates=_to_coordinates, from_coordinates=_from_coordinates)
kernels("unitary", **FLAT)
for _name, _formula in _GROUP.items():  # which take real arrays for complex ones
    kernels("unitary", **{_name: lambda x, a, formula=_formula: formula(x + 0j, a)})


def _special_project(x: Any, u: Any) -> Any:
    w = skew(adjoint(x + 0j) @ u)
    return x @ w - np.trace(w) / len(x) * x


def _special_retract(x: Any, u: Any) -> Any:
    y = _retract_qr(x + 0j, u)
    return y * np.exp(-1j * np.angle(np.linalg.det(y)) / len(x))


def _special_generator(x: Any, y: Any) -> Any:
    w = _generator(x + 0j, y)
    if abs(np.trace(w)) > math.pi:  # a whole turn, so the shortest way leaves the group
        raise Unsupported
    return w


kernels(
    "special_unitary",
    project=_special_project,
    retract=_special_retract,
    exp=lambda x, u: _group_exp(x + 0j, u),
    log=lambda x, y: x @ _special_generator(x, y),
    dist=lambda x, y: length(_special_generator(x, y)),
)


def _pose(block: Any, translation: Any, corner: float) -> Any:
    last = corner * np.eye(len(block) + 1)[-1]
    return np.vstack([np.hstack([block, translation[:, None]]), last])


def _by_blocks(kernel: str, weight: float, corner: float) -> Any:
    """The rotations' kernel, and the translation of a + weight x."""
    return lambda x, a: _pose(
        _GROUP[kernel](x[:-1, :-1], a[:-1, :-1]), a[:-1, -1] + weight * x[:-1, -1], corner
    )


kernels(
    "rigid",
    **FLAT,
    project=_by_blocks("project", 0.0, 0.0),
    retract=_by_blocks("retract", 1.0, 1.0),
    exp=_by_blocks("exp", 1.0, 1.0),
    log=_by_blocks("log", -1.0, 0.0),
    dist=lambda x, y: length(_by_blocks("log", -1.0, 0.0)(x, y)),
    to_coordinates=lambda x, u: np.hstack([_to_coordinates(x[:-1, :-1], u[:-1, :-1]), u[:-1, -1]]),
    from_coordinates=lambda x, c: _pose(_from_coordinates(x[:-1, :-1], c), c[1 - len(x) :], 0.0),
)


@rule("rgeo.tucker.full")
def _tucker_full(x: Any) -> Any:
    tensor, *factors = map(widened, x)
    for factor in factors:  # each takes the first axis, and leaves its own last
        tensor = np.tensordot(tensor, factor, (0, 1))
    return tensor
