"""The variables' own units, from a few Hessian products with random vectors.

This is Ruiz's equilibration. At its end, moving any one variable by its scale curves the cost about
equally, so the squared scales are a preconditioner and a fraction of them is a difference step.
"""

import math

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.space import norm
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import copy, fill, largest, scale
from rgeo._objective.differences import stretch_step, usual_step
from rgeo._objective.second_derivatives import has_hessian, hessian
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import Run, reach
from rgeo._run.variables import (
    can_rescale,
    count_variables,
    from_variables,
    times_squared_scales,
    to_variables,
)
from rgeo._scaling.noise import set_noise
from rgeo._scaling.parabola_fit import fit_parabola
from rgeo._scaling.preconditioning import set_first_length, use_scales
from rgeo._scaling.thresholds import SAFETY, SLIGHT, VANISHED

FIRST_STEP = 5e-5  # beside x: a second difference over it has half the digits of the cost
_SWEEPS = 12  # each at least halves the logarithm of the spread, which is at most 700
# Spreads of the scales over one sweep, which shows at least the root of the true one
_SETTLED, _UNEVEN, _VERY_UNEVEN = 4.0, 1e2, 1e3
_CHANCE = 1 / 12  # the power of the number of variables by which chance alone spreads them
_FEW_PROBES, _PROBES = 3, 6  # to detect a spread, and to measure it


class Scales(metaclass=Struct):
    sizes: Vector
    kept: Vector
    moves: Vector  # sums over the probes
    forces: Vector
    values: Vector
    tangent: Vector
    image: Vector
    curvature: float  # of the cost over a typical variable's scale
    is_straight: bool  # whether the last sweep saw a slope but no curvature, as at an inflection


@helper
def new_scales(run: Run, room: tuple[Vector, ...]) -> Scales:
    """It borrows five vectors, which any measurement overwrites."""
    scales, n = new(run.arena, Scales), count_variables(run)
    scales.sizes, scales.moves = numbers(run.arena, n), numbers(run.arena, n)
    scales.tangent, scales.image = room[0], room[1]
    scales.forces, scales.kept, scales.values = room[2][:n], room[3][:n], room[4][:n]
    return scales


@linked(lean=True)
def fit_axes(run: Run, scales: Scales) -> None:
    """Renew the steps of a differenced gradient."""
    for k in range(run.space.size):
        usual = usual_step(run, run.here.x, k, scales.tangent, scales.image)
        scale(usual * run.objective.differences.stretch[k], scales.tangent, scales.tangent)
        if largest(scales.tangent) > 0.0:
            stretch_step(run, k, fit_parabola(run, scales.tangent, 0.0).best.h)


@linked(lean=True)
def draw_scaled(run: Run, sizes: Vector, values: Vector, out: Vector) -> None:
    """A random tangent that moves each variable by about its size."""
    draw_signs(run, values)
    for k in range(len(values)):
        values[k] *= sizes[k]
    from_variables(run, values, out)


@linked(lean=True)
def _probe(run: Run, scales: Scales, is_first: bool) -> None:
    values, sizes = scales.values, scales.sizes
    draw_scaled(run, sizes, values, scales.tangent)
    if is_first and not has_hessian(run):
        seen = fit_parabola(run, scales.tangent, 0.0).best
        scales.is_straight = abs(seen.curvature) <= seen.misfit < SLIGHT * abs(seen.slope)
        scale(seen.h, sizes, sizes)
    hessian(run, scales.tangent, scales.image)
    to_variables(run, scales.tangent, values)
    for k in range(len(values)):
        scales.moves[k] += abs(values[k])
    to_variables(run, scales.image, values)
    for k in range(len(values)):
        scales.forces[k] += abs(values[k])


@linked(lean=True)
def _sweep(run: Run, scales: Scales, probes: int) -> float:
    """Turn `moves` into the next sizes. Returns the spread of their ratios to the present ones."""
    moves, forces, sizes = scales.moves, scales.forces, scales.sizes
    fill(moves, 0.0)
    fill(forces, 0.0)
    for probe in range(probes):
        _probe(run, scales, probe == 0)
    curvature = 0.0
    for k in range(len(sizes)):
        curvature += moves[k] * forces[k] / (len(sizes) * probes * probes)
    if not 0.0 < curvature < np.inf:
        copy(sizes, moves)
        scales.curvature = 0.0
        return np.inf
    to_variables(run, run.here.grad, scales.values)
    scales.curvature, least, most = curvature, np.inf, 0.0
    for k in range(len(sizes)):
        if moves[k] > 0.0 and forces[k] > 0.0:
            ratio = min(math.sqrt(curvature / forces[k] * moves[k]) / sizes[k], 1.0 / VANISHED)
        else:  # nothing is seen of its curvature, which matters if it has a slope
            ratio = _VERY_UNEVEN if scales.values[k] != 0.0 else 1.0
        moves[k], least, most = ratio * sizes[k], min(least, ratio), max(most, ratio)
    return most / least


@linked(lean=True)
def _unevenness(run: Run, scales: Scales) -> float:
    fill(scales.sizes, FIRST_STEP * min(reach(run), 1.0))
    run.scaling.scales, run.scaling.is_rescaled = scales.sizes, False
    return _sweep(run, scales, _FEW_PROBES)


@helper(lean=True)
def are_even(run: Run, scales: Scales) -> bool:
    """Whether one scale serves all variables. It then becomes the scale of each."""
    return _unevenness(run, scales) <= _UNEVEN


@linked(lean=True)
def equilibrate(run: Run, scales: Scales) -> bool:
    """Improve the scales, and make the run go by them. Returns whether they have settled."""
    run.scaling.is_rescaled, spread = can_rescale(run), np.inf
    for _ in range(_SWEEPS if run.scaling.is_rescaled else 0):
        copy(scales.moves, scales.sizes)
        spread = _sweep(run, scales, _PROBES)
        if spread <= _SETTLED * len(scales.sizes) ** _CHANCE or run.budget.expired:
            break
    return spread <= _UNEVEN


@linked(lean=True)
def rescale_if_uneven(run: Run, scales: Scales) -> None:
    """Far from the answer the curvatures are a rough guide, so only gross differences count."""
    is_uneven = _unevenness(run, scales) > _VERY_UNEVEN and not scales.is_straight
    if is_uneven and equilibrate(run, scales) and run.scaling.is_rescaled:
        times_squared_scales(run, run.here.grad, scales.tangent)
        size = norm(run.space, run.here.x, scales.tangent)
        set_first_length(run, SAFETY * size / scales.curvature)
    else:
        use_scales(run, scales.sizes[:0])
    set_noise(run, 0.0)


@linked(lean=True)
def have_drifted(run: Run, scales: Scales) -> bool:
    """Whether the variables are uneven in the scales that the run goes by, or without any."""
    if run.scaling.is_rescaled:
        copy(scales.sizes, scales.kept)
        spread = _sweep(run, scales, _FEW_PROBES)
        copy(scales.kept, scales.sizes)  # a solver's preconditioner must not change
    else:
        spread = _unevenness(run, scales)
    return spread > _UNEVEN


@linked(lean=True)
def scaled_curvature(run: Run, scales: Scales, u: Vector) -> float:
    """How the cost would curve over u if the variables were independent."""
    to_variables(run, u, scales.values)
    total = 0.0
    for k in range(len(scales.values)):
        total += (scales.values[k] / scales.sizes[k]) ** 2
    return scales.curvature * total
