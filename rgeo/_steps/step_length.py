"""The line searches that the solvers share. They look along t -> retract(x, t d).

Each leaves its point, with cost and gradient, in the run's trial, and returns t, or 0 if it failed.
"""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._bundle.space import carry, inner, norm
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, swap
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import scale
from rgeo._objective.evaluation import differentiate, evaluate
from rgeo._run.course import advance, set_status
from rgeo._run.moves import is_straight, move
from rgeo._run.state import PRECONDITIONER, Iterate, Run, new_iterate, reach, vector
from rgeo._scaling.noise import measure_noise, rounding
from rgeo._scaling.parabola_fit import change_at
from rgeo._scaling.preconditioning import precondition

MAX_TRIALS = 60
SLOW_PATIENCE = 60.0  # first-order methods lower the gradient in fits and starts
LINE_SEARCHES = "wolfe, armijo"


class Line(metaclass=Struct):
    direction: Vector
    slope: float  # <grad, direction>, which must be negative
    length: float  # of the direction
    step: Vector  # t times the direction
    carried: Vector  # the direction at the trial point; Wolfe's search leaves it there
    kept: Iterate  # the best trial so far, in Wolfe's search
    decrease: float  # c1 of the Wolfe conditions
    flatness: float  # c2
    contraction: float
    armijo: bool
    knows_noise: bool
    is_strict: bool  # whether c2 holds on a curved path too
    is_curved: bool  # whether the last slope had to be taken along the curve


@linked(lean=True)
def check_conditions(armijo: bool, c1: float, c2: float) -> None:
    if not 0.0 < c1 < 1.0:
        fail("c1 must lie between 0 and 1, not {}", (c1,))
    if not (armijo or c1 < c2 < 1.0):
        fail("c2 must lie between c1 = {} and 1, not {}", (c1, c2))


@linked
def new_line(run: Run, armijo: bool, c1: float, c2: float) -> Line:
    check_conditions(armijo, c1, c2)
    line = new(run.arena, Line)
    line.direction, line.step, line.carried = vector(run), vector(run), vector(run)
    line.armijo, line.decrease, line.flatness, line.contraction = armijo, c1, c2, 0.5
    return line


@helper
def usual_line(run: Run) -> Line:
    """With Wolfe's conditions, as loose as suits a step of Newton's kind."""
    return new_line(run, False, 1e-4, 0.9)


@linked(lean=True)
def aim(run: Run, line: Line) -> bool:
    """Take note of a new direction. Returns whether it leads downhill by more than rounding."""
    here = run.here
    line.slope = inner(run.space, here.x, here.grad, line.direction)
    line.length = norm(run.space, here.x, line.direction)
    return -np.inf < line.slope < -1e-14 * here.grad_norm * line.length


@linked(lean=True)
def aim_downhill(run: Run, line: Line) -> bool:
    """Aim along -P grad. Returns whether that leads downhill."""
    precondition(run, run.here.grad, line.direction)
    scale(-1.0, line.direction, line.direction)
    if not aim(run, line):
        if has(run.objective.problem, PRECONDITIONER) and line.slope >= 0.0:
            fail("preconditioner must be positive definite, but <u, P u> = {:g}", (-line.slope,))
        if not abs(line.slope) < np.inf:
            set_status(run, Status.NOT_FINITE.value)
        return False
    return True


@helper(lean=True)
def give_up(run: Run) -> None:
    """End an iteration that found no way downhill, which stalls the run."""
    advance(run, 0.0, False)


@helper(lean=True)
def first_step(run: Run, line: Line) -> float:
    """A t to try when nothing is known yet. It does not depend on the cost's scale."""
    return run.scaling.first_length / line.length


@linked(lean=True)
def try_step(run: Run, line: Line, t: float) -> float:
    """The change in the cost at t."""
    scale(t, line.direction, line.step)
    move(run, line.step, run.trial)
    evaluate(run, run.trial)
    return run.trial.fun - run.here.fun


@helper(lean=True)
def is_too_short(run: Run, line: Line, t: float) -> bool:
    return not t * line.length > EPS * (run.path.extent + EPS)


@linked(lean=True)
def _is_low_enough(run: Run, line: Line, t: float, excess: float) -> bool:
    """Whether the cost is above where it should be by no more than rounding."""
    if t * line.length > 1e-3 * reach(run):
        line.knows_noise = False
    elif excess > rounding(run) and (not line.knows_noise or excess < 1e2 * rounding(run)):
        # Most misses are honest overshoots, so measure once in each neighbourhood.
        measure_noise(run, line.step, t * line.length)
        line.knows_noise = run.here.has_noise
    return excess <= rounding(run)


@linked(lean=True)
def backtrack(run: Run, line: Line, t: float, allowance: float, forgiving: bool) -> float:
    """Armijo's rule: shorten t until the cost has changed by at most allowance + c1 t slope.
    If `forgiving`, a miss by mere rounding passes."""
    for _ in range(4 * MAX_TRIALS):
        if is_too_short(run, line, t) or run.budget.expired:
            break
        change = try_step(run, line, t)
        excess = change - allowance - line.decrease * t * line.slope
        if excess <= 0.0 or (forgiving and _is_low_enough(run, line, t, excess)):
            differentiate(run, run.trial)
            if run.trial.grad_norm < np.inf:
                return t
        t *= line.contraction
    return 0.0


@linked(lean=True)
def _trial_slope(run: Run, line: Line, t: float, change: float) -> float:
    """The cost's slope along the retraction at t.

    The transported direction is the retraction's velocity only to first order. The slope that it
    gives stands if the trapezoid rule bears it out, closely enough to tell whether it is flat.
    Otherwise one more cost gives the true one.
    """
    trial, tolerance = run.trial, -0.05 * line.flatness * t * line.slope
    differentiate(run, trial)
    carry(run.space, run.here.x, line.step, trial.x, line.direction, line.carried)
    slope = inner(run.space, trial.x, trial.grad, line.carried)
    back = max(1e-4, rounding(run) / tolerance)
    margin = 0.5 * t * min(abs(abs(slope) + line.flatness * line.slope), -0.1 * line.slope)
    is_borne_out = not abs(change - 0.5 * t * (line.slope + slope)) > max(tolerance, margin)
    if abs(slope) > -line.flatness * line.slope:  # it will steer the search, so chance won't do
        is_borne_out &= t * line.length < run.space.typical_distance / 8.0
    line.is_curved = not (is_borne_out or not back < 1e-2 or is_straight(run, line.step, trial))
    if not line.is_curved:
        return slope
    true_slope = (change - change_at(run, (1.0 - back) * t, line.direction)) / (back * t)
    return true_slope if abs(true_slope) < np.inf else slope


@helper(lean=True)
def _interpolate(rise: float, first: float, second: float, noise: float) -> float:
    """Where in a unit interval, or beyond it, the cost seems least. It rises by `rise` over the
    interval, and has the slopes `first` and `second` at the ends; `rise` or `second` may be NaN."""
    if math.isnan(second):  # a parabola
        return -0.5 * first / (rise - first) if rise > first else np.nan
    if -first < 1e2 * noise:  # the costs are rounding, so go by the slopes alone
        return first / (first - second) if second > first else np.inf
    # A cubic, in terms of the first slope so that nothing overflows.
    rise, second = rise / first, second / first
    square, cube = 3.0 * rise - 2.0 - second, 1.0 + second - 2.0 * rise
    discriminant = square * square - 3.0 * cube
    root = math.sqrt(discriminant) - square if discriminant >= 0.0 else 0.0
    return 1.0 / root if root > 0.0 else np.inf


@linked(lean=True)
def wolfe(run: Run, line: Line, t: float) -> float:
    """Find a t that meets the strong Wolfe conditions, by bracketing and interpolation.

    The decrease is asked for only up to the cost's rounding. Below that the slopes decide alone,
    as in Hager and Zhang's approximate Wolfe conditions.
    """
    if address_of(line.kept) == 0:
        line.kept = new_iterate(run)
    low, low_change, low_slope = 0.0, 0.0, line.slope
    high, high_change, high_slope = np.inf, np.nan, np.nan
    passed, passed_change = 0.0, np.nan  # the first trial, if it was left without a slope
    for trial in range(MAX_TRIALS):
        if is_too_short(run, line, t - low) or run.budget.expired:
            break
        change, slope = try_step(run, line, t), np.nan
        if trial == 1 and passed > 0.0 and not change <= passed_change + rounding(run):
            if t > passed:
                high, high_change = t, change
            t, change = passed, passed_change
            scale(t, line.direction, line.step)
            swap(run.trial, line.kept)
        bound = min(line.decrease * t * line.slope, low_change)
        if _is_low_enough(run, line, t, change - bound):
            if trial == 0 and -t * line.slope > 1e2 * rounding(run):
                # A parabola through the costs tells that this t will not do, and saves a gradient.
                better = _interpolate(change, t * line.slope, np.nan, 0.0)
                if not abs(1.0 - 1.0 / better) <= line.flatness:
                    passed, passed_change = t, change
                    swap(run.trial, line.kept)
                    t *= min(better, 10.0) if better > 0.0 else 4.0
                    continue
            slope = _trial_slope(run, line, t, change)
            # On a curved path, directions are not conjugate however exact the search is.
            is_lenient = line.is_curved and not line.is_strict
            if abs(slope) <= -max(line.flatness, 0.45 if is_lenient else 0.0) * line.slope:
                return t
        if slope < 0.0:
            span = t - low
            further = _interpolate(
                change - low_change, span * low_slope, span * slope, rounding(run)
            )
            low, low_change, low_slope = t, change, slope
            swap(run.trial, line.kept)
            if high == np.inf:
                t += span * (min(max(further - 1.0, 0.05), 1e2) if further > 1.0 else 4.0)
                continue
        else:
            high, high_change, high_slope = t, change, slope
        span = high - low
        if span < 1e-12 * low:
            break
        part = _interpolate(
            high_change - low_change, span * low_slope, span * high_slope, rounding(run)
        )
        # Interpolation may be trusted at first; later the bracket must be made to shrink.
        margin = 0.01 if trial < 3 else 0.2
        t = low + span * (min(max(part, margin), 1.0 - margin) if 0.0 < part < 1.0 else 0.3)
    if not low_change < -rounding(run):
        return 0.0
    swap(run.trial, line.kept)
    scale(low, line.direction, line.step)
    carry(run.space, run.here.x, line.step, run.trial.x, line.direction, line.carried)
    return low


@helper(lean=True)
def search(run: Run, line: Line, t: float) -> float:
    """The search that the line was made for, from t."""
    return backtrack(run, line, t, 0.0, False) if line.armijo else wolfe(run, line, t)
