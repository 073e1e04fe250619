"""Displace x at random, and see whether the cost's quadratic model leads back to it.

Conjugate gradients undo the displacement's part along every direction in which the cost clearly
curves upwards. They meet any negative curvature on the way, and what they leave is a random sum of
the level and the very soft directions. The cost's own values, along the displacement, check the
derivatives that all this rests on.
"""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.space import inner, norm, project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of
from rgeo._native.routines import call, routine
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, fill, largest, scale
from rgeo._objective.evaluation import has_slopes
from rgeo._objective.second_derivatives import hessian
from rgeo._run.moves import way_come
from rgeo._run.state import Run, reach
from rgeo._run.variables import scaled_length
from rgeo._scaling.noise import rounding
from rgeo._scaling.parabola_fit import Parabola, change_at, fit_parabola
from rgeo._scaling.preconditioning import is_preconditioned, precondition, use_model
from rgeo._scaling.scales import FIRST_STEP, Scales, draw_scaled
from rgeo._scaling.thresholds import CLEAR, MARGIN, SLIGHT
from rgeo._steps.forcing import default_limit
from rgeo._steps.newton_equation import minimize_model
from rgeo._steps.subproblem import Subproblem

# Of one direction's usual part of the displacement. It is also about the chance that a level
# direction's part is less, and goes unseen.
_LEFT = 3e-3
_REDUCTION = 1e-7  # of the residual: the accuracy of a differenced product
_PRODUCTS = 2000  # that it may take, even if the run has taken fewer
_RISE = 1e-10  # over the step that checks the derivatives, beside the cost and its fall
_MISTAKE = 1e-10  # of the fall so far. A gradient with five right digits misses less
_DIGITS = 1e4  # roundings of x, over which a gradient's own rounding is no excuse


class Displacement(metaclass=Struct):
    run: Run
    work: Subproblem
    start: Vector
    size: float  # of the start
    step: float  # the size at which the cost was a parabola
    softness: float  # the sum of the factors of CG's steps, of which each is an inverse curvature
    has_returned: bool
    is_borne_out: bool  # whether the cost's values agree with its derivatives
    is_contradicted: bool  # whether they prove the gradient wrong
    gain: float  # the most that a Newton step gains along the directions that led back
    travel: float  # how the cost would curve over the way from the run's start
    blur: float  # and over the rounding of x


@linked
def new_displacement(run: Run, work: Subproblem) -> Displacement:
    test = new(run.arena, Displacement)
    test.run, test.work, test.start, work.watch = run, work, work.upper.step, routine(_watch)
    return test


@linked(lean=True)
def size_of(run: Run, u: Vector) -> float:
    """In the best units that are known."""
    if run.scaling.uses_model:
        return call(run.scaling.model.length, run.scaling.model.state, u)
    return scaled_length(run, u) if run.scaling.is_rescaled else norm(run.space, run.here.x, u)


@linked(lean=True)
def _watch(test: Displacement, alpha: float) -> float:
    run, test.softness = test.run, test.softness + alpha
    combine(1.0, test.start, 1.0, test.work.step, run.nudge)
    test.has_returned = size_of(run, run.nudge) * math.sqrt(run.space.dim) < _LEFT * test.size
    return 0.0 if test.has_returned else 1.0


@helper(lean=True)
def _draw(run: Run, scales: Scales, out: Vector) -> None:
    if run.scaling.uses_model:
        call(run.scaling.model.draw, run.scaling.model.state, out)
        use_model(run, 0.0 < largest(out) < np.inf)
    if not run.scaling.uses_model:
        if not run.scaling.is_rescaled:
            fill(scales.forces, 1.0)
        sizes = run.scaling.scales if run.scaling.is_rescaled else scales.forces
        draw_scaled(run, sizes, scales.values, out)
    for k in range(len(run.bounds.low)):
        out[k] = out[k] if run.bounds.low[k] < run.bounds.high[k] else 0.0


@linked(lean=True)
def contradicts_gradient(run: Run, fit: Parabola, step: Vector, travel: float) -> bool:
    """Whether the cost falls along a step that was just fitted, and its gradient denies that."""
    if not has_slopes(run) or run.objective.wrapper.has_rough_slopes:
        return False
    slope, curvature = fit.best.slope, abs(fit.best.curvature)
    error = abs(slope - inner(run.space, run.here.x, run.here.grad, step))
    excused = MARGIN * fit.best.misfit + _DIGITS * fit.least_step / fit.best.h * curvature
    if not error > max(excused, 0.5 * abs(slope)):
        return False
    # A random step sees one dimension's part of the fall.
    least = _MISTAKE * min(travel, run.path.first_fun - run.here.fun) / run.space.dim
    t = max(max(least, MARGIN * rounding(run)) / abs(slope), min(abs(slope) / curvature, 1.0))
    promised = t * (abs(slope) - 0.5 * t * curvature)
    fall = -change_at(run, -math.copysign(t, slope), step)
    return t * curvature <= abs(slope) and abs(fall - promised) < 0.5 * promised


@linked(lean=True)
def _check_values(run: Run, test: Displacement, curvature: float, step: Vector) -> None:
    """`curvature` is the Hessian's, over the start."""
    here, stiffness = run.here, abs(curvature) / test.size / test.size
    way_come(run, step)
    test.travel = stiffness * size_of(run, step) ** 2
    rise = _RISE * (abs(here.fun) + SLIGHT * test.travel)
    longest = FIRST_STEP * reach(run) / norm(run.space, here.x, test.start)
    h = math.sqrt(rise / abs(curvature))
    rise, h = (rise, h) if 0.0 < h < CLEAR * longest else (0.0, longest)
    scale(h, test.start, step)
    fit = fit_parabola(run, step, SLIGHT * SLIGHT * SLIGHT * rise)
    if rise > 0.0 and not fit.is_found:
        h *= fit.best.h
        fit = fit_parabola(run, step, 0.0)
    h, seen = h * fit.best.h, fit.best.curvature
    test.step, test.blur = h * test.size, abs(seen) * (fit.least_step / fit.best.h) ** 2
    error = abs(fit.best.slope - inner(run.space, here.x, here.grad, step))
    is_alike = 0.25 * seen < h * h * curvature < 4.0 * seen
    is_alike &= error <= MARGIN * fit.best.misfit + abs(fit.best.slope) * 0.5
    test.is_borne_out = fit.is_found and is_alike
    test.is_contradicted = contradicts_gradient(run, fit, step, test.travel)


@linked(lean=True)
def displace(run: Run, test: Displacement, scales: Scales, left: Vector, spare: Vector) -> None:
    """Make the test. What CG has not undone is put in `left`, and `work` says why it stopped."""
    _draw(run, scales, test.start)
    test.size, test.is_contradicted = size_of(run, test.start), False
    if test.size == 0.0:  # bounds hold every variable
        test.has_returned, test.is_borne_out, test.gain = True, True, 0.0
        return
    hessian(run, test.start, left)
    _check_values(run, test, inner(run.space, run.here.x, test.start, left), spare)
    if not test.is_contradicted:
        undo(run, test, left, spare)
        precondition(run, run.here.grad, spare)
        most = test.work.iterations * test.softness
        test.gain = 0.5 * most * inner(run.space, run.here.x, run.here.grad, spare)


@linked(lean=True)
def undo(run: Run, test: Displacement, left: Vector, spare: Vector) -> None:
    """`left` holds the Hessian's product with the start, and then what is left of that start."""
    work, counts = test.work, run.objective.counts
    limit = min(default_limit(run.space.dim), max(_PRODUCTS, counts.ngev + counts.nhev))
    work.preconditioned = spare if is_preconditioned(run) else work.residual
    work.weight, work.reduction, work.watcher = 0.0, _REDUCTION, address_of(test)
    test.softness, test.has_returned = 0.0, False
    minimize_model(run, work, left, np.inf, 0.0, limit)
    work.watcher = 0
    combine(1.0, test.start, 1.0, work.step, spare)
    project(run.space, run.here.x, spare, left)
