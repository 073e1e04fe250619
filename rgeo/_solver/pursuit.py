"""How a survey moves along a direction that it has found."""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._bundle.space import norm
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import largest, scale
from rgeo._solver import stopping
from rgeo._solver.frame import GRAIN, Frame, blur_along, noise_of_blur, return_to_valley
from rgeo._solver.objective import differentiate, evaluate, move
from rgeo._solver.run import Iterate, Run, new_iterate, vector
from rgeo._solver.scales import Gauge, scaled_bend
from rgeo._solver.stopping import advance, rounding


class Pursuit(metaclass=Struct):
    gauge: Gauge
    frame: Frame
    is_by_frame: bool  # whether the direction came from the frame, or else from the gauge
    step: Vector
    scaled_step: Vector
    blur: float  # along the step
    kept: Iterate  # the best trial so far
    has_kept: bool  # most surveys never search, and need no room for it
    moves: int
    last_gain: float  # of the last step that was too small for the cost to show
    narrowness: float  # the least fall of any step, beside the bends along its variables alone


@linked
def new_pursuit(run: Run, gauge: Gauge) -> Pursuit:
    pursuit = new(run.arena, Pursuit)
    pursuit.gauge, pursuit.step, pursuit.scaled_step = gauge, vector(run), vector(run)
    return pursuit


@linked
def _claim_kept(run: Run, pursuit: Pursuit) -> None:
    pursuit.kept, pursuit.has_kept = new_iterate(run), True


@linked(lean=True)
def _fall_at(run: Run, pursuit: Pursuit, t: float) -> float:
    """The fall in the cost over t steps, or NaN. It leaves that point in the trial."""
    scale(t, pursuit.step, pursuit.scaled_step)
    move(run, pursuit.scaled_step, run.trial)
    if not largest(run.trial.x) < np.inf:
        return np.nan
    evaluate(run, run.trial)
    if pursuit.is_by_frame and pursuit.frame.has_valley and run.trial.fun < np.inf:
        return_to_valley(run, pursuit.frame, rounding(run))
    return run.here.fun - run.trial.fun - noise_of_blur(run, t * pursuit.blur)


@helper(lean=True)
def _blur(run: Run, pursuit: Pursuit) -> float:
    if pursuit.is_by_frame:
        return blur_along(run, pursuit.frame, pursuit.step)
    return GRAIN * math.sqrt(scaled_bend(run, pursuit.gauge, pursuit.step, np.inf))


@helper(lean=True)
def _longest(run: Run, pursuit: Pursuit) -> float:
    return min(run.longest_step, 1e150) / norm(run.space, run.here.x, pursuit.step)


@linked(lean=True)
def take_newton_step(run: Run, pursuit: Pursuit, gain: float, may_polish: bool) -> bool:
    t, pursuit.blur = min(1.0, _longest(run, pursuit)), _blur(run, pursuit)
    if gain > 4.0 * rounding(run):
        return _search(run, pursuit, t, 2.0 * gain, True)
    # The cost cannot judge so small a step. Such steps go on while each is far less than the last.
    if not (may_polish and run.nit > 0 and 0.0 < gain < 0.1 * pursuit.last_gain):
        return False
    pursuit.last_gain = gain
    return _fall_at(run, pursuit, t) >= -rounding(run) and _accept(run, pursuit, t)


@linked(lean=True)
def follow(run: Run, pursuit: Pursuit, slope: float, bend: float) -> bool:
    """Search downhill along a direction that has no parabola to say how far."""
    scale(-1.0 if slope > 0.0 else 1.0, pursuit.step, pursuit.step)
    t, pursuit.blur = min(1.0, _longest(run, pursuit)), _blur(run, pursuit)
    if _search(run, pursuit, t, abs(slope), False):
        return True
    scale(-1.0, pursuit.step, pursuit.step)  # the slope may have been noise
    return abs(slope) <= rounding(run) and _search(run, pursuit, t, abs(slope), False)


@linked(lean=True)
def _search(run: Run, pursuit: Pursuit, t: float, slope: float, is_newton: bool) -> bool:
    """Move by the best multiple of the step that is found, if it lowers the cost visibly."""
    noise, longest = rounding(run), _longest(run, pursuit)
    fall = _fall_at(run, pursuit, t)
    if fall >= (1e-2 * t * slope if is_newton else -noise):
        for _ in range(0 if is_newton and fall < 0.55 * slope else 30):
            if not pursuit.has_kept:
                _claim_kept(run, pursuit)
            further = min((2.0 if is_newton else 4.0) * t, longest)
            swap(run.trial, pursuit.kept)
            next_fall = _fall_at(run, pursuit, further)
            if not (next_fall >= fall - (noise if fall <= noise else 0.0) and further > t):
                # The top of the parabola through the last two falls and the start
                bend = (fall / t - next_fall / further) / (further - t)
                further = 0.5 * (fall / t / bend + t)
                if not (fall > noise and _fall_at(run, pursuit, further) > fall):
                    swap(run.trial, pursuit.kept)
                else:
                    t = further
                break
            t, fall = further, next_fall
    else:
        for _ in range(60):
            t *= 0.3
            if t * slope <= 0.1 * noise or run.expired:
                return False
            fall = _fall_at(run, pursuit, t)
            if fall >= 1e-2 * t * slope:
                break
    if fall > noise:
        pursuit.last_gain = np.inf
    if fall > 4.0 * noise:
        pursuit.narrowness = min(pursuit.narrowness, fall * (GRAIN / (t * pursuit.blur)) ** 2)
    return fall > noise and _accept(run, pursuit, t)


@linked(lean=True)
def _accept(run: Run, pursuit: Pursuit, t: float) -> bool:
    """End an iteration at the trial point, unless the run's limits forbid that."""
    if stopping.is_out_of_bounds(run):
        return True
    differentiate(run, run.trial)
    if not run.trial.grad_norm < np.inf:
        return False
    advance(run, t * norm(run.space, run.here.x, pursuit.step), True)
    pursuit.moves += 1
    stopping.announce(run)
    if run.here.grad_norm <= run.gtol:
        run.status = Status.CONVERGED.value
    return True
