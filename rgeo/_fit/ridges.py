"""Variables that have ceased to matter together, though each still has its column.

A step between two samples has a place and a steepness, and the data tell only one mixture of them.
The other is level, as a symmetry is, but it was not so at the start. A Jacobian also loses rank
where two terms merge, but there the cost curves along the direction that was lost.
"""

import math

import numpy as np

from rgeo._fit.influence import Influence, has_faded
from rgeo._fit.linear_solvers import Stepper, solve_closely, take_model
from rgeo._fit.model import Model, linearize, misfit, weigh
from rgeo._fit.soft_directions import SOFT, TURNS, draw_soft, soften
from rgeo._native.jit import linked
from rgeo._native.memory import swap
from rgeo._numerics.annotations import EPS, Indices, Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, length
from rgeo._objective.evaluation import differentiate, evaluate_afresh
from rgeo._residuals.residual import jacobian_times, sample_of
from rgeo._run.bounds import is_on_bound
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding
from rgeo._scaling.thresholds import CLEAR, COARSE, SLIGHT, VALLEY

_PARTS = 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0  # of the way, until the residual changes
_JUMP = 3e3  # from one part to the next: beyond a third power, as when a width changes its sign
_GENERIC = 0.03  # of the way. At a start with zeros a column may be mere noise, and seem sound
_SQUARE = 1e-5  # the cosine of what counts as a right angle, since a plateau's tails remain


@linked(lean=True)
def visit(run: Run, x: Vector) -> bool:
    """Unless the residual is not finite there. The point that is left becomes the trial."""
    copy(x, run.trial.x)
    evaluate_afresh(run, run.trial)
    differentiate(run, run.trial)
    if not run.trial.grad_norm < np.inf:
        return False
    swap(run.here, run.trial)
    return True


@linked(lean=True)
def is_made_up_for(run: Run, stepper: Stepper, chosen: Indices) -> bool:
    """Whether the others could undo what one variable has done in all the way that it has come."""
    model, k, step = stepper.model, chosen[0], run.nudge
    held, way = model.held, run.here.x[k] - run.path.origin[k]
    fill(step, 0.0)
    step[k] = way
    jacobian_times(run, step, model.side)
    weigh(model, model.side)
    model.held = chosen
    solve_closely(run, stepper, step)
    step[k], model.held = way, held
    jacobian_times(run, step, model.image)
    weigh(model, model.image)
    return length(model.image) < SLIGHT * misfit(run)


@linked(lean=True)
def _find_soft_way(run: Run, stepper: Stepper, influence: Influence, may_fade: bool) -> int:
    """The part of the way from the start that the Jacobian does not see, into `back`. Returns the
    variable with the largest share in it, or -1 if there is no such part."""
    v, are_free = influence.back, influence.are_free
    model, x, origin, top, best = stepper.model, run.here.x, run.path.origin, 0.0, -1
    for k in range(len(x)):
        v[k] = (x[k] - origin[k]) * are_free[k] * (not is_on_bound(run, k))
        top = max(top, VALLEY * model.norms[k] * abs(v[k]))
    model.least_image = SOFT
    take_model(run, stepper, False)
    for _ in range(TURNS):
        soften(run, stepper, v)
    model.least_image = 0.0
    for k in range(len(x)):
        v[k] *= are_free[k] * (not is_on_bound(run, k))
        is_excused = x[k] == origin[k] or (may_fade and has_faded(run, model, influence, k))
        if model.norms[k] * abs(v[k]) > top and not is_excused:
            top, best = model.norms[k] * abs(v[k]), k
    return best


@linked(lean=True)
def _curves_along(run: Run, model: Model, v: Vector, way: float) -> bool:
    """Whether the residual turns towards or away from itself. x has come `way` times v."""
    linearize(run, model)
    change, last = model.image, np.inf
    for part in _PARTS:
        combine(1.0, run.here.x, part * way, v, run.probe.x)
        evaluate_afresh(run, run.probe)
        combine(1.0, sample_of(run.probe).residual, -1.0, sample_of(run.here).residual, change)
        weigh(model, change)
        if length(change) > _JUMP * last:
            return False
        if not length(change) < SOFT * misfit(run):
            break
        last = max(length(change), CLEAR * EPS * model.terms)
    least = _SQUARE * length(model.side) * length(change) + CLEAR * rounding(run)
    return not abs(dot(model.side, change)) <= least


@linked(lean=True)
def _has_full_rank_near(run: Run, stepper: Stepper, back: Vector, part: float) -> bool:
    for k in range(len(back)):
        run.probe.x[k] = back[k] + part * (run.here.x[k] - back[k])
    if not visit(run, run.probe.x):
        return False
    model = stepper.model
    linearize(run, model)
    model.least_image = SOFT
    take_model(run, stepper, True)
    is_deficient = draw_soft(run, stepper, run.nudge, 0)
    model.least_image = 0.0
    has_returned = visit(run, run.trial.x)  # afresh, since differences have adapted their steps
    linearize(run, model)
    return not (is_deficient or run.budget.expired) or not has_returned


@linked
def has_lost_rank(run: Run, stepper: Stepper, influence: Influence, may_fade: bool) -> bool:
    """Whether a mixture of variables is level here, and none is near the point to which this sets
    `back`. With `may_fade`, one whose columns have all faded is a point at infinity, and passes.
    The model is left spoilt."""
    room, back = influence.suspects, influence.back
    model, x, origin = stepper.model, run.here.x, run.path.origin
    room[0] = best = _find_soft_way(run, stepper, influence, may_fade)
    if best < 0:
        return False
    way = x[best] - origin[best]
    # Terms that have grown only to cancel each other run off along a curve.
    growth = model.norms[best] * abs(way) / math.sqrt(2.0 * run.path.first_fun)
    if growth <= CLEAR and _curves_along(run, model, back, way / back[best]):
        return False
    least = COARSE * model.norms[best] * abs(back[best]) / max(growth, 1.0)
    for k in range(len(x)):
        back[k] = origin[k] if model.norms[k] * abs(back[k]) > least else x[k]
    part = _GENERIC / growth if growth > CLEAR else _GENERIC
    return is_made_up_for(run, stepper, room[:1]) and _has_full_rank_near(run, stepper, back, part)
