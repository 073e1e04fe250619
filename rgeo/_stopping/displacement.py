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
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, fill, largest, scale
from rgeo._objective.evaluation import has_slopes
from rgeo._objective.second_derivatives import has_hessian, hessian, set_difference_length
from rgeo._residuals.residual import has_residual
from rgeo._run.moves import way_come
from rgeo._run.state import Run, reach
from rgeo._run.variables import size_in_units
from rgeo._scaling.noise import PEAK, rounding, set_noise
from rgeo._scaling.parabola_fit import Parabola, change_at, fit_parabola
from rgeo._scaling.preconditioning import is_preconditioned, precondition, use_model, use_scales
from rgeo._scaling.scales import FIRST_STEP, Scales, draw_scaled
from rgeo._scaling.thresholds import CLEAR, COARSE, FAINT, MARGIN, SAFETY, SLIGHT, VALLEY, VISIBLE
from rgeo._steps.forcing import default_limit
from rgeo._steps.newton_equation import minimize_model
from rgeo._steps.subproblem import Stop, Subproblem

# Of one direction's usual part of the displacement. It is also about the chance that a level
# direction's part is less, and goes unseen.
_LEFT = 3e-3
_AIM, _SPARE_PRODUCTS = 1e-4, 3  # a smaller part, and what it may cost, unless secants speed CG up
_REDUCTION = 1e-7  # of the residual: the accuracy of a differenced product
_PRODUCTS = 2000  # that it may take, even if the run has taken fewer
_FEW_PRODUCTS = 20  # in a brief test, whose model leaves few curvatures far from 1
_RISE = 1e-10  # over the step that checks the derivatives, beside the cost and its fall
_MISTAKE = 1e-10  # of the fall so far. A gradient with five right digits misses less
_LONGER = 13.0
_DIGITS = 1e3  # roundings of x, over which a gradient's own rounding is no excuse


class Displacement(metaclass=Struct):
    run: Run
    work: Subproblem
    is_brief: bool  # whether the slopes are known to be level, so only curvature is in doubt
    start: Vector
    size: float  # of the start
    stiffness: float  # the curvature along it, over a size of 1
    step: float  # the size at which the cost was a parabola
    noise: float  # in the cost, over that step
    softness: float  # the sum of the factors of CG's steps, of which each is an inverse curvature
    is_measured: bool  # whether it was one at all
    has_returned: bool
    spare_products: int
    is_borne_out: bool  # whether the cost's values agree with its derivatives
    is_contradicted: bool  # whether they prove the gradient wrong
    gain: float  # the most that a Newton step gains along the directions that led back
    travel: float  # how the cost would curve over the way from the run's start


@linked
def new_displacement(run: Run, work: Subproblem) -> Displacement:
    test = new(run.arena, Displacement)
    test.run, test.work, test.start, work.watch = run, work, work.upper.step, routine(_watch)
    return test


@linked(lean=True)
def _watch(test: Displacement, alpha: float) -> float:
    run, test.softness = test.run, test.softness + alpha
    combine(1.0, test.start, 1.0, test.work.step, run.nudge)
    left = size_in_units(run, run.nudge) * math.sqrt(run.space.dim) / test.size
    has_secants = run.scaling.uses_model and run.scaling.model.is_whole
    test.has_returned = left < (_AIM if has_secants else _LEFT)
    test.spare_products -= test.has_returned
    return 0.0 if test.has_returned and (left < _AIM or test.spare_products < 0) else 1.0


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
    error = slope - inner(run.space, run.here.x, run.here.grad, step)
    # A fit's rounding is known, and its gradient has no other.
    digits, margin = (CLEAR, VISIBLE) if has_residual(run.objective) else (_DIGITS, MARGIN)
    excused = MARGIN * fit.best.misfit + digits * fit.least_step / fit.best.h * curvature
    if not abs(error) > max(excused, 0.5 * abs(slope)):
        return False
    # Rounding may look like a slope, but not over a longer step too.
    longer = 0.5 * (change_at(run, _LONGER, step) - change_at(run, -_LONGER, step)) / _LONGER
    if not abs(longer - slope) < 0.25 * abs(error):
        return False
    # A random step sees one dimension's part of the fall.
    least = _MISTAKE * min(travel, run.path.first_fun - run.here.fun) / run.space.dim
    # Far from a minimum, or under a stiff penalty, even rounding can be so steady.
    if abs(slope - error) > SAFETY * abs(slope) or run.objective.wrapper.is_hidden:
        least += COARSE * abs(run.here.fun)
    for k in range(len(step)):  # on a curved manifold, x may round where the step has no part
        least += CLEAR * EPS * abs(run.here.egrad[k] * run.here.x[k])
    t = max(max(least, margin * rounding(run)) / abs(slope), min(abs(slope) / curvature, 1.0))
    promised = t * (abs(slope) - 0.5 * t * curvature)
    fall = -change_at(run, -math.copysign(t, slope), step)
    return t * curvature <= abs(slope) and abs(fall - promised) < 0.5 * promised


@helper(lean=True)
def _multiply(run: Run, test: Displacement, product: Vector, spare: Vector) -> float:
    """The Hessian times the start. Returns its curvature, from which it also sets the travel."""
    hessian(run, test.start, product)
    curvature = inner(run.space, run.here.x, test.start, product)
    way_come(run, spare)
    test.stiffness = abs(curvature) / test.size / test.size
    test.travel = test.stiffness * size_in_units(run, spare) ** 2
    return curvature


@linked(lean=True)
def _compare(run: Run, test: Displacement, product: Vector, step: Vector) -> None:
    """Compare the derivatives along the start with the cost's values."""
    here, curvature = run.here, _multiply(run, test, product, step)
    rise = _RISE * (abs(here.fun) + SLIGHT * min(test.travel, abs(run.path.first_fun - here.fun)))
    longest = FIRST_STEP * reach(run) / norm(run.space, here.x, test.start)
    h = math.sqrt(rise / abs(curvature))
    rise, h = (rise, h) if 0.0 < h < CLEAR * longest else (0.0, longest)
    scale(h, test.start, step)
    fit = fit_parabola(run, step, VALLEY * rise)
    if rise > 0.0 and not (fit.is_found and fit.best.h == 1.0):
        h *= fit.best.h
        fit = fit_parabola(run, step, 0.0)
    h, seen, slope = h * fit.best.h, fit.best.curvature, fit.best.slope
    error = abs(slope - inner(run.space, here.x, here.grad, step))
    test.noise = PEAK * fit.noise
    set_noise(run, max(run.scaling.noise, test.noise))
    test.is_contradicted = contradicts_gradient(run, fit, step, test.travel)
    test.step, test.is_measured = h * test.size, fit.is_found
    is_exact = abs(h * h * curvature - seen) < FAINT * seen and not run.scaling.is_rescaled
    if fit.is_found and not (is_exact or has_hessian(run)):
        _set_steps(run, test)
        curvature = _multiply(run, test, product, step)
    is_alike = seen < VISIBLE * h * h * curvature < VISIBLE * VISIBLE * seen
    is_alike &= error <= MARGIN * fit.best.misfit + 0.5 * abs(slope)
    # The rounding of one huge entry can force a step that is far too long for the others.
    is_drowned = run.nit > 0 and test.noise > CLEAR * (
        abs(here.fun) + run.path.first_fun - here.fun
    )
    test.is_borne_out = fit.is_found and is_alike and not is_drowned


@helper(lean=True)
def _set_steps(run: Run, test: Displacement) -> None:
    part = SAFETY if has_slopes(run) else 1.0
    set_difference_length(run, part * test.step if test.is_measured else 0.0, True)


@linked(lean=True)
def displace(run: Run, test: Displacement, scales: Scales, left: Vector, spare: Vector) -> None:
    """Make the test. What CG has not undone is put in `left`, and `work` says why it stopped."""
    if not run.scaling.is_rescaled:  # steps of such a size would be too short here
        use_scales(run, scales.sizes[:0])
    _draw(run, scales, test.start)
    test.size, test.is_contradicted = size_in_units(run, test.start), False
    if test.size == 0.0:  # bounds hold every variable
        test.has_returned, test.is_borne_out, test.gain = True, True, 0.0
        return
    _compare(run, test, left, spare)
    set_difference_length(run, 0.0)
    if not test.is_contradicted:
        undo(run, test, left, spare)
    if not (test.is_contradicted or test.is_brief):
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
    test.softness, test.has_returned, test.spare_products = 0.0, False, _SPARE_PRODUCTS
    if test.is_brief:
        limit, work.reduction = _FEW_PRODUCTS, SAFETY * _AIM / math.sqrt(run.space.dim)
    _set_steps(run, test)
    minimize_model(run, work, left, np.inf, 0.0, limit)
    set_difference_length(run, 0.0)
    work.watcher = 0
    test.has_returned &= work.stop != Stop.NEGATIVE_CURVATURE.value
    combine(1.0, test.start, 1.0, work.step, spare)
    project(run.space, run.here.x, spare, left)
