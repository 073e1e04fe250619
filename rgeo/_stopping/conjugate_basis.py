"""Conjugate directions at the current point, each as long as the parabola fitted to it.

This is Cholesky's factorisation of the Hessian, but a direction that has lost most of its curvature
to the earlier ones is measured afresh. So a valley is found however narrow it is.
"""

import math

import numpy as np

from rgeo._bundle.arena import indices, matrix, new, numbers
from rgeo._bundle.space import inner, project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._numerics.annotations import EPS, Indices, Matrix, Vector
from rgeo._numerics.vectors import combine, dot, fill, largest, length, scale
from rgeo._objective.evaluation import differentiate, evaluate, has_slopes
from rgeo._objective.second_derivatives import central_change
from rgeo._residuals.residual import has_residual
from rgeo._run.basis import Basis, align, from_coordinates, new_basis, to_coordinates
from rgeo._run.moves import is_straight, move_probe, shift
from rgeo._run.state import Run, reach, vector
from rgeo._scaling.noise import set_noise
from rgeo._scaling.parabola_fit import Parabola, change_at, fit_parabola
from rgeo._scaling.scales import FIRST_STEP
from rgeo._scaling.thresholds import CLEAR, FAINT, MARGIN, SAFETY, SLIGHT, TINY, VISIBLE
from rgeo._stopping.displacement import contradicts_gradient

# Along a direction the cost is a convex parabola, one far softer than its axis, level to the
# rounding of that direction, or none of these.
STIFF, SOFT, LEVEL_VALLEY, LOOSE = range(4)
_STRAIGHT, _CURVED, _PUT_OFF = range(4, 7)  # directions that are yet to be made conjugate
_SOFTNESS = 1e-4  # of an axis's curvature: what is left has lost four digits to the others
_MOST_PASSES = 4  # of making one direction conjugate, each of which gains several digits
_LEAST_PACE, _MOST_RETURNS = 0.7, 60  # corrections that shrink more slowly lead nowhere
LEAST_STEP = 8.0 * EPS  # the rounding of a step's coordinates


class ConjugateBasis(metaclass=Struct):
    axes: Basis
    directions: Matrix
    kinds: Indices
    are_parabolas: Indices
    are_by_values: Indices  # since the gradient is missing, or mere rounding along them
    slopes: Vector  # changes in the cost over each direction, like the curvatures
    curvatures: Vector
    misfits: Vector
    steps: Vector  # along the axes, at the last point
    roots: Vector  # of the curvatures along the axes
    couplings: Vector
    first: Vector
    second: Vector
    has_valley: bool
    has_kink: bool
    has_edge: bool
    is_stiff: bool  # along every direction
    is_contradicted: bool  # whether the cost proves its gradient wrong
    blur: float  # how the cost would curve over the rounding of x
    travel: float  # how the cost would curve over the way from the start, axis by axis


@linked
def new_conjugate_basis(run: Run) -> ConjugateBasis:
    basis, n = new(run.arena, ConjugateBasis), run.space.dim
    basis.axes, basis.directions = new_basis(run), matrix(run.arena, n, run.space.size)
    basis.kinds, basis.couplings = indices(run.arena, n), numbers(run.arena, n)
    basis.slopes, basis.curvatures = numbers(run.arena, n), numbers(run.arena, n)
    basis.steps, basis.first, basis.second = numbers(run.arena, n), vector(run), vector(run)
    basis.are_parabolas, basis.roots = indices(run.arena, n), numbers(run.arena, n)
    basis.misfits, basis.are_by_values = numbers(run.arena, n), indices(run.arena, n)
    fill(basis.steps, 0.0)
    return basis


@linked(lean=True)
def _couple(run: Run, basis: ConjugateBasis, k: int) -> float:
    """Take from direction k its parts along the convex ones. Returns their curvature."""
    v, first, second, removed = basis.directions[k], basis.first, basis.second, 0.0
    # Higher terms would swamp a soft coupling, and fold v onto that direction.
    softest = SOFT if basis.are_parabolas[k] else STIFF
    if has_slopes(run):
        central_change(run, v, first, second)
    for j in range(run.space.dim):
        w = basis.directions[j]
        if basis.kinds[j] > softest or run.budget.expired:
            coupling = 0.0
        elif basis.are_by_values[j]:
            coupling = 0.0
            for sign in (1.0, -1.0):
                combine(1.0, v, sign, w, second)
                coupling += (
                    0.25 * sign * (change_at(run, 1.0, second) + change_at(run, -1.0, second))
                )
        else:
            coupling = inner(run.space, run.here.x, first, w)
        basis.couplings[j] = coupling if abs(coupling) < np.inf else 0.0
    for j in range(run.space.dim):
        if basis.couplings[j] != 0.0:
            part = basis.couplings[j] / basis.curvatures[j]
            combine(1.0, v, -part, basis.directions[j], v)
            basis.slopes[k] -= part * basis.slopes[j]
            removed += part * basis.couplings[j]
    return removed


@helper(lean=True)
def _note(basis: ConjugateBasis, k: int, parabola: Parabola) -> None:
    basis.slopes[k], basis.curvatures[k] = parabola.best.slope, parabola.best.curvature
    basis.are_parabolas[k], basis.misfits[k] = parabola.is_found, parabola.best.misfit


@linked(lean=True)
def _is_bent_path(run: Run, v: Vector, rise: float) -> bool:
    """Whether a kink is only in the retraction, at an edge from which no entry is drawn inward."""
    here, linear = run.here, 0.0
    if run.space.euclidean_metric or not has_slopes(run):
        return False
    for sign in (1.0, -1.0):
        move_probe(run, sign, v)
        for k in range(len(v)):
            if here.grad[k] < -FAINT * abs(here.egrad[k] * here.x[k]):
                return False
            linear += here.egrad[k] * (run.probe.x[k] - here.x[k])
    return abs(linear - rise) < SAFETY * rise


@linked(lean=True)
def _fit_axis(run: Run, basis: ConjugateBasis, k: int) -> None:
    v, h = basis.directions[k], basis.steps[k] or FIRST_STEP * min(reach(run), 1.0)
    fill(basis.couplings, 0.0)
    basis.couplings[k] = h
    from_coordinates(run, basis.axes, basis.couplings, v)
    move_probe(run, SLIGHT / h, v)
    for i in range(len(v)):  # the other factors of a product may have been rounded anew
        run.probe.x[i] = run.probe.x[i] if v[i] != 0.0 else run.here.x[i]
    basis.kinds[k] = _STRAIGHT if is_straight(run, run.nudge, run.probe) else _CURVED
    parabola = fit_parabola(run, v, 0.0)
    _note(basis, k, parabola)
    set_noise(run, run.scaling.noise + VISIBLE * parabola.noise)
    basis.has_kink |= parabola.is_kink and not _is_bent_path(run, v, parabola.best.curvature)
    basis.has_edge |= parabola.is_edge
    basis.steps[k] = h = h * parabola.best.h if parabola.is_found else 0.0
    basis.roots[k] = math.sqrt(abs(parabola.best.curvature)) / h if parabola.is_found else 0.0
    if parabola.is_found:
        combine(1.0, run.here.x, -1.0, run.path.origin, basis.first)
        moved = min(abs(dot(basis.first, v)) / dot(v, v), 1.0 / h)
        basis.travel += abs(parabola.best.curvature) * moved * moved
        basis.blur += abs(parabola.best.curvature) * (parabola.least_step / parabola.best.h) ** 2
    basis.is_contradicted |= contradicts_gradient(run, parabola, v, np.inf)


@linked(lean=True)
def rounding_error_along(run: Run, basis: ConjugateBasis, v: Vector) -> float:
    """The root of the curvature that the rounding of v's coordinates may cause."""
    parts = basis.couplings
    to_coordinates(run, basis.axes, v, parts)
    for k in range(len(parts)):
        parts[k] *= basis.roots[k]
    return LEAST_STEP * length(parts)


@helper(lean=True)
def noise_of_rounding(run: Run, error: float) -> float:
    """As in a sum of squares. Far enough along a level valley, rounding alone lowers a cost."""
    return error * (math.sqrt(abs(run.here.fun)) + error)


@helper(lean=True)
def _is_level(run: Run, basis: ConjugateBasis, k: int) -> bool:
    """Whether the rounding of direction k explains all that was seen along it."""
    error = rounding_error_along(run, basis, basis.directions[k])
    # No offset inflates the noise of a residual.
    if has_residual(run.objective) and abs(basis.slopes[k]) <= noise_of_rounding(run, error):
        return basis.curvatures[k] >= -MARGIN * noise_of_rounding(run, error)
    is_curved = basis.are_parabolas[k] and basis.curvatures[k] > CLEAR * error * error
    seen = max(abs(basis.slopes[k]), SAFETY * abs(basis.curvatures[k]))
    return seen <= noise_of_rounding(run, error) and not is_curved


@linked(lean=True)
def _add_direction(run: Run, basis: ConjugateBasis, k: int, is_first: bool) -> None:
    """Make direction k conjugate to the convex ones. A soft one is put off until the stiff are
    known, so that they hold no part of it."""
    noise, axis_curvature = SAFETY * run.scaling.noise + TINY, abs(basis.curvatures[k])
    is_soft, needs_fit = basis.kinds[k] == _PUT_OFF, 0.0 < axis_curvature < CLEAR * noise
    for attempt in range(_MOST_PASSES + 1):
        if needs_fit:
            parabola = fit_parabola(run, basis.directions[k], noise)
            _note(basis, k, parabola)
            axis_curvature *= parabola.best.h**2
        if not is_soft and abs(basis.curvatures[k]) < _SOFTNESS * axis_curvature:
            basis.kinds[k], basis.has_valley = _PUT_OFF, True
            return
        curvature = abs(basis.curvatures[k])
        is_due = curvature > 0.0 and attempt < _MOST_PASSES and not is_first
        removed = _couple(run, basis, k) if is_due else 0.0
        needs_fit = removed > (0.5 if basis.are_parabolas[k] else SLIGHT) * curvature
        if not needs_fit:
            basis.curvatures[k] -= removed
            break
    slope = inner(run.space, run.here.x, run.here.grad, basis.directions[k])
    is_lost = is_soft and abs(slope - basis.slopes[k]) > MARGIN * basis.misfits[k]
    basis.are_by_values[k] = is_lost or not has_slopes(run)
    basis.slopes[k] = basis.slopes[k] if basis.are_by_values[k] else slope
    is_convex = basis.are_parabolas[k] and basis.curvatures[k] > 0.0
    basis.kinds[k] = (SOFT if is_soft else STIFF) if is_convex else LOOSE
    if is_soft and _is_level(run, basis, k):
        basis.kinds[k], basis.slopes[k], basis.curvatures[k] = LEVEL_VALLEY, 0.0, 0.0


@linked(lean=True)
def measure_conjugate_basis(run: Run, basis: ConjugateBasis, newton: Vector) -> float:
    """Also puts the Newton step along the convex directions in `newton`, and returns its gain."""
    align(run, basis.axes)
    basis.has_valley = basis.has_kink = basis.has_edge = basis.is_contradicted = False
    basis.is_stiff = True
    basis.travel = basis.blur = gain = 0.0
    fill(newton, 0.0)
    for k in range(run.space.dim):
        if not run.budget.expired:
            _fit_axis(run, basis, k)
    # Straight axes go first: as the stiff directions they lead back to a valley most surely.
    is_first = True
    for waiting in range(_STRAIGHT, _PUT_OFF + 1):
        for k in range(run.space.dim):
            if basis.kinds[k] == waiting and not run.budget.expired:
                _add_direction(run, basis, k, is_first)
                is_first = False
                basis.is_stiff &= basis.kinds[k] == STIFF
                if basis.kinds[k] <= SOFT:
                    t = -basis.slopes[k] / basis.curvatures[k]
                    combine(1.0, newton, t, basis.directions[k], newton)
                    gain -= 0.5 * t * basis.slopes[k]
    return gain


@helper(lean=True)
def _trial_cost(run: Run, step: Vector) -> float:
    """The cost a step from the trial point, which it leaves in the probe."""
    shift(run, run.trial.x, step, run.probe)
    run.probe.fun = np.nan
    if largest(run.probe.x) < np.inf:
        evaluate(run, run.probe)
    return run.probe.fun


@linked(lean=True)
def return_to_valley(run: Run, basis: ConjugateBasis, noise: float) -> None:
    """Lower the trial point's cost along the stiff directions. A straight step leaves a narrow
    valley that curves, and is worth taking only with this correction."""
    trial, v, step = run.trial, basis.first, basis.second
    last_gain = np.inf
    for _ in range(_MOST_RETURNS):
        if has_slopes(run):
            differentiate(run, trial)
        fill(step, 0.0)
        gain = 0.0
        for k in range(run.space.dim):
            if basis.kinds[k] == STIFF:
                project(run.space, trial.x, basis.directions[k], v)
                if has_slopes(run):
                    slope = inner(run.space, trial.x, trial.grad, v)
                else:
                    scale(-1.0, v, run.nudge)
                    slope = 0.5 * (_trial_cost(run, v) - _trial_cost(run, run.nudge))
                combine(1.0, step, -slope / basis.curvatures[k], v, step)
                gain += 0.5 * slope / basis.curvatures[k] * slope
        # It goes on below the noise, since the least offset changes the curvature along a valley.
        if not (
            0.0 < gain < _LEAST_PACE * last_gain and _trial_cost(run, step) < trial.fun + noise
        ):
            return
        last_gain = gain
        swap(run.trial, run.probe)
