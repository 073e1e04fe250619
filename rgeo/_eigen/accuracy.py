"""What is asked of each Ritz pair, and how far it is from that."""

import math

import numpy as np

from rgeo._eigen.residuals import (
    BALANCED,
    PLAIN,
    ROUNDING,
    image_norm,
    residual_norm,
    rounding,
    terms,
    value_scale,
)
from rgeo._eigen.search import Search
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._operators.block_operator import Handle

NEAR_ZERO = 1e-10  # a value beside the terms that cancel in it
_GUARD_ACCURACY = 1e-2  # of the first guard's residual, beside its distance from the wanted values
_SLACK = 10.0  # of the balanced norm, so that it decides only where the plain one misleads
_LARGEST_SKEW = 1e-6  # of X'BX from the identity


class Task(metaclass=Struct):
    """What to find, and how it went. A handle that is absent is zero."""

    a: Handle
    b: Handle
    preconditioner: Handle
    confine: Handle  # removes the null vectors that A and B share
    by_sizes: bool  # whether the sizes of the rows stand in for a preconditioner
    singular: bool
    trust_region: bool
    k: int
    tol: float
    strict: bool  # whether `tol` holds even where rounding is larger
    centre: float  # of the spectrum
    width: float
    min_iter: int
    max_iter: int
    nit: int
    status: int


@linked(lean=True)
def yardstick(task: Task, s: Search, norm: int, j: int) -> float:
    """What the residual of vector j is measured against: |lambda B x|, or a floor near zero."""
    size = max(abs(s.values[j]) * image_norm(s, norm, j), 1e-300)
    if abs(s.values[j]) > NEAR_ZERO * value_scale(s, j):
        return size
    return max(size, terms(s, norm, j) * min(ROUNDING / task.tol, 1.0))


@linked(lean=True)
def needed(task: Task, s: Search, norm: int, j: int) -> float:
    """The residual at which vector j is done."""
    asked, floor = task.tol * yardstick(task, s, norm, j), rounding(s, norm, j)
    if j >= task.k:
        # A guard need only show that it is not on its way to a value below the wanted ones.
        distance = (s.values[j] - s.values[task.k - 1]) * image_norm(s, norm, j)
        return np.inf if norm == PLAIN else max(100 * max(asked, floor), _GUARD_ACCURACY * distance)
    if norm == PLAIN:
        return max(asked, 1e-300 if task.strict else floor)
    if not task.strict:  # after a large shift, any vector has a small residual beside its value
        unshifted = task.width + abs(s.values[j] - task.centre)
        asked = min(asked, task.tol * unshifted * image_norm(s, norm, j))
    return _SLACK * max(asked, floor)


@helper(lean=True)
def _ratio(task: Task, s: Search, norm: int, j: int) -> float:
    return residual_norm(s, norm, j) / needed(task, s, norm, j)


@linked(lean=True)
def shortfall(task: Task, s: Search, j: int) -> float:
    """The factor by which the residual of vector j has yet to fall."""
    plain, balanced = _ratio(task, s, PLAIN, j), _ratio(task, s, BALANCED, j)
    return max(plain, balanced) if plain + balanced >= 0.0 else np.inf


@linked(lean=True)
def is_sound(task: Task, s: Search) -> bool:
    """Whether the wanted vectors are B-orthonormal, and no guard lies below them."""
    sound = True
    for j in range(task.k):
        margin = needed(task, s, BALANCED, j) / image_norm(s, BALANCED, j)
        for i in range(j + 1):
            sound &= abs(s.mass[i, s.parts * j] - (i == j)) <= _LARGEST_SKEW
            sound &= s.parts == 1 or abs(s.mass[i, 2 * j + 1]) <= _LARGEST_SKEW
        for i in range(task.k, len(s.values)):
            sound &= s.values[i] >= s.values[j] - margin
    return sound


@linked(lean=True)
def at_rounding(task: Task, s: Search, margin: float) -> bool:
    """Whether every vector is done, or within this factor of its rounding."""
    near = True
    for j in range(min(task.k + 1, len(s.values))):
        within = residual_norm(s, BALANCED, j) <= margin * rounding(s, BALANCED, j)
        near &= within or shortfall(task, s, j) <= 1.0
    return near


@linked(lean=True)
def excess(task: Task, s: Search) -> float:
    """The sum of the logarithms of the factors by which residuals have yet to fall."""
    total = 0.0
    for j in range(min(task.k + 1, len(s.values))):
        total += math.log(min(max(shortfall(task, s, j), 1.0), 1e300))
    return total


@linked(lean=True)
def resolution(task: Task, s: Search) -> float:
    """The least residual that any wanted vector needs, in the units of the values."""
    least = np.inf
    for j in range(task.k):
        least = min(least, needed(task, s, BALANCED, j) / image_norm(s, BALANCED, j))
    return least / _SLACK
