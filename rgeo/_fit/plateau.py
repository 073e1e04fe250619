"""Variables that have ceased to matter while the residual remains.

The Jacobian cannot tell a plateau from a symmetry, since neither shows in it. So a variable whose
column has faded is put back to where it started. It is lost if that changes the residual by far
more than its column says, unless the cost rises all round it.
"""

import numpy as np

from rgeo._bundle.space import project
from rgeo._fit.influence import Influence, has_faded
from rgeo._fit.linear_solvers import Stepper
from rgeo._fit.model import Model, has_misfit, misfit
from rgeo._fit.ridges import is_made_up_for
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Indices
from rgeo._numerics.vectors import combine, copy, dot, fill, largest, length
from rgeo._objective.evaluation import evaluate_afresh, has_slopes
from rgeo._residuals.residual import is_differenced, sample_of
from rgeo._run.bounds import is_on_bound
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding
from rgeo._scaling.parabola_fit import fit_parabola
from rgeo._scaling.scales import FIRST_STEP
from rgeo._scaling.thresholds import CLEAR, COARSE, FAINT, SAFETY, SLIGHT, VALLEY
from rgeo._stopping.displacement import contradicts_gradient

_GROUPS = 8  # in which many variables are tested
_FACTORS = 1.0, 0.1, 10.0, 0.01, 100.0  # on a start, which may itself lie on the plateau


@helper(lean=True)
def _is_unmeasured(run: Run, k: int) -> bool:
    """A one-sided difference that crosses a plateau gives a slope of the wrong sign."""
    has_moved = run.here.x[k] != run.path.origin[k]
    return has_moved and is_on_bound(run, k) and is_differenced(run.objective)


@linked(lean=True)
def list_suspects(run: Run, model: Model, influence: Influence, may_fade: bool) -> int:
    """Returns their number. A model that is trusted has seen all but those that a bound holds."""
    x, count, are_free = run.here.x, 0, influence.are_free
    for k in range(len(x)):
        effect = model.norms[k] * max(abs(x[k]), abs(x[k] - run.path.origin[k]))
        is_faint = effect < COARSE * misfit(run) and (x[k] != 0.0 or model.norms[k] == 0.0)
        is_faint |= _is_unmeasured(run, k)
        is_unseen = are_free[k] > 0.0 and (is_on_bound(run, k) or not run.stopping.is_trusted)
        influence.suspects[count] = k
        count += is_unseen and (is_faint or (has_faded(run, model, influence, k) and not may_fade))
    return count if has_misfit(run) else 0


@linked(lean=True)
def are_forgotten(run: Run, model: Model, influence: Influence, count: int) -> bool:
    """Whether so many suspects still matter, and only the Jacobian says otherwise."""
    sizes, signs, step = influence.back, run.nudge, model.tangent
    fill(sizes, 0.0)
    draw_signs(run, signs)
    for k in influence.suspects[:count]:
        sizes[k] = FIRST_STEP * signs[k] * (abs(run.here.x[k]) or 1.0) * (not is_on_bound(run, k))
    project(run.space, run.here.x, sizes, step)
    if not (has_slopes(run) and largest(step) > 0.0):
        return False
    return contradicts_gradient(run, fit_parabola(run, step, 0.0), step, np.inf)


@linked(lean=True)
def _rise(run: Run, group: Indices, factor: float, part: float) -> float:
    """In the cost, with the probe a part of the way to this factor times a group's start."""
    x, probe = run.here.x, run.probe
    copy(x, probe.x)
    for k in group:
        start = run.path.origin[k]
        aim = factor * start if start != 0.0 or factor == 1.0 else factor
        probe.x[k] = aim if part == 1.0 else x[k] + part * (aim - x[k])
    evaluate_afresh(run, probe)
    return probe.fun - run.here.fun


@helper(lean=True)
def _is_in_bowl(run: Run, group: Indices, factor: float) -> bool:
    """A column also vanishes at an isolated point, as that of p in 1 + p^2 does."""
    is_held = True
    for k in group:
        is_held &= is_on_bound(run, k)
    if is_held:
        return _rise(run, group, factor, SLIGHT**2) > rounding(run)
    ahead, behind = _rise(run, group, factor, SLIGHT), _rise(run, group, factor, -SLIGHT)
    return ahead > max(SAFETY * behind, rounding(run)) and behind > SAFETY * ahead


@linked(lean=True)
def _is_lost(run: Run, model: Model, influence: Influence, group: Indices) -> bool:
    """`model.side` must hold the plain residual."""
    residual, change = model.side, model.image
    for factor in _FACTORS:
        if not abs(_rise(run, group, factor, 1.0)) > rounding(run):
            continue
        combine(1.0, sample_of(run.probe).residual, -1.0, residual, change)
        promised, are_unmeasured = 0.0, True
        for k in group:
            are_unmeasured &= _is_unmeasured(run, k)
            promised += model.norms[k] * abs(run.probe.x[k] - run.here.x[k])
            model.tangent[k] = run.probe.x[k]
        # Rows that a variable has brought to zero, as in a penalty, leave it nothing to gain.
        remains = abs(dot(residual, change)) > VALLEY * length(residual) * length(change)
        is_explained = length(change) < CLEAR * promised and not are_unmeasured
        if not remains or is_explained or _is_in_bowl(run, group, factor):
            return False
        for k in group:
            influence.back[k] = model.tangent[k]
        return True
    return False


@linked(lean=True)
def _is_on_ridge(run: Run, stepper: Stepper, influence: Influence, suspects: Indices) -> bool:
    """Whether the others could make up for all the way that the most faded variable has come. So it
    is when they run off together, as a decay does towards a straight line."""
    model, best, least = stepper.model, -1, np.inf
    for place, k in enumerate(suspects):
        effect = model.norms[k] * abs(run.here.x[k] - run.path.origin[k])
        fade = model.norms[k] / influence.peak[k]
        if effect > FAINT * misfit(run) and has_faded(run, model, influence, k) and fade < least:
            best, least = place, fade
    return best >= 0 and is_made_up_for(run, stepper, suspects[best : best + 1])


@linked(lean=True)
def find_lost(run: Run, stepper: Stepper, influence: Influence, count: int, is_new: bool) -> bool:
    """Whether any of so many suspects is lost. If so, `back` is set. The model is left spoilt."""
    model, suspects, groups = stepper.model, influence.suspects[:count], min(count, _GROUPS)
    copy(run.here.x, influence.back)
    for k in suspects:
        if has_faded(run, model, influence, k):
            influence.back[k] = run.path.origin[k]
    _rise(run, suspects[:0], 1.0, 1.0)
    copy(sample_of(run.probe).residual, model.side)
    is_lost = False
    for j in range(groups):
        group = suspects[j * count // groups : (j + 1) * count // groups]
        is_lost |= not run.budget.expired and _is_lost(run, model, influence, group)
    # Two may each hide the other, as an amplitude and a time constant do when both are zero. If
    # runs come back there from where both matter, the amplitude is zero at its best.
    is_lost = is_lost or (is_new and count > 1 and _is_lost(run, model, influence, suspects))
    return is_lost or _is_on_ridge(run, stepper, influence, suspects)
