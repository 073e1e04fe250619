"""A field's Jacobian by differences, with a step for each coordinate that suits its unit.

One more difference, along all coordinates at once, tests the matrix. Only if that fails are the
steps chosen again, by lengthening each from the shortest until two slopes agree.
"""

import math

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, copy, fill, largest, scale
from rgeo._objective.evaluation import lacks_gradient
from rgeo._objective.second_derivatives import gradient_change
from rgeo._run.basis import from_coordinates, to_coordinates
from rgeo._run.budget import poll
from rgeo._run.moves import is_straight
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Run, reach
from rgeo._steps.newton_matrix import Jacobian, basis_vector

_AGREE = 1e-3  # the relative error of a slope with which Newton's method is still quick
_LONGER = 10.0 * math.pi  # no simple ratio, or slopes of a few roundings would agree by chance
_FURTHER = 3  # lengthenings after the first agreement, for rows that are noisier
_SHORTEST, _LONGEST = 1e-12, 1e24  # beside the usual step: no unit is further off


class Columns(metaclass=Struct):
    jacobian: Jacobian
    places: Vector  # the size of each coordinate of x, where it has one
    steps: Vector  # 0 for the usual one
    slopes: Vector
    shorter: Vector  # the slopes over the last step
    errors: Vector
    best_steps: Vector  # for each row


@linked
def new_columns(run: Run, jacobian: Jacobian, places: Vector) -> Columns:
    columns, n = new(run.arena, Columns), run.space.dim
    columns.jacobian, columns.places, columns.steps = jacobian, places, numbers(run.arena, n)
    columns.slopes, columns.shorter = numbers(run.arena, n), numbers(run.arena, n)
    columns.errors, columns.best_steps = numbers(run.arena, n), numbers(run.arena, n)
    fill(columns.steps, 0.0)
    return columns


@helper(lean=True)
def _usual(run: Run, place: float) -> float:
    return (3e-5 if lacks_gradient(run) else 3e-8) * max(place, min(reach(run), 1.0))


@helper(lean=True)
def _exact(place: float, h: float) -> float:
    """A step of about h that a number of this size can take without rounding."""
    return (place + max(h, 8.0 * EPS * place)) - place


@helper(lean=True)
def _step(run: Run, columns: Columns, j: int) -> float:
    return _exact(columns.places[j], columns.steps[j] or _usual(run, columns.places[j]))


@linked(lean=True)
def _slopes(run: Run, jacobian: Jacobian, h: float, out: Vector) -> None:
    """Along the Jacobian's tangent, or against it where the field's domain ends."""
    poll(run.budget)
    for signed in (h, -h):
        gradient_change(run, signed, jacobian.tangent, jacobian.image)
        to_coordinates(run, jacobian.basis, jacobian.image, out)
        scale(1.0 / signed, out, out)
        if largest(out) < np.inf:
            return


@linked(lean=True)
def _is_accurate(run: Run, columns: Columns) -> bool:
    """Whether each row and each column has an entry that stands clear of its row's error."""
    jacobian, errors, tops = columns.jacobian, columns.errors, columns.shorter
    mixed, rows, is_clear = jacobian.coordinates, jacobian.transposed, True
    draw_uniform(run, mixed)
    for j in range(len(mixed)):
        mixed[j] = -_exact(columns.places[j], (0.75 + 0.25 * mixed[j]) * _step(run, columns, j))
    from_coordinates(run, jacobian.basis, mixed, jacobian.tangent)
    _slopes(run, jacobian, 1.0, errors)
    for j in range(len(mixed)):
        combine(1.0, errors, -mixed[j], rows[j], errors)
    fill(tops, 0.0)
    for j in range(len(mixed)):
        has_entry = False
        for i in range(len(mixed)):
            change = _AGREE * abs(rows[j, i] * mixed[j])
            has_entry |= change > abs(errors[i]) + EPS * abs(jacobian.side[i])
            tops[i] += change
        is_clear &= has_entry
    for i in range(len(mixed)):
        is_clear &= tops[i] >= abs(errors[i]) + EPS * abs(jacobian.side[i])
    return is_clear


@linked(lean=True)
def _search_column(run: Run, columns: Columns, j: int) -> None:
    """Each entry is taken from the step at which it changed least."""
    jacobian, place, errors = columns.jacobian, columns.places[j], columns.errors
    column, slopes, shorter = jacobian.transposed[j], columns.slopes, columns.shorter
    usual, left = _usual(run, place), np.inf
    h = _exact(place, _SHORTEST * min(usual, _step(run, columns, j)))
    basis_vector(run, jacobian, j, j)
    _slopes(run, jacobian, h, shorter)
    fill(column, 0.0)
    fill(errors, np.inf)
    while left > 0.0 and h < _LONGEST * usual and not run.budget.expired:
        before, h, left = h, _exact(place, _LONGER * h), left - 1.0
        _slopes(run, jacobian, h, slopes)
        has_curled = h > _AGREE * run.space.typical_distance and not is_straight(
            run, run.nudge, run.probe
        )
        if not largest(slopes) < np.inf or (has_curled and place == 0.0):
            break
        for i in range(len(slopes)):
            error = abs(slopes[i] - shorter[i]) + EPS * abs(jacobian.side[i]) / before
            if slopes[i] != 0.0 and error < errors[i]:
                column[i], errors[i], columns.best_steps[i] = slopes[i], error, before
                left = min(left, _FURTHER) if error < _AGREE * abs(slopes[i]) else left
        copy(slopes, shorter)
    least = np.inf
    for i in range(len(slopes)):
        if errors[i] < _AGREE * abs(column[i]):
            least = min(least, math.sqrt(_LONGER) * columns.best_steps[i])
    columns.steps[j] = least if least < np.inf else 0.0


@linked(lean=True)
def difference_jacobian(run: Run, columns: Columns) -> None:
    """Fill in the matrix at the current point."""
    jacobian = columns.jacobian
    to_coordinates(run, jacobian.basis, run.here.grad, jacobian.side)
    for j in range(run.space.dim):
        basis_vector(run, jacobian, j, j)
        _slopes(run, jacobian, _step(run, columns, j), jacobian.transposed[j])
    if not _is_accurate(run, columns):
        for j in range(run.space.dim):
            _search_column(run, columns, j)
