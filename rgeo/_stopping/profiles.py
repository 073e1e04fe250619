"""The cost's profile: its least value over the other variables, as one is moved along a valley.

That of a symmetry stays level, until the valley turns back or meets a pole and the profile rises at
once. That of a tail rises digit by digit, or falls.
"""

import math

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.space import inner, project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at, swap
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy, fill, largest, scale
from rgeo._objective.evaluation import differentiate, evaluate, has_slopes
from rgeo._run.bounds import mark_flat_variables
from rgeo._run.moves import shift
from rgeo._run.state import Iterate, Run, new_iterate, vector
from rgeo._run.variables import count_variables, to_variables
from rgeo._scaling.noise import rounding, set_noise
from rgeo._scaling.parabola_fit import change_at
from rgeo._scaling.preconditioning import precondition, prefer_scales, use_scales
from rgeo._scaling.thresholds import CLEAR, COARSE, FAINT, MARGIN, SAFETY, SLIGHT, VALLEY
from rgeo._stopping.basis_look import open_basis
from rgeo._stopping.conjugate_basis import measure_conjugate_basis
from rgeo._stopping.findings import ESCAPED, STATIONARY, UNRESOLVED, Verification, work_done
from rgeo._stopping.resolution import has_blown_up
from rgeo._stopping.tails import DIGITS, POWER_5, way_to_start

_MOST_STEPS, _IDLE_STEPS, _MOST_TRIALS = 100, 3, 8  # of descent, for one point of the profile
_MOST_POINTS = 60  # in which strides grow to any length, and then climb four digits
_SPARE_WORK = 2000  # evaluations that profiles may take, beyond as many as the run has
_LONGER, _SHORTER = 4.0, 0.3  # changes of a stride
_MOST_OF_REST = 0.75  # of the way in one stride, since its end may be many digits nearer to zero
_STEEPEST = 30.0  # growth of the rise over one stride, which can still be interpolated
_SLACK = 0.3  # in the power of the way by which a parabola rises
_POLE = 0.5  # a ratio of gaps: 1 for an exponential, and 0.01 for 1/x
_WIDENING = 1.7  # of a bowl over four digits: 1e4^(1/p) for a power, and less between two tails
_REGAINED = 0.75  # of a rise, by Newton's step: all of a parabola's, and half of an exponential's
# How a profile goes on: down; up ever faster, or digit by digit; up as a power; or not up at all
_FALLS, _TO_POLE, _TAIL, _STEEP, _LEVEL = range(5)


class Profile(metaclass=Struct):
    home: Iterate  # the run's own point, while `here` walks
    base: Vector  # the last point of the profile
    velocity: Vector  # along the valley there, for the variable's whole way
    direction: Vector  # of conjugate gradients
    scaled: Vector  # their last gradient, preconditioned
    crossings: Vector  # where the profile last passed each of three rises
    sizes: Vector  # the variables' scales
    level: float  # the least change that counts
    most_work: int
    is_level: bool  # whether the walk has come far beside the variable's own scale


@linked
def _new_profile(run: Run) -> Profile:
    profile = new(run.arena, Profile)
    profile.home, profile.base, profile.velocity = new_iterate(run), vector(run), vector(run)
    profile.direction, profile.scaled = vector(run), vector(run)
    profile.crossings = numbers(run.arena, 3)
    profile.sizes = numbers(run.arena, count_variables(run))
    return profile


@linked(lean=True)
def _descend(run: Run, profile: Profile, slope: float, fall: float) -> float:
    """Move to the foot of a parabola along the direction, first tried where the cost would fall so
    far. Returns the fall. The solvers' searches measure lengths, which here may be 1e30 apart."""
    t = -2.0 * fall / slope
    for _ in range(_MOST_TRIALS):
        curvature = change_at(run, t, profile.direction) - t * slope
        part = -0.5 * t * slope / curvature if curvature > 0.0 else _LONGER
        t *= min(max(part, FAINT), 1.0 / FAINT) if abs(curvature) < np.inf else SAFETY
        if part > FAINT and curvature < np.inf:
            fall = -change_at(run, t, profile.direction)
            if fall > 0.0:
                swap(run.here, run.probe)
                return fall
            t *= _SHORTER
    return 0.0


@linked(lean=True)
def _rise_after(run: Run, profile: Profile, stride: float) -> float:
    """The profile's change from home, a stride from the base, or NaN. That point is left in `here`.
    The other variables follow by Polak and Ribiere's conjugate gradients."""
    here, direction, scaled, idle, last = run.here, profile.direction, profile.scaled, 0, np.inf
    scale(stride, profile.velocity, direction)
    shift(run, profile.base, direction, here)
    if not largest(here.x) < np.inf:
        return np.nan
    evaluate(run, here)
    fall = rise = here.fun - profile.home.fun
    fill(scaled, 0.0)
    for _ in range(_MOST_STEPS):
        if not rise > SAFETY * profile.level or idle == _IDLE_STEPS or run.budget.expired:
            break
        differentiate(run, here)
        overlap = inner(run.space, here.x, here.grad, scaled)
        precondition(run, here.grad, scaled)
        squares = inner(run.space, here.x, here.grad, scaled)
        combine(max(squares - overlap, 0.0) / last, direction, -1.0, scaled, run.nudge)
        project(run.space, here.x, run.nudge, direction)
        slope = inner(run.space, here.x, here.grad, direction)
        fall = _descend(run, profile, slope, min(fall or rise, rise)) if slope < 0.0 else 0.0
        rise, last = rise - fall, squares if fall > 0.0 else np.inf
        idle = idle + 1 if fall < FAINT * rise else 0
    return here.fun - profile.home.fun


@linked(lean=True)
def _is_on_floor(run: Run, state: Verification, rise: float) -> bool:
    """Whether the rise is the valley's own. Conjugate gradients that fall behind give one too."""
    gain = measure_conjugate_basis(run, open_basis(run, state), state.displacement.start)
    return gain < _REGAINED * rise


@linked(lean=True)
def _walk(run: Run, state: Verification, profile: Profile, first: float, end: float) -> int:
    """Over all but the `end` of the way. The gaps between three rises tell the profile's shape, as
    in `tails`. A parabola counts as level, since it says nothing against the minimum."""
    t, stride, last, crossings = 0.0, first, SAFETY * profile.level, profile.crossings
    most = MARGIN if has_slopes(run) else SAFETY / VALLEY  # differences follow a valley poorly
    copy(profile.home.x, profile.base)
    for _ in range(_MOST_POINTS):
        stride = min(stride, _MOST_OF_REST * (1.0 - t))
        if 1.0 - t < end or run.budget.expired or work_done(run) > profile.most_work:
            break
        if stride < FAINT * min(max(t, first), 1.0 - t):
            return _STEEP
        rise = _rise_after(run, profile, stride)
        if rise < -profile.level:
            return _FALLS
        if t == 0.0 and most < rise / profile.level < MARGIN / VALLEY:
            return _LEVEL  # the others do not make up for the variable
        power = math.log(rise / last) / math.log1p(stride / t)
        if t < MARGIN * first and profile.level < last and abs(power - 2.0) < _SLACK:
            return _LEVEL
        if not rise <= _STEEPEST * last:
            stride *= _SHORTER if t > 0.0 else SLIGHT
            first = first if t > 0.0 else stride
            continue
        rise = max(rise, SAFETY * profile.level)
        for k in range(len(crossings)):
            part = math.log(DIGITS**k * profile.level / last) / math.log(rise / last)
            crossings[k] = t + part * stride if 0.0 <= part <= 1.0 else crossings[k]
        if rise > DIGITS**2 * profile.level:
            ratio = (crossings[2] - crossings[1]) / (crossings[1] - crossings[0])
            if not (ratio <= POWER_5 and _is_on_floor(run, state, rise)):
                return _STEEP
            return _TAIL if ratio > _POLE else _TO_POLE
        combine(1.0 / stride, run.here.x, -1.0 / stride, profile.base, run.nudge)
        project(run.space, run.here.x, run.nudge, profile.velocity)
        copy(run.here.x, profile.base)
        t += stride
        profile.is_level |= t > CLEAR * first
        growth = math.log(MARGIN) / math.log(max(rise / last, 1.0))
        stride, last = stride * min(growth, _LONGER), rise
    return _LEVEL


@linked(lean=True)
def _is_lower_beyond(run: Run, profile: Profile) -> bool:
    """A valley that runs off to infinity, as a decay does to a line, returns from beyond it."""
    way_to_start(run, profile.home.x, profile.velocity)
    copy(profile.home.x, profile.base)
    return _rise_after(run, profile, 2.0 - profile.crossings[1]) < -profile.level


@helper(lean=True)
def _aim(run: Run, profile: Profile, k: int, way: float) -> None:
    copy(profile.home.x, run.here.x)
    fill(profile.direction, 0.0)
    profile.direction[k] = way
    project(run.space, run.here.x, profile.direction, profile.velocity)


@linked(lean=True)
def _follow_variable(
    run: Run, state: Verification, profile: Profile, k: int, curvature: float
) -> int:
    """Towards its start. Its axis has this curvature."""
    home, start, scales = profile.home.x, run.path.origin[k], state.scales
    # Alone, the first stride would raise the cost by six digits more than the least that counts.
    first = math.sqrt(profile.level / VALLEY / curvature) / abs(start - home[k])
    if first > CLEAR:  # it needs no others to make up for it, which is a case for `tails`
        return STATIONARY
    first = min(first, FAINT)
    end = min(max(SAFETY * abs(start / (start - home[k])), COARSE), SAFETY)
    _aim(run, profile, k, start - home[k])
    to_variables(run, profile.velocity, profile.sizes)
    for i in range(len(profile.sizes)):  # a scale of zero holds a variable
        profile.sizes[i] = scales.sizes[i] * (profile.sizes[i] == 0.0)
    shape = _walk(run, state, profile, first, end)
    if shape == _FALLS or (shape == _TO_POLE and _is_lower_beyond(run, profile)):
        return ESCAPED
    if shape in (_TO_POLE, _LEVEL):
        return STATIONARY if shape == _LEVEL else UNRESOLVED
    # A high power is told by its other side, which may also lead down, or be the tail.
    near, far = profile.crossings[0], profile.crossings[2]
    _aim(run, profile, k, home[k] - start)
    other = _walk(run, state, profile, first, 0.5)
    widening = (far + profile.crossings[2]) / (near + profile.crossings[0])
    is_bowl = max(shape, other) <= _TAIL and widening > _WIDENING
    is_tail = min(shape, other) <= _TAIL and not is_bowl
    return ESCAPED if other == _FALLS else UNRESOLVED if is_tail else STATIONARY


@linked
def follow_profiles(run: Run, state: Verification, grown: int, furthest: int) -> int:
    """Of two variables, either of which may be -1. The search's `scaled_step` holds their
    curvatures. If a profile leads down, the trial is left there."""
    noise, curvatures, outcome = run.scaling.noise, state.search.scaled_step, STATIONARY
    if state.profile == 0:
        state.profile = address_of(_new_profile(run))
    profile = at(Profile, state.profile)
    profile.level, profile.is_level = CLEAR * rounding(run), False
    profile.most_work = 2 * work_done(run) + _SPARE_WORK
    use_scales(run, profile.sizes)
    prefer_scales(run, True)
    swap(run.here, profile.home)
    for k in (grown, furthest):
        if k >= 0 and outcome == STATIONARY:
            outcome = _follow_variable(run, state, profile, k, curvatures[k])
    swap(run.here, run.trial)
    swap(run.here, profile.home)
    prefer_scales(run, False)
    use_scales(run, profile.sizes[:0])
    set_noise(run, noise)
    if outcome == STATIONARY and profile.is_level:
        mark_flat_variables(run, profile.velocity)
        return UNRESOLVED if has_blown_up(run, profile.velocity) else outcome
    return outcome
