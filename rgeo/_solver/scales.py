"""The variables' own units, from a few Hessian products with random vectors.

This is Ruiz's equilibration. At its end, moving any one variable by its scale bends the cost about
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
from rgeo._solver.differences import usual_step
from rgeo._solver.objective import has_hessian, hessian
from rgeo._solver.random_tangents import fill_uniform
from rgeo._solver.run import Run, reach
from rgeo._solver.sounding import sound
from rgeo._solver.subproblem import Subproblem
from rgeo._solver.variables import (
    can_rescale,
    count_variables,
    from_variables,
    times_squared_scales,
    to_variables,
)

# Spreads of the scales over one sweep, which shows at least the root of the true one
_SETTLED, _UNEVEN, _VERY_UNEVEN = 4.0, 1e2, 1e3


class Gauge(metaclass=Struct):
    scales: Vector
    kept: Vector
    moves: Vector  # sums over the probes
    forces: Vector
    values: Vector
    tangent: Vector
    image: Vector
    bend: float  # of the cost over a typical variable's scale


@linked
def new_gauge(run: Run, work: Subproblem) -> Gauge:
    """It borrows the room of `work`, whose answer any measurement spoils."""
    gauge, n = new(run.arena, Gauge), count_variables(run)
    gauge.scales, gauge.tangent, gauge.image = numbers(run.arena, n), work.direction, work.product
    gauge.moves, gauge.forces = numbers(run.arena, n), work.residual[:n]
    gauge.kept, gauge.values = work.upper.step[:n], work.lower.step[:n]
    return gauge


@linked(lean=True)
def sound_axes(run: Run, gauge: Gauge) -> None:
    """Renew the steps of a differenced gradient."""
    for k in range(run.space.size):
        usual = usual_step(run, run.here.x, k, gauge.tangent, gauge.image)
        scale(usual * run.stretch[k], gauge.tangent, gauge.tangent)
        if largest(gauge.tangent) > 0.0:
            run.stretch[k] *= sound(run, gauge.tangent, 0.0).best.h


@linked(lean=True)
def _probe(run: Run, gauge: Gauge, is_first: bool) -> None:
    values, scales = gauge.values, gauge.scales
    run.seed = fill_uniform(run.seed, values)
    for k in range(len(values)):
        values[k] = math.copysign(0.75, values[k]) * scales[k] + 0.5 * values[k] * scales[k]
    from_variables(run, values, gauge.tangent)
    if is_first and not has_hessian(run):
        scale(sound(run, gauge.tangent, 0.0).best.h, scales, scales)
    hessian(run, gauge.tangent, gauge.image)
    to_variables(run, gauge.tangent, values)
    for k in range(len(values)):
        gauge.moves[k] += abs(values[k])
    to_variables(run, gauge.image, values)
    for k in range(len(values)):
        gauge.forces[k] += abs(values[k])


@linked(lean=True)
def _sweep(run: Run, gauge: Gauge, probes: int) -> float:
    """Turn `moves` into the next scales. Returns the spread of their ratios to the present ones."""
    moves, forces, scales = gauge.moves, gauge.forces, gauge.scales
    fill(moves, 0.0)
    fill(forces, 0.0)
    for probe in range(probes):
        _probe(run, gauge, probe == 0)
    bend = 0.0
    for k in range(len(scales)):
        bend += moves[k] * forces[k] / (len(scales) * probes * probes)
    if not 0.0 < bend < np.inf:
        copy(scales, moves)
        gauge.bend = 0.0
        return np.inf
    to_variables(run, run.here.grad, gauge.values)
    gauge.bend, least, most = bend, np.inf, 0.0
    for k in range(len(scales)):
        if moves[k] > 0.0 and forces[k] > 0.0:
            ratio = min(math.sqrt(bend / forces[k] * moves[k]) / scales[k], 1e12)
        else:  # nothing is seen of its curvature, which matters if it has a slope
            ratio = 1e3 if gauge.values[k] != 0.0 else 1.0
        moves[k], least, most = ratio * scales[k], min(least, ratio), max(most, ratio)
    return most / least


@linked(lean=True)
def _unevenness(run: Run, gauge: Gauge) -> float:
    fill(gauge.scales, 5e-5 * min(reach(run), 1.0))
    run.scales, run.is_rescaled = gauge.scales, False
    return _sweep(run, gauge, 3)


@helper(lean=True)
def are_even(run: Run, gauge: Gauge) -> bool:
    """Whether one scale serves all variables. It then becomes the scale of each."""
    return _unevenness(run, gauge) <= _UNEVEN


@linked(lean=True)
def equilibrate(run: Run, gauge: Gauge, sweeps: int) -> bool:
    """Improve the scales, and make the run go by them. Returns whether they have settled."""
    run.is_rescaled, spread = can_rescale(run), np.inf
    for _ in range(sweeps if run.is_rescaled else 0):
        copy(gauge.moves, gauge.scales)
        spread = _sweep(run, gauge, 6)
        # Among many variables, chance alone spreads the ratios.
        if spread <= _SETTLED * len(gauge.scales) ** (1 / 12) or run.expired:
            break
    return spread <= _UNEVEN


@linked(lean=True)
def rescale_if_uneven(run: Run, gauge: Gauge) -> None:
    """Far from the answer the curvatures are a rough guide, so only gross differences count."""
    is_uneven = _unevenness(run, gauge) > _VERY_UNEVEN
    if is_uneven and equilibrate(run, gauge, 12) and run.is_rescaled:
        times_squared_scales(run, run.here.grad, gauge.tangent)
        run.first_length = 0.1 * norm(run.space, run.here.x, gauge.tangent) / gauge.bend
    else:
        run.scales, run.is_rescaled = run.scales[:0], False
    run.noise = 0.0


@linked(lean=True)
def have_drifted(run: Run, gauge: Gauge) -> bool:
    """Whether the variables are uneven in the scales that the run goes by, or without any."""
    if run.is_rescaled:
        copy(gauge.scales, gauge.kept)
        spread = _sweep(run, gauge, 3)
        copy(gauge.kept, gauge.scales)  # a solver's preconditioner must not change
    else:
        spread = _unevenness(run, gauge)
    return spread > _UNEVEN


@linked(lean=True)
def scaled_bend(run: Run, gauge: Gauge, u: Vector, longest: float) -> float:
    """How the cost would bend over u if the variables were independent, and none moved further
    than `longest`."""
    to_variables(run, u, gauge.values)
    total = 0.0
    for k in range(len(gauge.values)):
        total += (min(abs(gauge.values[k]), longest) / gauge.scales[k]) ** 2
    return gauge.bend * total
