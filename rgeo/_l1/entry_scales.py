"""A scale for each entry, in which the cost curves about equally along all of them.

The l1 term is a sum over entries, so it can be shrunk in any diagonal metric. The entries of a
frame share one scale, which keeps its tangents. Scales are all 1 until they prove very uneven.
"""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.space import project
from rgeo._l1.absolute_sum import weight_of
from rgeo._l1.normals import Normals, add_normal, pool_frames
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import fill, largest, length, scale
from rgeo._objective.evaluation import lacks_gradient
from rgeo._objective.second_derivatives import hessian, set_difference_length
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Run, reach, vector

_PROBES = 3  # by chance alone they spread the curvatures by the cube root of their number
_UNEVEN, _EVEN = 30.0, 6.0  # further spreads, at which to change the scales and to leave off
_SWEEPS = 16  # each halves the logarithm of the spread, once the differences are sound
_BOLDEST = 1e3  # change in one sweep, since a difference that was too long can be wildly off
_DIFFERENCE = 1e-6  # beside x, in the scales


class EntryScales(metaclass=Struct):
    normals: Normals
    sizes: Vector
    is_uneven: bool  # whether any size is other than 1
    curvature: float  # of a typical entry, in the scales


@linked
def new_entry_scales(run: Run, normals: Normals) -> EntryScales:
    scales = new(run.arena, EntryScales)
    scales.normals, scales.sizes = normals, vector(run)
    fill(scales.sizes, 1.0)
    return scales


@linked(lean=True)
def length_in(scales: EntryScales, u: Vector) -> float:
    if not scales.is_uneven:
        return length(u)
    total = 0.0
    for k in range(len(u)):
        total += (u[k] / scales.sizes[k]) ** 2
    return math.sqrt(total)


@helper(lean=True)
def reach_in(run: Run, scales: EntryScales) -> float:
    return (length_in(scales, run.here.x) if scales.is_uneven else 0.0) or reach(run)


@linked(lean=True)
def stretch(scales: EntryScales, u: Vector) -> None:
    """A step in the scales becomes a plain one, and a plain gradient one in the scales."""
    for k in range(len(u) if scales.is_uneven else 0):
        u[k] *= scales.sizes[k]


@linked(lean=True)
def curve(run: Run, scales: EntryScales, multiplier: Vector, u: Vector, out: Vector) -> None:
    """The cost's Hessian, and the l1 term's, which comes from the manifold's curvature alone."""
    if scales.is_uneven and not lacks_gradient(run):
        part = _DIFFERENCE * length_in(scales, run.here.x) / length_in(scales, u)
        set_difference_length(run, part * length(u) if part < np.inf else 0.0)
    hessian(run, u, out)
    add_normal(scales.normals, u, -1.0, multiplier, out)


@linked(lean=True)
def _sweep(
    run: Run, scales: EntryScales, multiplier: Vector, residual: Vector, room: tuple[Vector, ...]
) -> float:
    """Put each entry's curvature, in the scales, in the first of the room. Returns their spread."""
    curvatures, probe, image, sizes = room[0], room[1], room[2], scales.sizes
    fill(curvatures, 0.0)
    for _ in range(_PROBES):
        draw_uniform(run, image)
        for k in range(len(sizes)):
            image[k] = (math.copysign(1.0, image[k]) + 0.3 * image[k]) * sizes[k]
        project(run.space, run.here.x, image, probe)
        curve(run, scales, multiplier, probe, image)
        for k in range(len(sizes)):
            curvatures[k] += abs(image[k]) * sizes[k] / _PROBES
    # Where the cost is straight, a slope is taken to last for about the length of x.
    size = length_in(scales, run.here.x) or np.inf
    for k in range(len(sizes)):
        curvatures[k] += abs(residual[k]) * sizes[k] / size
    pool_frames(scales.normals, weight_of(run), sizes, curvatures)
    least, most, total, count = np.inf, 0.0, 0.0, 0
    for curvature in curvatures:
        if 0.0 < curvature < np.inf:
            least, most = min(least, curvature), max(most, curvature)
            total, count = total + math.log(curvature), count + 1
    scales.curvature = math.exp(total / count) if count else 0.0
    return most / least / max(count, 1) ** (1.0 / _PROBES)


@linked(lean=True)
def review_scales(
    run: Run, scales: EntryScales, multiplier: Vector, residual: Vector, room: tuple[Vector, ...]
) -> bool:
    """Ruiz's equilibration, from products with random vectors. Returns whether it changed them."""
    curvatures, sizes, has_changed = room[0], scales.sizes, False
    for _ in range(_SWEEPS):
        spread = _sweep(run, scales, multiplier, residual, room)
        if not spread > (_EVEN if has_changed else _UNEVEN) or run.budget.expired:
            break
        for k in range(len(sizes)):
            if 0.0 < curvatures[k] < np.inf:
                ratio = math.sqrt(scales.curvature / curvatures[k])
                sizes[k] *= min(max(ratio, 1.0 / _BOLDEST), _BOLDEST)
        scale(1.0 / largest(sizes), sizes, sizes)
        scales.is_uneven = has_changed = True
    return has_changed
