"""A run on automatic derivatives, which are never taken on their own word.

An objective's problem is the user's function alone, until `derive` puts the derived one there.
Its value is compared with the user's, and its slope with a difference, at the start and at the
answer. Differences serve for a point at which the chain rule fails, and for a run that does.
"""

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.space import Space, project, retract
from rgeo._derivation.evaluator import (
    MOST_DIFFERENCES,
    Evaluator,
    require_python,
    standby_of,
    values_at,
)
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import in_python, python_object
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, assign, at
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, dot, fill, largest, length, scale
from rgeo._objective.differences import difference_gradient
from rgeo._residuals.residual import (
    difference_residual,
    evaluate_residual,
    has_residual,
    pull_back,
    sample_of,
    take_jacobian,
)
from rgeo._run.budget import start_clock
from rgeo._run.course import note_first_cost
from rgeo._run.random_tangents import fill_uniform
from rgeo._run.state import (
    COST,
    COST_AND_EGRAD,
    EGRAD,
    JVP,
    Bounds,
    Iterate,
    Objective,
    Run,
    count_calls,
    reach,
)

_STEP = 1e-6  # of a difference, beside each entry of x
_SLOPE_ERROR = 1e-4  # relative: far more than such a difference leaves, and less than any mistake
_ASIDE = 1e-5, 1e-4, 1e-3, 1e-2  # steps, of which the shortest that parts equal eigenvalues serves


def _prepare(owner: int, x: int, anew: int) -> int:
    return python_object(owner).prepare(x, bool(anew))


def _confirm(owner: int, bundle: int, x: int, values: int, count: int) -> int:
    return int(python_object(owner).confirm(bundle, x, values, count))


_prepare_in_python, _confirm_in_python = in_python(_prepare), in_python(_confirm)


@linked(lean=True)
def value_agrees(objective: Objective, x: Vector) -> bool:
    """Whether the derived function is the user's at x."""
    problem, standby, values = objective.problem, standby_of(objective.problem), x[:0]
    if at(Evaluator, problem.evaluator).has_failed:
        return False
    if standby.is_trusted:
        return True
    if standby.tapes:
        values = values_at(problem, address_of(x))
    words = address_of(problem), address_of(x), address_of(values), len(values)
    return _confirm_in_python(standby.owner, words[0], words[1], words[2], words[3]) != 0


@helper(lean=True)
def _use(objective: Objective, problem: Bundle, is_derived: bool) -> None:
    objective.problem, objective.space = problem, at(Space, problem.space)
    objective.is_derived = objective.checks_slope = is_derived


@helper(lean=True)
def revert(objective: Objective) -> None:
    """Go back to the user's function alone."""
    require_python(objective.plain)
    _use(objective, objective.plain, False)


@linked(lean=True)
def _derive(run: Run, objective: Objective, x: Vector) -> None:
    standby, plain = standby_of(objective.plain), objective.plain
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
            problem.args, problem.item = plain.args, plain.item
            problem.derivation = plain.derivation
        _use(objective, problem, True)
        if value_agrees(objective, x):
            return
        revert(objective)


@helper(lean=True)
def derive(run: Run, objective: Objective) -> None:
    """Call before the first evaluation, which is to be at the current point."""
    if objective.plain.derivation and not run.request.is_repeated:
        _derive(run, objective, run.here.x)
        start_clock(run.budget)  # tracing is no more counted than compiling


@helper(lean=True)
def trust_slopes(objective: Objective) -> None:
    """Spare the check of the first gradient."""
    objective.checks_slope = False


@linked(lean=True)
def _level(run: Run, objective: Objective, point: Iterate, weights: Vector) -> float:
    """The cost alone, or with weights that sum of the residual."""
    problem = objective.problem
    if has(problem, COST):
        return invoke(problem, COST, point.x, None, None, None, None)
    if has(problem, COST_AND_EGRAD):
        return invoke(problem, COST_AND_EGRAD, point.x, None, None, run.arena, run.ambient)
    evaluate_residual(run, objective, point)
    return dot(weights, sample_of(point).residual) if len(weights) else point.fun


@linked(lean=True)
def _draw_step(run: Run, bounds: Bounds, x: Vector, size: float, out: Vector) -> None:
    """A fixed random tangent of this size beside each entry, which keeps clear of the bounds."""
    fill_uniform(0, run.ambient)
    low, high = bounds.low, bounds.high
    for k in range(len(x)):
        step = size * run.ambient[k] * (abs(x[k]) or min(reach(run), 1.0))
        is_near = len(low) > 0 and min(x[k] - low[k], high[k] - x[k]) <= abs(step)
        run.ambient[k] = 0.0 if is_near else step
    project(run.space, x, run.ambient, out)


@linked(lean=True)
def _matches(
    run: Run, objective: Objective, point: Iterate, middle: float, weights: Vector, probe: Iterate
) -> bool:
    """Noise and kinks may make any one difference disagree, but not two in the same way. The probe
    is left a step behind the point."""
    x, egrad, counted, error = point.x, point.egrad, objective.counts.nfev, np.nan
    count_calls(objective, costs=2)  # no evaluation here is the first
    rounding = 1e2 * EPS * (abs(middle) + length(egrad) * length(x))
    for size in (_STEP, 0.1 * _STEP):
        _draw_step(run, objective.bounds, x, size, run.nudge)
        promised, rise, curvature = dot(egrad, run.nudge), 0.0, 0.0
        for sign in (0.5, -0.5):
            retract(run.space, x, run.nudge, probe.x)
            change = _level(run, objective, probe, weights) - middle
            rise, curvature = rise + sign * change, curvature + change
            scale(-1.0, run.nudge, run.nudge)
        before, error = error, (rise - promised) / size
        if not abs(rise - promised) > _SLOPE_ERROR * abs(promised) + abs(curvature) + rounding:
            error = np.nan
            break
    count_calls(objective, costs=counted - objective.counts.nfev)
    return not abs(error - before) < 0.1 * abs(error)


@helper(lean=True)
def slope_agrees(run: Run, point: Iterate) -> bool:
    """Whether a point's gradient is that of the cost."""
    return _matches(run, run.objective, point, point.plain, point.x[:0], run.probe)


@linked(lean=True)
def residual_agrees(run: Run, other: Objective) -> bool:
    """The same at the current point, for a random sum of the rows of another objective."""
    point, probe = new(run.arena, Iterate), new(run.arena, Iterate)
    point.x, point.egrad, probe.x = run.here.x, run.probe.egrad, run.probe.x
    evaluate_residual(run, other, point)
    values = sample_of(point).residual
    if len(values) == 0:
        return True
    weights = numbers(run.arena, len(values))
    fill_uniform(1, weights)
    take_jacobian(run, other, point)
    pull_back(run, other, point, weights, point.egrad)
    middle = dot(weights, values)
    return largest(point.egrad) < np.inf and _matches(run, other, point, middle, weights, probe)


@linked(lean=True)
def _average_gradient(run: Run, point: Iterate) -> None:
    """The mean of those a short step to either side, for a point too large for differences."""
    problem, aside = run.objective.problem, run.objective.terms
    role = EGRAD if has(problem, EGRAD) else COST_AND_EGRAD
    for size in _ASIDE:
        _draw_step(run, run.bounds, point.x, size, point.grad)
        fill(point.egrad, 0.0)
        for _ in range(2):
            retract(run.space, point.x, point.grad, aside)
            invoke(problem, role, aside, None, None, run.arena, run.ambient)
            combine(1.0, point.egrad, 0.5, run.ambient, point.egrad)
            scale(-1.0, point.grad, point.grad)
        count_calls(run.objective, gradients=2)
        if largest(point.egrad) < np.inf:
            return


@linked(lean=True)
def _difference_cost(run: Run, point: Iterate) -> None:
    objective, steps = run.objective, run.objective.differences
    derived, first_fun, kept = objective.problem, run.path.first_fun, steps.spacing
    run.here.has_terms = False  # their room is about to be used
    if run.space.size > MOST_DIFFERENCES:
        _average_gradient(run, point)
        return
    objective.problem = derived if has(derived, COST) else objective.plain
    steps.spacing = steps.kept_spacing
    difference_gradient(run, point)
    objective.problem, steps.spacing, steps.kept_spacing = derived, kept, steps.spacing
    note_first_cost(run, first_fun)


@linked(lean=True)
def review_gradient(run: Run, point: Iterate) -> None:
    """Put differences in place of a derived gradient that is not finite, or wrong at the start."""
    objective, is_fit = run.objective, has_residual(run.objective)
    is_first, objective.checks_slope = objective.checks_slope, False
    if largest(point.egrad) < np.inf and not (is_first and not slope_agrees(run, point)):
        return
    if not is_fit:  # a probe's cost is not known
        point.plain = _level(run, objective, point, point.x[:0])
    if not abs(point.fun if is_fit else point.plain) < np.inf:
        return
    if not is_fit:
        _difference_cost(run, point)
    elif has(objective.problem, JVP):  # no matrix stands ready, so the run is repeated
        fill(point.egrad, np.nan)
    else:
        difference_residual(run, point)
    point.has_egrad = point.is_differenced = objective.differences.have_stood_in = True
