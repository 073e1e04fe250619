"""A run on automatic derivatives, which are never taken on their own word.

The run's problem is the user's function alone, until `derive` puts the derived one in its place.
Its value is compared with the user's, and its slope with a difference, at the start and at the
answer. Differences serve for a point at which the chain rule fails, and for a run that does.
"""

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.evaluator import (
    MOST_DIFFERENCES,
    Evaluator,
    require_python,
    standby_of,
    values_at,
)
from rgeo._bundle.space import Space, project, retract
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import in_python, python_object
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, assign, at
from rgeo._numerics.annotations import EPS, Pair, Vector
from rgeo._numerics.vectors import combine, dot, fill, largest, length, scale
from rgeo._solver.differences import difference_gradient
from rgeo._solver.random_tangents import fill_uniform
from rgeo._solver.residual import (
    difference_residual,
    evaluate_residual,
    has_residual,
    pull_back,
    sample_of,
    take_jacobian,
)
from rgeo._solver.run import COST, COST_AND_EGRAD, EGRAD, JVP, Iterate, Run, reach, start_clock

_STEP = 1e-6  # of a difference, beside each entry of x
_SLOPE_ERROR = 1e-4  # relative: far more than such a difference leaves, and less than any mistake
_ASIDE = 1e-5, 1e-4, 1e-3, 1e-2  # steps, of which the shortest that parts equal eigenvalues serves


def _prepare(owner: int, x: int, anew: int) -> int:
    return python_object(owner).prepare(x, bool(anew))


def _confirm(owner: int, bundle: int, x: int, values: int, count: int) -> int:
    return int(python_object(owner).confirm(bundle, x, values, count))


_prepare_in_python, _confirm_in_python = in_python(_prepare), in_python(_confirm)


@linked(lean=True)
def value_agrees(run: Run, x: Vector) -> bool:
    """Whether the derived function is the user's at x."""
    problem, standby, values = run.problem, standby_of(run.problem), x[:0]
    if at(Evaluator, problem.evaluator).has_failed:
        return False
    if standby.is_trusted:
        return True
    if standby.tapes:
        values = values_at(problem, address_of(x))
    words = address_of(problem), address_of(x), address_of(values), len(values)
    return _confirm_in_python(standby.owner, words[0], words[1], words[2], words[3]) != 0


@helper(lean=True)
def revert(run: Run) -> None:
    """Go back to the user's function alone."""
    require_python(run.plain)
    run.problem, run.space, run.is_derived = run.plain, at(Space, run.plain.space), False


@linked(lean=True)
def _derive(run: Run, x: Vector) -> None:
    standby, plain = standby_of(run.problem), run.problem
    for attempt in range(2):  # the first may use an earlier trace
        address = standby.derived
        if not standby.is_trusted:
            address = _prepare_in_python(standby.owner, address_of(x), attempt)
        if address == 0:
            return
        problem, evaluator = new(run.arena, Bundle), new(run.arena, Evaluator)
        assign(problem, at(Bundle, address))
        evaluator.arena, evaluator.x = run.arena, numbers(run.arena, len(x))
        problem.evaluator, problem.owner = address_of(evaluator), plain.owner
        if standby.is_batch:
            problem.args, problem.item, problem.derivation = (
                plain.args,
                plain.item,
                plain.derivation,
            )
        run.plain, run.problem, run.space = plain, problem, at(Space, problem.space)
        run.is_derived = run.checks_slope = True
        if value_agrees(run, x):
            return
        revert(run)


@helper(lean=True)
def derive(run: Run, x: Vector) -> None:
    """Call before the first evaluation, which is to be at x."""
    if run.problem.derivation and not run.is_repeated:
        _derive(run, x)
        start_clock(run)  # tracing is no more counted than compiling


@linked(lean=True)
def _level(run: Run, point: Iterate, weights: Vector) -> float:
    """The cost alone, or with weights that sum of the residual."""
    if has(run.problem, COST):
        return invoke(run.problem, COST, point.x, None, None, None, None)
    if has(run.problem, COST_AND_EGRAD):
        return invoke(run.problem, COST_AND_EGRAD, point.x, None, None, run.arena, run.ambient)
    evaluate_residual(run, point)
    return dot(weights, sample_of(point).residual) if len(weights) else point.fun


@linked(lean=True)
def _draw_step(run: Run, x: Vector, size: float, out: Vector) -> None:
    """A fixed random tangent of this size beside each entry, which keeps clear of the bounds."""
    fill_uniform(0, run.ambient)
    for k in range(len(x)):
        step = size * run.ambient[k] * (abs(x[k]) or min(reach(run), 1.0))
        is_near = len(run.low) > 0 and min(x[k] - run.low[k], run.high[k] - x[k]) <= abs(step)
        run.ambient[k] = 0.0 if is_near else step
    project(run.space, x, run.ambient, out)


@linked(lean=True)
def _rise_and_bend(run: Run, x: Vector, middle: float, weights: Vector) -> Pair:
    """Over the run's nudge, to either side. The probe is left a nudge behind."""
    rise = bend = 0.0
    for sign in (0.5, -0.5):
        retract(run.space, x, run.nudge, run.probe.x)
        change = _level(run, run.probe, weights) - middle
        rise, bend = rise + sign * change, bend + change
        scale(-1.0, run.nudge, run.nudge)
    return rise, abs(bend)


@linked(lean=True)
def _matches(run: Run, x: Vector, egrad: Vector, middle: float, weights: Vector) -> bool:
    """Noise and kinks may make any one difference disagree, but not two in the same way."""
    counted, error = run.nfev, np.nan
    run.nfev = 2  # no evaluation here is the first
    rounding = 1e2 * EPS * (abs(middle) + length(egrad) * length(x))
    for size in (_STEP, 0.1 * _STEP):
        _draw_step(run, x, size, run.nudge)
        promised = dot(egrad, run.nudge)
        rise, bend = _rise_and_bend(run, x, middle, weights)
        before, error = error, (rise - promised) / size
        if not abs(rise - promised) > _SLOPE_ERROR * abs(promised) + bend + rounding:
            error = np.nan
            break
    run.nfev = counted
    return not abs(error - before) < 0.1 * abs(error)


@helper(lean=True)
def slope_agrees(run: Run, point: Iterate) -> bool:
    """Whether a point's gradient is that of the cost."""
    middle = point.plain if run.penalty or run.l1 else point.fun
    return _matches(run, point.x, point.egrad, middle, point.x[:0])


@linked(lean=True)
def constraint_agrees(run: Run, own: Run, point: Iterate) -> bool:
    """The same for a random sum of a constraint's rows, whose run borrows room from this one."""
    own.ambient, own.nudge, own.probe = run.ambient, run.nudge, new(run.arena, Iterate)
    own.extent, own.largest_extent, own.probe.x = run.extent, run.largest_extent, run.probe.x
    evaluate_residual(own, point)
    values = sample_of(point).residual
    weights, egrad = numbers(run.arena, len(values)), run.probe.egrad
    fill_uniform(1, weights)
    take_jacobian(own, point)
    pull_back(own, point, weights, egrad)
    return largest(egrad) < np.inf and _matches(own, point.x, egrad, dot(weights, values), weights)


@linked(lean=True)
def _average_gradient(run: Run, point: Iterate) -> None:
    """The mean of those a short step to either side, for a point too large for differences."""
    role = EGRAD if has(run.problem, EGRAD) else COST_AND_EGRAD
    for size in _ASIDE:
        _draw_step(run, point.x, size, point.grad)
        fill(point.egrad, 0.0)
        for _ in range(2):
            retract(run.space, point.x, point.grad, run.terms)
            invoke(run.problem, role, run.terms, None, None, run.arena, run.ambient)
            combine(1.0, point.egrad, 0.5, run.ambient, point.egrad)
            scale(-1.0, point.grad, point.grad)
        run.ngev += 2
        if largest(point.egrad) < np.inf:
            return


@linked(lean=True)
def _difference_cost(run: Run, point: Iterate) -> None:
    derived, first_fun, kept = run.problem, run.first_fun, run.spacing
    run.here.has_terms = False  # their room is about to be used
    if run.space.size > MOST_DIFFERENCES:
        _average_gradient(run, point)
        return
    run.problem = derived if has(derived, COST) else run.plain
    run.spacing = run.kept_spacing
    difference_gradient(run, point)
    run.problem, run.first_fun = derived, first_fun
    run.spacing, run.kept_spacing = kept, run.spacing


@linked(lean=True)
def review_gradient(run: Run, point: Iterate) -> None:
    """Put differences in place of a derived gradient that is not finite, or wrong at the start."""
    is_first, run.checks_slope = run.checks_slope, False
    if largest(point.egrad) < np.inf and not (is_first and not slope_agrees(run, point)):
        return
    if not has_residual(run):  # a probe's cost is not known
        point.plain = _level(run, point, point.x[:0])
    if not abs(point.fun if has_residual(run) else point.plain) < np.inf:
        return
    if not has_residual(run):
        _difference_cost(run, point)
    elif has(run.problem, JVP):  # no matrix stands ready for differences, so the run is repeated
        fill(point.egrad, np.nan)
    else:
        difference_residual(run, point)
    point.has_egrad = point.is_differenced = run.has_rough_slopes = True
