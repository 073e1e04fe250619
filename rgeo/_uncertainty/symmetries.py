"""Directions in which a fit's cost is level, or falls, although its residual changes.

Turn all the rotations in R[j] - R[i] @ M together, and the residual only turns too. J'J sees that
as information. The true Hessian does not, so conjugate gradients on it fail to bring a random step
back to zero, and what they leave is such a direction.
"""

import itertools
from typing import Any

import numpy as np

from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._uncertainty.conjugate_gradients import turns
from rgeo._uncertainty.estimate import SADDLE, Inverse, no_minimum
from rgeo._uncertainty.expansion import Expansion
from rgeo._uncertainty.scatter import Scatter

_LEVEL = 1e-2  # a true curvature beside that of J'J, from which errors would be ten times too small
_ABOUT_LEVEL = 3e-2  # the same, by values of the cost
_PARTS = 1e-2, 1e-3, 1e-4, 1e-5  # of the misfit, by which their steps change the residual
_GONE = 1e-5  # the square that is left, beside the 1 that a level direction would have on average
_MOST_TURNS, _MOST_DIRECTIONS = 30, 20


class _Search:
    """The Jacobian has been weighted as in the inverse."""

    def __init__(self, near: Expansion, jacobian: Any, scatter: Scatter, inverse: Inverse) -> None:
        self.near, self.jacobian, self.inverse = near, jacobian, inverse
        self.discounts, self.pulls = scatter.discounts, scatter.discounts * near.residual
        self.misfit = self.pulls @ near.residual
        self.reweights = scatter.discounts / scatter.weights
        self.gradient = self.pulls / np.sqrt(scatter.weights) @ jacobian
        self.part = 1e-5 if near.has_slopes else 1e-3  # of the misfit, by which a difference moves

    def seen(self, v: Vector) -> Vector:
        return self.reweights * (self.jacobian @ v) @ self.jacobian

    def multiply(self, v: Vector) -> Vector:
        seen = self.seen(v)
        t = self.part * np.sqrt(self.misfit / (v @ seen))
        return seen + (self.near.gradient_after(t * v, self.pulls) - self.gradient) / t

    def curvatures(self, v: Vector) -> Vector:
        """Over a few steps, the true one by the cost's own values beside that of J'J. Products can
        be mere noise, and so can any one step."""
        residual, found = np.empty(len(self.pulls)), np.zeros((2, len(_PARTS)))
        for (k, part), sign in itertools.product(enumerate(_PARTS), (1.0, -1.0)):
            step = sign * part * np.sqrt(self.misfit / (v @ self.seen(v))) * v
            is_defined = np.isfinite(self.near.cost_after(step, residual))
            change = residual - self.near.residual if is_defined else np.nan * self.pulls
            found[:, k] += 2.0 * self.pulls @ change, self.discounts @ change**2
        return 1.0 + found[0] / found[1]

    def falls_along(self, v: Vector) -> bool:
        return bool((self.curvatures(v)[:2] < -_ABOUT_LEVEL).all())

    def level_part(self, v: Vector, is_strict: bool) -> tuple[Vector | None, float]:
        """With a length of 1 to J'J, and its error."""
        best, least, first = None, np.inf, v @ self.seen(v)
        for turn in turns(self.multiply, self.inverse.solve, self.multiply(v), _MOST_TURNS):
            left = v - turn.point
            square = left @ self.seen(left)
            if not square > _GONE * first / self.inverse.rank:
                break
            error = float(np.sqrt(turn.square / square))
            if abs(left @ turn.remainder) < _LEVEL * square and error < min(least, _LEVEL):
                best, least = left / np.sqrt(square), error
            if least < 10.0 * self.part or error > 10.0 * least:
                break
            if is_strict and turn.curvature < 0.0 and self.falls_along(turn.direction):
                raise no_minimum(SADDLE)
        if best is None:
            return None, np.inf
        image = self.multiply(-best)  # afresh, since the recurrence takes differences for linear
        error = max(float(np.sqrt(image @ self.inverse.solve(image))), least, self.part)
        return best if error < _ABOUT_LEVEL else None, error


def find_symmetries(
    near: Expansion, jacobian: Any, scatter: Scatter, inverse: Inverse, is_strict: bool
) -> tuple[Matrix, Array]:
    """The directions, and the coordinates that they move. The first is a random sum of all."""
    search, random = _Search(near, jacobian, scatter, inverse), np.random.default_rng(0)
    found, is_open = np.zeros((0, near.dim)), np.zeros(near.dim, bool)
    while len(found) < min(_MOST_DIRECTIONS, inverse.rank):
        v = inverse.solve(random.standard_normal(len(near.residual)) @ jacobian)
        level, error = search.level_part(v - found @ search.seen(v) @ found, is_strict)
        if level is None or np.sum(abs(search.curvatures(level)) < _ABOUT_LEVEL) < 2:
            break
        level -= found @ search.seen(level) @ found
        square = level @ search.seen(level)
        if square < 0.5:  # one that was found before
            break
        found = np.vstack([found, level / np.sqrt(square)])
        is_open |= level**2 > (3.0 * error) ** 2 * inverse.variances()
    return found, is_open
