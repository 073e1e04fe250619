"""The solve with the Hessian at a minimum that a sensitivity needs."""

import functools

import numpy as np

from rgeo._numerics.annotations import Array, Vector
from rgeo._uncertainty.conjugate_gradients import turns
from rgeo._uncertainty.estimate import SADDLE, no_minimum
from rgeo._uncertainty.expansion import Expansion
from rgeo._uncertainty.of_costs import MOST_COORDINATES, invert_hessian

_SMALL = 100  # coordinates, up to which a dense Hessian is cheap
# Newton's step beside x and its gain beside the cost, which together are too much
_FAR = (1e-3, 1e-10), (1e-5, 1e-3)
_NO_STEP = 1e-10  # for an x of zero
_LEVEL = 1e-6  # a curvature beside the largest, and a part of v, that may be mere error


def _require_minimum(near: Expansion, step: Vector, square: float) -> None:
    length, size = np.linalg.norm(step), near.size
    if any(length > a * size + _NO_STEP and square > b * abs(near.cost) for a, b in _FAR):
        raise no_minimum(f"Newton's step from it has the length {length:.2g}")


def _by_products(near: Expansion, is_free: Array, side: Vector, goal: float) -> Vector | None:
    """H w = side, unless conjugate gradients fall short."""
    best, least, top = None, max(goal, _LEVEL) ** 2 * float(side @ side), 0.0
    for turn in turns(lambda v: near.products(v[None])[0] * is_free, np.copy, side, 2 * near.dim):
        if turn.square <= least:
            best, least = turn.point, turn.square
        if turn.square <= goal**2 * (side @ side):
            break
        curvature = turn.curvature / float(turn.direction @ turn.direction)
        top = max(top, curvature)
        if curvature < -1e2 * _LEVEL * top:
            raise no_minimum(SADDLE)
        if curvature < _LEVEL**2 * top:
            break
    return best


def _solve_large(near: Expansion, slopes: Vector) -> Vector | None:
    """A saddle shows in a solve for a random side, and a slope in that for the gradient."""
    draw, gradient = np.random.default_rng(0).standard_normal((1, near.dim)), near.gradient
    usual = np.full(near.dim, np.linalg.norm(near.products(draw)) / np.linalg.norm(draw))
    is_free = ~near.is_held(gradient, usual) & (near.gaps(gradient) > 0.0)
    draw, goal = draw * is_free, 1e-11 if near.has_hessian else _LEVEL
    if _by_products(near, is_free, near.products(draw)[0] * is_free, _LEVEL) is None:
        return None
    step = _by_products(near, is_free, gradient * is_free, 0.1)
    if step is not None:  # else the gradient is rounding, and lies partly along a symmetry
        _require_minimum(near, step, float(step @ gradient))
    return _by_products(near, is_free, slopes * is_free, goal)


def solve_adjoint(near: Expansion, slopes: Vector) -> Vector:
    """H w = slopes."""
    if near.dim > _SMALL and near.has_slopes:
        found = _solve_large(near, slopes)
        if found is not None:
            return found
        if near.dim > MOST_COORDINATES:
            raise ValueError(
                "the Hessian at x is singular along v, or too badly conditioned for its "
                f"{near.dim} coordinates; see hessian_extremes"
            )
    inverse = invert_hessian(near, functools.partial(_require_minimum, near))
    free = inverse.free() * inverse.is_open
    sizes = np.linalg.norm(free, axis=1) * np.linalg.norm(slopes * inverse.is_open)
    if (abs(free @ slopes) > 1e2 * _LEVEL * sizes).any():
        names = near.coordinates.variables_of(inverse.is_open & (slopes != 0.0))
        raise ValueError(
            f"the cost does not determine {names[0]}, and v sees the direction in which that is "
            "free, so there is no derivative"
        )
    return inverse.solve(slopes)
