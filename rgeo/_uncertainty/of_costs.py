"""The inverse of a cost's dense Hessian at a minimum.

The Hessian is taken twice. Along the axes it loses what is soft in the rounding of what is stiff,
but it gives Newton's steps and directions that are nearly conjugate. Along those it is then nearly
diagonal, so each curvature has its own digits, and the cost's values can bear each one out.
"""

from collections.abc import Callable

import numpy as np

from rgeo._numerics.annotations import EPS, Array, Matrix, Vector
from rgeo._uncertainty.dense_inverse import DenseInverse, interruptibly, require_room, spread
from rgeo._uncertainty.estimate import SADDLE, no_minimum
from rgeo._uncertainty.expansion import Expansion
from rgeo._uncertainty.parabolas import Parabola, fit_parabola

MOST_COORDINATES = 10_000
_FIRST_STEP = 1e-4  # beside a variable
_NEWTON_STEPS = 20
_SOFT = 1e-4  # a curvature, beside its axes', that a point near a symmetry's orbit may have
_MISMATCH = 0.1  # between a derivative and the cost, which no error of a difference explains

Judge = Callable[[Vector, float], None]


def _parabolas(near: Expansion, directions: Matrix, firsts: Vector) -> list[Parabola]:
    return [fit_parabola(near, *pair) for pair in zip(directions, firsts, strict=True)]


def _by_values(near: Expansion, steps: Matrix, rises: Vector) -> Matrix:
    found = np.diag(rises)
    for j, k in zip(*np.tril_indices(len(steps), -1), strict=True):
        both = steps[j] + steps[k]
        rise = (near.cost_after(both) - near.cost) + (near.cost_after(-both) - near.cost)
        found[j, k] = found[k, j] = 0.5 * (rise - rises[j] - rises[k])
    return found


def _hessian(near: Expansion, directions: Matrix, parabolas: list[Parabola]) -> Matrix:
    """Along directions that have a parabola, if it must be differenced."""
    lengths = np.array([parabola.step for parabola in parabolas])
    if near.has_hessian:
        products = near.products(directions)
    elif near.has_slopes:
        steps = directions * lengths[:, None]
        changes = [near.gradient_after(step) - near.gradient_after(-step) for step in steps]
        products = np.reshape(changes, directions.shape) / (2.0 * lengths[:, None])
    else:
        rises = np.array([parabola.rise for parabola in parabolas])
        return _by_values(near, directions * lengths[:, None], rises) / np.outer(lengths, lengths)
    found = interruptibly(np.matmul, products, directions.T)
    return 0.5 * (found + found.T)


def _require_finite(hessian: Matrix) -> Matrix:
    if not np.isfinite(hessian).all():
        raise ValueError("the Hessian is NaN or infinite at x")
    return hessian


def _along_axes(near: Expansion) -> tuple[Matrix, Array]:
    """Also returns which coordinates are held."""
    gradient, curvatures = near.gradient, np.ones(near.dim)
    firsts = _FIRST_STEP * np.where(near.sizes > 0.0, near.sizes, 1.0)
    for k in np.flatnonzero(near.gaps(gradient) < np.inf):  # by the side away from the bound
        step = np.copysign(firsts[k], gradient[k] or -1.0) * np.eye(1, near.dim, k)[0]
        curvatures[k] = 2.0 * (near.cost_after(step) - near.cost - step @ gradient) / firsts[k] ** 2
    is_held = near.is_held(gradient, curvatures) | (near.gaps(gradient) == 0.0)
    hessian, is_known, parabolas = np.zeros((near.dim, near.dim)), ~is_held, []
    axes = np.eye(near.dim)[is_known]
    if not near.has_hessian:
        parabolas = _parabolas(near, axes, firsts[is_known])
        is_known[~is_held] = is_curved = np.array([p.curvature != 0.0 for p in parabolas], bool)
        axes, parabolas = axes[is_curved], [p for p in parabolas if p.curvature]
    hessian[np.ix_(is_known, is_known)] = _hessian(near, axes, parabolas)
    return _require_finite(hessian), is_held


def _polish(near: Expansion, directions: Matrix, values: Vector, judge: Judge) -> None:
    """Off its minimum, a cost curves along a symmetry too."""
    root = directions / np.sqrt(np.maximum(abs(values), _SOFT))[:, None]
    slopes = root @ near.gradient
    judge(-slopes @ root, float(slopes @ slopes))
    for _ in range(_NEWTON_STEPS):
        step, cost = -slopes @ root, near.cost
        if not near.cost_after(step) <= cost + 1e2 * EPS * abs(cost) or not near.move(step):
            break
        before, slopes = slopes @ slopes, root @ near.gradient
        if not slopes @ slopes < 0.5 * before:
            break


def invert_hessian(near: Expansion, judge: Judge) -> DenseInverse:
    """`judge` gets Newton's step and its square in the Hessian, to refuse a point that is too far
    from the minimum. The point is moved there."""
    if near.dim > MOST_COORDINATES:
        raise ValueError(
            f"x has {near.dim} coordinates, and a dense Hessian can have {MOST_COORDINATES}; "
            "state the cost as a residual with a sparse Jacobian"
        )
    require_room(8.0 * near.dim**2, "state the cost as a residual with a sparse Jacobian")
    hessian, is_held = _along_axes(near)
    scales = np.sqrt(near.coordinates.shared(abs(hessian.diagonal())))
    scales[scales == 0.0] = 1.0
    hessian = (hessian / np.outer(scales, scales))[np.ix_(~is_held, ~is_held)]
    values, vectors = interruptibly(np.linalg.eigh, hessian)
    directions = spread(vectors.T, is_held) / scales
    if values.min(initial=0.0) < -0.5:
        raise no_minimum(SADDLE)
    _polish(near, directions, values, judge)

    firsts = np.sqrt(1e-7 * (abs(near.cost) or 1.0) / np.maximum(abs(values), _SOFT))
    parabolas = _parabolas(near, directions, firsts)
    is_curved = np.array([parabola.curvature != 0.0 for parabola in parabolas], bool)
    parabolas = [parabola for parabola in parabolas if parabola.curvature]
    hessian = _require_finite(_hessian(near, directions[is_curved], parabolas))
    measured, errors = (np.array([p[k] for p in parabolas]) for k in (1, 2))
    mismatch = np.maximum(abs(hessian.diagonal() - measured) - 10.0 * errors, 0.0) / abs(measured)
    if (mismatch[abs(values[is_curved]) > _SOFT] > _MISMATCH).any():
        raise ValueError("the derivatives contradict the cost at x; see check_hessian")
    errors = mismatch + 10.0 * (1e-13 if near.has_hessian else errors / abs(measured))

    units = np.sqrt(abs(measured))
    values, vectors = interruptibly(np.linalg.eigh, hessian / np.outer(units, units))
    noises = errors @ vectors**2
    if (values < -noises).any():
        raise no_minimum(SADDLE)
    found = interruptibly(np.matmul, vectors.T / units, directions[is_curved])
    root = found[values > noises] / np.sqrt(values[values > noises])[:, None]
    free = np.vstack([found[values <= noises], directions[~is_curved]])
    slopes = root @ near.gradient
    judge(-slopes @ root, float(slopes @ slopes))

    # An error in the first Hessian turns a free direction most towards the softest of the others.
    accuracy = 1e-13 if near.has_hessian else 1e-7 if near.has_slopes else 1e-6
    spreads = np.linalg.norm(root, axis=0) * scales
    parts = abs(free) * scales / np.linalg.norm(free * scales, axis=1, keepdims=True)
    limits = np.clip(accuracy * spreads * spreads.max(initial=0.0), 1e-9, 1e-3)
    return DenseInverse(root, free, (parts > limits).any(axis=0))
