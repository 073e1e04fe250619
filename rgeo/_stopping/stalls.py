"""Whether a run has stalled, and whether rounding or its gradient is to blame."""

import numpy as np

from rgeo._bundle.result import Status
from rgeo._bundle.space import inner, norm
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS, Vector
from rgeo._objective.evaluation import evaluate, has_cost, has_slopes
from rgeo._objective.second_derivatives import gradient_change, short_length
from rgeo._run.moves import move_probe
from rgeo._run.state import Run, reach
from rgeo._scaling.noise import rounding
from rgeo._scaling.thresholds import COARSE, FAINT, SAFETY
from rgeo._stopping.model_verdict import ARRIVED, ELSEWHERE, NO_GAIN

_TEST_STEP = 1e-5  # beside x: long enough for the cost to show a slope, and too short to curve
_WRONG = 0.25  # the part of a slope that its error must reach
# The gradient must shrink by this part over one patience, or in one step by half of it.
_SHRINKAGE = 1.5
_TINY_STEP = 1e-9  # beside x: no cost shows its gain, so it counts as several idle iterations
_TINY_WEIGHT = 3.0
_LONG_RUN = 200.0  # iterations over which the patience doubles, since a slow run has long plateaus


@helper(lean=True)
def can_verify(run: Run) -> bool:
    return run.stopping.longest_step > 0.0 and run.space.dim > 0


@helper(lean=True)
def has_stalled(run: Run) -> bool:
    """Call once after each iteration."""
    here, path, stopping = run.here, run.path, run.stopping
    if here.fun < stopping.best_fun - rounding(run):
        stopping.best_fun, stopping.best_grad_norm, stopping.idle = here.fun, here.grad_norm, 0.0
        return False
    if not path.step > EPS * (path.extent + EPS):
        return True
    share = _SHRINKAGE / max(stopping.patience, 2.0 * _SHRINKAGE)
    if here.grad_norm < (1.0 - share) * stopping.best_grad_norm:
        stopping.best_grad_norm, stopping.idle = here.grad_norm, 0.0
    elif path.accepted:
        # A long step may be crossing ground where the cost is too coarse to show progress.
        is_long = path.step > FAINT * reach(run)
        is_tiny = path.step < _TINY_STEP * reach(run) and stopping.gtol < 0.0 and can_verify(run)
        stopping.idle += SAFETY if is_long else _TINY_WEIGHT if is_tiny else 1.0
    return stopping.idle >= stopping.patience * (1.0 + run.nit / _LONG_RUN)


@linked(lean=True)
def resolution(run: Run) -> float:
    """The gradient norm below which a stationary point is within rounding's reach."""
    here, change = run.here, run.nudge
    gradient_change(run, -short_length(run) / here.grad_norm, here.grad, change)
    # Only a part, because across a kink the gradient changes by twice its own size.
    size = SAFETY * norm(run.space, here.x, change)
    return size if size < np.inf else 0.0


@linked(lean=True)
def slope_is_wrong(run: Run, factor: float, direction: Vector) -> bool:
    """Whether the cost, a short step to either side, contradicts the gradient."""
    here = run.here
    move_probe(run, factor, direction)
    evaluate(run, run.probe)
    ahead = run.probe.fun
    move_probe(run, -factor, direction)
    evaluate(run, run.probe)
    promised = 2.0 * inner(run.space, here.x, here.grad, run.nudge)
    error = abs(run.probe.fun - ahead - promised)
    # At a kink the cost rises on both sides, and the gradient is not at fault.
    curvature = abs(ahead - 2.0 * here.fun + run.probe.fun)
    is_coarse = ahead == here.fun == run.probe.fun and abs(promised) < COARSE * abs(here.fun)
    return not is_coarse and error > _WRONG * abs(promised) + 2.0 * curvature + rounding(run)


@linked(lean=True)
def explain_stall(run: Run) -> int:
    here = run.here
    may_be_wrong = has_cost(run) and has_slopes(run) and here.grad_norm > 0.0
    may_be_wrong = may_be_wrong and here.grad_norm > resolution(run)
    if may_be_wrong and slope_is_wrong(run, _TEST_STEP * reach(run) / here.grad_norm, here.grad):
        return Status.BAD_GRADIENT.value
    return Status.STALLED.value


@linked(lean=True)
def judge_stall(run: Run) -> int:
    verdict = run.stopping.verdict
    is_stationary = verdict in (ARRIVED, NO_GAIN)
    if is_stationary or (verdict != ELSEWHERE and run.here.grad_norm <= resolution(run)):
        return Status.ROUNDING.value if run.stopping.gtol < 0.0 else Status.STALLED.value
    return Status.STALLED.value if can_verify(run) else explain_stall(run)
