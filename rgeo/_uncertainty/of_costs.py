"""The inverse of a cost's dense Hessian at a minimum.

The Hessian is taken twice. Along the axes it loses what is soft in the rounding of what is stiff,
but it gives Newton's steps and directions that are nearly conjugate. Along those it is then nearly
diagonal, so each curvature has its own digits, and the cost's values can bear each one out.
"""

import itertools
from collections.abc import Callable

import numpy as np

from rgeo._numerics.annotations import EPS, Array, Matrix, Vector
from rgeo._numerics.long_calls import interruptibly
from rgeo._uncertainty.dense_inverse import DenseInverse, require_room, spread
from rgeo._uncertainty.estimate import SADDLE, no_minimum
from rgeo._uncertainty.expansion import Expansion
from rgeo._uncertainty.parabolas import FIRST_STEP, RISE, Parabola, fit_parabola

MOST_COORDINATES = 10_000
_NEWTON_STEPS = 20
_ROUNDING = 1e-13  # of an exact Hessian, or of a direction, with room to spare
_SOFT = 1e-4  # a curvature, beside its axes', that a point near a symmetry's orbit may have
_MISMATCH = 0.1  # between a derivative and the cost, which no error of a difference explains

Judge = Callable[[Vector, float], None]


def _parabolas(near: Expansion, directions: Matrix, firsts: Vector) -> list[Parabola]:
    return [fit_parabola(near, *pair) for pair in zip(directions, firsts, strict=True)]


def _by_values(near: Expansion, steps: Matrix) -> Matrix:
    def rise(step: Vector) -> float:
        return (near.cost_after(step) - near.cost) + (near.cost_after(-step) - near.cost)

    found = np.diag(list(map(rise, steps)))
    for j, k in zip(*np.tril_indices(len(steps), -1), strict=True):
        found[j, k] = found[k, j] = 0.5 * (rise(steps[j] + steps[k]) - found[j, j] - found[k, k])
    return found


def _slopes(near: Expansion, directions: Matrix, parabolas: list[Parabola]) -> Vector:
    """A solver's differences are too rough where the cost is small beside its terms."""
    if near.has_slopes:
        return directions @ near.gradient
    slopes = np.zeros(len(directions))
    for k, (v, (h, curvature, *_)) in enumerate(zip(directions, parabolas, strict=True)):
        if curvature:
            whole, half = (near.cost_after(t * v) - near.cost_after(-t * v) for t in (h, 0.5 * h))
            slopes[k] = (8.0 * half - whole) / (6.0 * h)
    return slopes


def _hessian(near: Expansion, directions: Matrix, parabolas: list[Parabola]) -> Matrix:
    """Unless it is exact, each direction needs its parabola."""
    lengths = np.array([parabola.step for parabola in parabolas])
    if near.has_hessian:
        products = near.products(directions)
    elif near.has_slopes:
        steps = directions * lengths[:, None]
        changes = [near.gradient_after(step) - near.gradient_after(-step) for step in steps]
        products = np.reshape(changes, directions.shape) / (2.0 * lengths[:, None])
    else:
        return _by_values(near, directions * lengths[:, None]) / np.outer(lengths, lengths)
    found = interruptibly(np.matmul, products, directions.T)
    return 0.5 * (found + found.T)


def _require_finite(hessian: Matrix) -> Matrix:
    if not np.isfinite(hessian).all():
        raise ValueError("the Hessian is NaN or infinite at x")
    return hessian


def _find_held(near: Expansion, firsts: Vector) -> Array:
    gradient, curvatures = near.gradient, np.ones(near.dim)
    for k in np.flatnonzero(near.gaps(gradient) < np.inf):  # by the side away from the bound
        step = np.copysign(firsts[k], gradient[k] or -1.0) * (np.arange(near.dim) == k)
        curvatures[k] = 2.0 * (near.cost_after(step) - near.cost - step @ gradient) / firsts[k] ** 2
    return near.is_held(gradient, curvatures) | (near.gaps(gradient) == 0.0)


def _polish(near: Expansion, root: Matrix, slopes_now: Callable[[], Vector], judge: Judge) -> None:
    """Off its minimum, a cost curves along a symmetry too."""
    slopes = slopes_now()
    judge(-slopes @ root, float(slopes @ slopes))
    for _ in range(_NEWTON_STEPS):
        step, cost = -slopes @ root, near.cost
        if not near.cost_after(step) <= cost + 1e2 * EPS * abs(cost) or not near.move(step):
            break
        before, slopes = slopes @ slopes, slopes_now()
        if not slopes @ slopes < 0.5 * before:
            break


def _along_axes(near: Expansion, judge: Judge) -> tuple[Matrix, Vector, Vector, float]:
    """The nearly conjugate directions and their curvatures, the scale of each coordinate, and the
    error of the Hessian in those scales."""
    firsts = FIRST_STEP * np.where(near.sizes > 0.0, near.sizes, 1.0)
    is_held = _find_held(near, firsts)
    axes = np.eye(near.dim)[~is_held]
    parabolas = [] if near.has_hessian else _parabolas(near, axes, firsts[~is_held])
    hessian = _hessian(near, axes, parabolas)
    for k in (k for k, parabola in enumerate(parabolas) if not parabola.curvature):
        hessian[k] = hessian[:, k] = np.where(np.isfinite(hessian[k]), hessian[k], 0.0)
        hessian[k, k] = 0.0
    scales = np.sqrt(near.coordinates.shared(abs(_require_finite(hessian).diagonal()) @ axes))
    scales[scales == 0.0] = 1.0
    own = scales[~is_held]
    values, vectors = interruptibly(np.linalg.eigh, hessian / np.outer(own, own))
    root = vectors.T / own / np.sqrt(np.maximum(abs(values), _SOFT))[:, None]
    _polish(near, spread(root, is_held), lambda: root @ _slopes(near, axes, parabolas), judge)
    errors = [error / abs(curvature) for _, curvature, error in parabolas if curvature]
    return spread(vectors.T / own, is_held), values, scales, max([_accuracy(near), *errors])


def _errors(near: Expansion, found: Vector, parabolas: list[Parabola], is_stiff: Array) -> Vector:
    """Of the curvatures that were found, beside those of the parabolas."""
    steps, measured, errors = np.reshape(parabolas, (-1, 3)).T
    mismatch = np.maximum(abs(found - measured) - 10.0 * errors, 0.0) / abs(measured)
    if (mismatch[is_stiff] > _MISMATCH).any():
        raise ValueError("the derivatives contradict the cost at x; see check_hessian")
    own = 0.0 if near.has_hessian else 10.0 * errors / abs(measured) + _accuracy(near)
    if not near.has_slopes:  # added to a long step, a short one is rounded
        own += 10.0 * EPS * steps / (steps * np.sqrt(abs(measured))).min(initial=np.inf)
    return mismatch + own + _ROUNDING / np.sqrt(abs(measured))


def _accuracy(near: Expansion) -> float:
    return _ROUNDING if near.has_hessian else 1e-7 if near.has_slopes else 1e-6


def invert_hessian(near: Expansion, judge: Judge) -> DenseInverse:
    """`judge` gets Newton's step and its square in the Hessian, to refuse a point that is too far
    from the minimum. The point is moved there."""
    advice = "state the cost as a residual with a sparse Jacobian"
    if near.dim > MOST_COORDINATES:
        limit = f"a dense Hessian can have {MOST_COORDINATES}"
        raise ValueError(f"x has {near.dim} coordinates, and {limit}; {advice}")
    require_room(8.0 * near.dim**2, advice)
    directions, values, scales, error = _along_axes(near, judge)
    if (abs(values[abs(values) < _SOFT]) > error).any():  # a symmetry may be exact only now
        directions, values, scales, error = _along_axes(near, judge)

    firsts = np.sqrt(RISE * (abs(near.cost) or 1.0) / np.maximum(abs(values), _SOFT))
    parabolas = _parabolas(near, directions, firsts)
    measured = np.array([parabola.curvature for parabola in parabolas])
    is_curved = abs(measured) > (10.0 * _ROUNDING) ** 2
    curved, parabolas = directions[is_curved], list(itertools.compress(parabolas, is_curved))
    hessian = _require_finite(_hessian(near, curved, parabolas))
    errors = _errors(near, hessian.diagonal(), parabolas, abs(values[is_curved]) > _SOFT)

    # In units of its own error, a rough direction gives way to exact ones that it depends on.
    units = np.sqrt(abs(measured[is_curved]) * errors)
    values, vectors = interruptibly(np.linalg.eigh, hessian / np.outer(units, units))
    if (values < -1.0).any():
        raise no_minimum(SADDLE)
    is_kept, mixtures = values > 1.0, vectors.T / units
    mixtures[is_kept] /= np.sqrt(values[is_kept])[:, None]
    found = interruptibly(np.matmul, mixtures, curved)
    root, free = found[is_kept], np.vstack([found[~is_kept], directions[~is_curved]])
    slopes = mixtures[is_kept] @ _slopes(near, curved, parabolas)
    judge(-slopes @ root, float(slopes @ slopes))

    # An error in the first Hessian turns a free direction most towards the softest of the others.
    spreads = np.linalg.norm(root, axis=0) * scales
    parts = abs(free) * scales / np.linalg.norm(free * scales, axis=1, keepdims=True)
    limits = np.clip(error * spreads * spreads.max(initial=0.0), 1e-9, 1e-3)
    return DenseInverse(root, free, (parts > limits).any(axis=0))
