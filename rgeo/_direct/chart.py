"""Coordinates around the current point, each scaled so that it moves the cost about equally."""

import math

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.space import project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import copy, dot, fill, largest
from rgeo._objective.evaluation import evaluate
from rgeo._run.basis import Basis, follow, from_coordinates, new_basis, to_coordinates
from rgeo._run.course import advance
from rgeo._run.moves import is_straight, move
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Iterate, Run, reach, vector

_UNEVEN = 1e3  # a ratio of changes in the cost, up to which the first sizes stand


class Chart(metaclass=Struct):
    basis: Basis
    sizes: Vector  # the length of a unit step in each coordinate
    rises: Vector
    rise: float  # the usual change in the cost over a unit step
    coordinates: Vector
    tangent: Vector


@linked
def new_chart(run: Run, step: float) -> Chart:
    """Without a step, the sizes start from the manifold's and from those of x."""
    chart, dim = new(run.arena, Chart), run.space.dim
    chart.basis, chart.tangent = new_basis(run), vector(run)
    chart.sizes, chart.rises = numbers(run.arena, dim), numbers(run.arena, dim)
    chart.coordinates = numbers(run.arena, dim)
    usual = 0.3 * min(run.space.typical_distance, reach(run)) / math.sqrt(max(dim, 1))
    fill(chart.sizes, step or usual)
    return chart


@linked(lean=True)
def cost_after(run: Run, step: Vector) -> float:
    """At the trial point that a tangent leads to. It is infinite wherever it is undefined."""
    move(run, step, run.trial)
    run.trial.grad_norm = np.nan
    if not largest(run.trial.x) < np.inf:
        return np.inf
    evaluate(run, run.trial)
    return run.trial.fun if run.trial.fun < np.inf else np.inf


@linked(lean=True)
def set_tangent(run: Run, chart: Chart, c: Vector) -> None:
    for j in range(len(c)):
        chart.coordinates[j] = c[j] * chart.sizes[j]
    from_coordinates(run, chart.basis, chart.coordinates, chart.tangent)


@helper(lean=True)
def cost_at(run: Run, chart: Chart, c: Vector) -> float:
    set_tangent(run, chart, c)
    return cost_after(run, chart.tangent)


@linked(lean=True)
def end_iteration(run: Run, chart: Chart, moves: bool) -> None:
    """If it moves, that is to the last point tried, and the chart follows."""
    advance(run, math.sqrt(dot(chart.coordinates, chart.coordinates)), moves)
    if moves:
        follow(run, chart.basis)


@linked(lean=True)
def return_to(run: Run, chart: Chart, earlier: Iterate) -> None:
    copy(run.here.x, run.trial.x)
    swap(run.here, earlier)
    follow(run, chart.basis)


@helper(lean=True)
def _measure_point(run: Run, chart: Chart, out: Vector) -> None:
    project(run.space, run.here.x, run.here.x, chart.tangent)
    to_coordinates(run, chart.basis, chart.tangent, out)


@linked(lean=True)
def size_of_point(run: Run, chart: Chart) -> float:
    """Its largest coordinate. That is 0 where the manifold has no origin."""
    _measure_point(run, chart, chart.coordinates)
    size = 0.0
    for j in range(len(chart.sizes)):
        size = max(size, abs(chart.coordinates[j]) / chart.sizes[j])
    return size


@linked(lean=True)
def _rise(run: Run, chart: Chart, j: int, size: float) -> float:
    """The greater change in the cost to either side along a coordinate. A side on which the cost is
    undefined counts only if the other shows nothing."""
    rise, is_undefined = 0.0, False
    for sign in (-1.0, 1.0):
        fill(chart.coordinates, 0.0)
        chart.coordinates[j] = sign * size
        from_coordinates(run, chart.basis, chart.coordinates, chart.tangent)
        change = abs(cost_after(run, chart.tangent) - run.here.fun)
        rise, is_undefined = (max(rise, change), is_undefined) if change < np.inf else (rise, True)
    return np.inf if is_undefined and rise == 0.0 else rise


@linked(lean=True)
def _resize(run: Run, chart: Chart, j: int, slack: float) -> None:
    size, rise, goal, floor = chart.sizes[j], chart.rises[j], chart.rise, _floor(run)
    longer = rise
    for _ in range(40 if rise > slack * goal else 0):
        shorter = _rise(run, chart, j, 0.1 * size)
        if not shorter > 0.1 * goal or run.budget.expired:
            chart.sizes[j] = size if shorter > 0.0 else chart.sizes[j]
            break
        size *= 0.1
        # At a jump in the cost nothing is gained by a shorter step, and all else is lost from view.
        chart.sizes[j], longer = size if shorter != longer else chart.sizes[j], shorter
    for _ in range(20 if rise < goal / slack else 0):
        size *= 10.0
        before, rise = rise, _rise(run, chart, j, size)
        has_curled = size > run.space.typical_distance and not is_straight(
            run, chart.tangent, run.trial
        )
        if has_curled or not rise < np.inf or floor < rise < 2.0 * before or run.budget.expired:
            break
        if rise > floor:
            chart.sizes[j] = size
        if rise > 0.1 * goal:
            break


@helper(lean=True)
def _floor(run: Run) -> float:
    """A rise that may be rounding."""
    return 1e2 * EPS * abs(run.here.fun)


@linked(lean=True)
def _measure_rises(run: Run, chart: Chart) -> None:
    rises = chart.rises
    _measure_point(run, chart, rises)
    for j in range(len(rises)):
        chart.sizes[j] = max(chart.sizes[j], 1e-11 * abs(rises[j]))  # far above x's own rounding
        rises[j] = 0.0 if run.budget.expired else _rise(run, chart, j, chart.sizes[j])


@linked(lean=True)
def calibrate(run: Run, chart: Chart, least: float) -> None:
    """Resize the coordinates that move the cost far more, or far less, than the median one does, or
    than `least` if that is more."""
    _measure_rises(run, chart)
    rises, floor, median = chart.rises, _floor(run), np.inf
    for rise in rises:
        below = above = 0
        for other in rises:
            below, above = below + (floor < other <= rise), above + (rise < other < np.inf)
        median = min(median, rise) if below >= max(above, 1) else median
    chart.rise = max(median if median < np.inf else 0.0, 1e7 * floor, least, 1e-300)
    for j in range(len(rises)):
        _resize(run, chart, j, 10.0 if least else _UNEVEN)


@linked(lean=True)
def calibrate_to(run: Run, chart: Chart, rise: float) -> None:
    """Resize each coordinate that moves the cost at all, to move it by about so much."""
    _measure_rises(run, chart)
    chart.rise = rise
    for j in range(len(chart.sizes)):
        _resize(run, chart, j, 3.0)


@linked(lean=True)
def fill_normal(run: Run, chart: Chart, out: Vector) -> None:
    """By Box and Muller's transform."""
    angles = chart.coordinates
    draw_uniform(run, angles)
    draw_uniform(run, out)
    for j in range(len(out)):
        radius = math.sqrt(-2.0 * math.log(max(abs(out[j]), 1e-300)))
        out[j] = radius * math.cos(math.pi * angles[j])
