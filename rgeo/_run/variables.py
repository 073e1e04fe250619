"""The numbers of a tangent that may each be given a scale, and steps measured in those scales.

They are its entries if the metric is Euclidean. Under another metric that scaling would not be
symmetric, so they are its coordinates, where the manifold has them.
"""

import math

from rgeo._bundle import space as _space
from rgeo._bundle.space import apply, norm, offers, project
from rgeo._native.jit import helper, linked
from rgeo._native.routines import call
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import copy
from rgeo._run.state import Run


@helper(lean=True)
def _are_coordinates(run: Run) -> bool:
    return not run.space.euclidean_metric and offers(run.space, _space.TO_COORDINATES)


@helper(lean=True)
def can_rescale(run: Run) -> bool:
    return run.space.euclidean_metric or _are_coordinates(run)


@helper(lean=True)
def count_variables(run: Run) -> int:
    return run.space.dim if _are_coordinates(run) else run.space.size


@linked(lean=True)
def to_variables(run: Run, u: Vector, out: Vector) -> None:
    if _are_coordinates(run):
        apply(run.space, _space.TO_COORDINATES, run.here.x, u, None, None, out)
    else:
        copy(u, out)


@linked(lean=True)
def from_variables(run: Run, values: Vector, out: Vector) -> None:
    if _are_coordinates(run):
        apply(run.space, _space.FROM_COORDINATES, run.here.x, values, None, None, out)
    else:
        project(run.space, run.here.x, values, out)


@linked(lean=True)
def scaled_length(run: Run, u: Vector) -> float:
    """The root mean square of u's variables over their scales."""
    values, total = run.ambient[: len(run.scaling.scales)], 0.0
    to_variables(run, u, values)
    for k in range(len(values)):
        total += (values[k] / run.scaling.scales[k]) ** 2
    return math.sqrt(total / len(values))


@linked(lean=True)
def times_squared_scales(run: Run, u: Vector, out: Vector) -> None:
    values = run.ambient[: len(run.scaling.scales)]
    to_variables(run, u, values)
    for k in range(len(values)):
        values[k] = values[k] * run.scaling.scales[k] * run.scaling.scales[k]
    from_variables(run, values, out)


@linked(lean=True)
def size_in_units(run: Run, u: Vector) -> float:
    """The length of u in the best units that are known: a model's, the scales, or the metric."""
    if run.scaling.uses_model:
        return call(run.scaling.model.length, run.scaling.model.state, u)
    return scaled_length(run, u) if run.scaling.is_rescaled else norm(run.space, run.here.x, u)
