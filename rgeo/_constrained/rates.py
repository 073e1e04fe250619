"""How stiff each row's penalty is, and how nearly it must be met, whatever its units.

Both come from the rows' changes over a few short random steps, which serves for a Jacobian in any
form. A rate makes the penalty curve a set multiple as much as the cost does.
"""

import math

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.space import norm, project
from rgeo._constrained import penalty as _penalty
from rgeo._constrained.axis_units import choose_units_by_axes, looks_uneven
from rgeo._constrained.penalty import first_bound_row, levels_of
from rgeo._constrained.rows import excess
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, fill, largest, scale
from rgeo._objective.differences import slope_noise
from rgeo._objective.evaluation import differentiate
from rgeo._objective.second_derivatives import gradient_change, hessian
from rgeo._run.bounds import confine, list_flat_variables
from rgeo._run.moves import move_probe
from rgeo._run.random_tangents import fill_uniform
from rgeo._run.state import Run, reach, vector
from rgeo._run.variables import count_variables, from_variables
from rgeo._scaling.noise import set_noise
from rgeo._scaling.preconditioning import is_preconditioned
from rgeo._stopping.verification_schedule import choose_units

_PROBES = 4
_SHORT = 1e-4  # of `span`: long enough for second differences


class Rates(metaclass=Struct):
    stiffness: float  # the cost's curvature, or what its slope amounts to
    newton_length: float  # the slope over the curvature
    is_rescaled: bool
    span: float  # a fair step in each variable
    scales: Vector  # of the variables, beside one another
    slopes: Vector  # of each row, by which its value becomes a distance
    boosts: Vector
    terms: Vector  # the size of what each row's value is computed from
    peaks: Vector  # of each entry of x
    travels: Vector  # the furthest that each has been from its start
    changes: Vector
    are_flat: Vector
    draw: Vector
    direction: Vector
    near: Vector
    curvatures: Vector
    noises: Vector


@linked
def new_rates(run: Run) -> Rates:
    """It also chooses the run's units, if it has flat variables and a curvature to show theirs."""
    rates, arena, rows = new(run.arena, Rates), run.arena, len(_penalty.of(run).low)
    rates.slopes, rates.boosts = numbers(arena, rows), numbers(arena, rows)
    rates.terms, rates.near = numbers(arena, rows), numbers(arena, rows)
    rates.curvatures, rates.scales = numbers(arena, rows), numbers(arena, count_variables(run))
    rates.peaks, rates.draw, rates.direction = vector(run), vector(run), vector(run)
    rates.are_flat, rates.noises = list_flat_variables(run), numbers(arena, rows)
    fill(rates.boosts, 10.0)
    rates.travels, rates.changes = vector(run), vector(run)
    fill(rates.peaks, 0.0)
    fill(rates.travels, 0.0)
    fill(rates.scales, 1.0)
    _measure_stiffness(run, rates)
    if run.space.preconditions or (rates.newton_length != np.inf and largest(rates.are_flat) > 0.0):
        choose_units(run)
    if not is_preconditioned(run) and looks_uneven(run, rates.are_flat):
        choose_units_by_axes(run)
    rates.is_rescaled = run.scaling.is_rescaled
    if (
        run.scaling.is_rescaled
    ):  # those scales are steps for differences, and these are like Newton's
        scale(1.0 / _SHORT, run.scaling.scales, rates.scales)
        _measure_stiffness(run, rates)
        if 1.0 < rates.newton_length < np.inf:
            scale(min(rates.newton_length, 1e8), rates.scales, rates.scales)
        rates.stiffness = 0.0
    return rates


@helper(lean=True)
def _draw(seed: int, sizes: Vector, out: Vector) -> int:
    """Numbers of about these sizes, with random signs."""
    seed = fill_uniform(seed, out)
    for k in range(len(out)):
        out[k] = (math.copysign(0.75, out[k]) + 0.5 * out[k]) * sizes[k]
    return seed


@linked(lean=True)
def draw_direction(run: Run, rates: Rates, seed: int) -> int:
    """A tangent that moves each variable by about its scale, and away from a near bound."""
    x, direction, draw = run.here.x, rates.direction, rates.draw[: len(rates.scales)]
    seed = _draw(seed, rates.scales, draw)
    from_variables(run, draw, direction)
    if not (run.space.euclidean_metric or len(draw) < len(x)):
        scale(math.sqrt(run.space.dim) / norm(run.space, x, direction), direction, direction)
    for k in range(len(run.bounds.low)):
        above, below, step = run.bounds.high[k] - x[k], x[k] - run.bounds.low[k], abs(direction[k])
        if min(above, below) < 2.0 * _SHORT * rates.span * step:
            step = min(step, 0.5 * max(above, below) / (_SHORT * rates.span))
            direction[k] = step if above >= below else -step
    return seed


@linked(lean=True)
def _changes(run: Run, h: float, direction: Vector, out: Vector) -> None:
    """Of the rows over a step, or 0 where they are undefined."""
    move_probe(run, h, direction)
    confine(run.bounds, run.probe.x)
    _penalty.measure(run, run.probe)
    combine(1.0, levels_of(run, run.probe).values, -1.0, levels_of(run, run.here).values, out)
    for i in range(len(out)):
        out[i] = out[i] if abs(out[i]) < np.inf else 0.0


@linked(lean=True)
def _measure_slopes(run: Run, rates: Rates) -> None:
    """Where a row has little slope, its curvature or its distance from the limit stands in."""
    penalty, h, seed = _penalty.of(run), _SHORT * rates.span, 0
    slopes, curvatures, noises, near, far = (
        rates.slopes,
        rates.curvatures,
        rates.noises,
        rates.near,
        rates.terms,
    )
    for sums in (slopes, curvatures, noises):
        fill(sums, 0.0)
    for _ in range(_PROBES):
        seed = draw_direction(run, rates, seed)
        for retry in range(_PROBES):  # a row that only rounds often shows no change at all
            _changes(run, (1.0 + retry) * _SHORT * h, rates.direction, near)
            is_seen = True
            for i in range(len(slopes)):
                noises[i] = max(noises[i], abs(near[i]))
                is_seen &= noises[i] > 0.0
            if is_seen:
                break
        _changes(run, h, rates.direction, near)
        _changes(run, 2.0 * h, rates.direction, far)
        for i in range(len(slopes)):
            slopes[i] = math.hypot(slopes[i], near[i] / h / math.sqrt(_PROBES))
            curvatures[i] += abs(far[i] - 2.0 * near[i]) / (h * h * _PROBES * run.space.dim)
    values = levels_of(run, run.here).values
    for i in range(len(slopes)):
        gap = abs(excess(penalty, values[i], i))
        gap = gap if gap < np.inf else 0.0
        if slopes[i] * h <= 10.0 * noises[i]:  # it is constant, as one that the manifold implies is
            slopes[i] = max(noises[i] / EPS, gap, abs(values[i])) / rates.span or 1.0
        reached = min(gap, 1e2 * curvatures[i] * rates.span**2)
        slopes[i] = max(slopes[i], math.sqrt(curvatures[i]) * math.sqrt(reached))


@linked(lean=True)
def _scaled_norm(run: Run, rates: Rates, slopes: Vector) -> float:
    if not run.space.euclidean_metric:
        return norm(run.space, run.here.x, slopes)
    total = 0.0
    for k in range(len(slopes)):
        total = math.hypot(total, slopes[k] * rates.scales[k])
    return total


@linked(lean=True)
def is_balanced(run: Run, rates: Rates) -> bool:
    """Whether the multipliers cancel the cost's slope, by a test that no rate can fool. Each flat
    variable's slope must be small beside its terms, or beside its own change over a small part of
    the way that x has come."""
    here, levels, changes, seed = run.here, levels_of(run, run.here), rates.changes, 0
    usual = rates.stiffness * rates.span * math.sqrt(run.space.dim)
    if largest(levels.rates) > 0.0 and not _scaled_norm(run, rates, here.grad) <= 1e-3 * usual:
        return False
    fill(levels.rates, 0.0)  # so the multipliers stay as they are
    for k in range(len(changes)):
        changes[k] = 4.0 * EPS * abs(levels.push[k]) + 10.0 * slope_noise(run, k)
    for _ in range(_PROBES if largest(rates.are_flat) > 0.0 else 0):
        for k in range(len(changes)):
            rates.direction[k] = 1e-3 * rates.travels[k] + 1e-12 * abs(here.x[k])
        seed = _draw(seed, rates.direction, rates.draw)
        project(run.space, here.x, rates.draw, rates.direction)
        gradient_change(run, 1.0, rates.direction, rates.draw)
        for k in range(len(changes)):
            changes[k] += abs(rates.draw[k])
    is_small = True
    for k in range(len(changes)):
        # Where the cost has no slope, what is left is only the multipliers' own error.
        left, push = here.grad[k], levels.push[k]
        slope = min(abs(left) - 1e-2 * abs(push), abs(left - push))
        is_small &= not rates.are_flat[k] * slope > changes[k]
    return is_small


@linked(lean=True)
def _measure_stiffness(run: Run, rates: Rates) -> None:
    here, usual = run.here, min(run.space.typical_distance, reach(run))
    rates.span = max(usual / math.sqrt(max(run.space.dim, 1)), 1e-8 * run.path.extent)
    if rates.is_rescaled:
        rates.span = 1.0
    fill(_penalty.of(run).rates, 0.0)
    reprice(run)
    fill(levels_of(run, here).holds, 0.0)
    levels_of(run, here).is_frozen = True
    differentiate(run, here)  # with no slope held
    draw_direction(run, rates, 0)
    hessian(run, rates.direction, rates.draw)
    curvature, pull = _scaled_norm(run, rates, rates.draw), _scaled_norm(run, rates, here.grad)
    rates.newton_length = pull / curvature
    stiffness = max(curvature if curvature < np.inf else 0.0, pull / rates.span) / math.sqrt(
        run.space.dim
    )
    rates.stiffness = stiffness if 0.0 < stiffness < np.inf else rates.stiffness or 1.0


@linked(lean=True)
def measure_rates(run: Run, rates: Rates) -> None:
    """Measure the cost and the rows at the current point. Call `apply_rates` next."""
    before = rates.stiffness
    _measure_stiffness(run, rates)
    _measure_slopes(run, rates)
    if rates.stiffness < 1e-4 * before:  # the multipliers are of the old size, or its rounding
        fill(_penalty.of(run).shifts, 0.0)


@linked(lean=True)
def is_too_stiff(run: Run, rates: Rates) -> bool:
    """Whether the cost is far softer here than where the rates were set, so that their rounding may
    have hidden its slope."""
    if largest(levels_of(run, run.here).forces) == 0.0:
        return False
    before = rates.stiffness
    _measure_stiffness(run, rates)
    now, rates.stiffness = rates.stiffness, before
    apply_rates(run, rates)
    return now < 1e-3 * before


@helper(lean=True)
def reprice(run: Run) -> None:
    here = run.here
    here.fun, here.has_terms, here.has_noise = here.plain + _penalty.price(run, here), False, False
    set_noise(run, 0.0)


@linked(lean=True)
def apply_rates(run: Run, rates: Rates) -> None:
    """Make the current point's cost and gradient those of the new penalty."""
    row_rates = _penalty.of(run).rates
    for i in range(len(row_rates)):
        row_rates[i] = rates.boosts[i] * (rates.stiffness / rates.slopes[i]) / rates.slopes[i]
    reprice(run)
    differentiate(run, run.here)


@helper(lean=True)
def note_travel(run: Run, rates: Rates) -> None:
    """After every step, since a variable may go out and come back within one inner solve."""
    for k in range(len(rates.travels)):
        rates.travels[k] = max(rates.travels[k], abs(run.here.x[k] - run.path.origin[k]))


@linked(lean=True)
def measure_terms(run: Run, rates: Rates, memory: float) -> None:
    """What rounding x does to each row, over eps. An entry near zero counts as `memory` times the
    largest that it has been, and one on a curved manifold as no less than is usual there."""
    x, terms, sizes, seed = run.here.x, rates.terms, rates.direction, 0
    note_travel(run, rates)
    values, usual, count = levels_of(run, run.here).values, 0.0, 0.0
    for k in range(len(x)):
        rates.peaks[k] = max(rates.peaks[k], abs(x[k]))
        if rates.are_flat[k] == 0.0 and run.space.euclidean_metric:
            usual, count = usual + x[k] * x[k], count + 1.0
    usual = min(math.sqrt(usual / count), 1.0) if count else 0.0
    fill(terms, 0.0)
    for _ in range(_PROBES):
        for k in range(len(x)):
            sizes[k] = max(abs(x[k]), memory * rates.peaks[k], usual * (1.0 - rates.are_flat[k]))
        seed = _draw(seed, sizes, rates.draw)
        for k in range(len(x) if first_bound_row(run) < len(terms) else 0):
            terms[first_bound_row(run) + k] = sizes[k]
        project(run.space, x, rates.draw, rates.direction)
        for part in (1e-10, 1e-14):  # the shorter step shows terms that cancel, by their rounding
            _changes(run, part, rates.direction, rates.near)
            for i in range(first_bound_row(run)):
                terms[i] = max(terms[i], abs(rates.near[i]) / part)
    for i in range(len(terms)):
        terms[i] += abs(values[i])
