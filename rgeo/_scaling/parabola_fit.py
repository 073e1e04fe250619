"""The shape of the cost along one direction, from its values alone.

The fit seeks the shortest step over which the cost is clearly a parabola. That step is free of the
units and origin of x, and of the cost's scale and offset.
"""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.space import norm
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at, swap
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import dot, largest, scale
from rgeo._objective.evaluation import evaluate
from rgeo._run.moves import move_probe
from rgeo._run.state import Run, reach
from rgeo._scaling.thresholds import CLEAR, FAINT, SAFETY, SLIGHT, VISIBLE

_OUTER = 1.7  # the second step over the first; twice a rounded step would be rounded alike
_GOOD, _FAIR = 1e-3, 3e-2  # misfits of a parabola, beside its own curvature
_FEWEST_UNITS = 16.0  # in the last place of x, for the step to have a digit of its own
_SHORTEST, _LONGEST = 1e-24, 1e20  # beside the first step, and beside x: no unit is further off
# Curvatures over the noise: enough to stop lengthening, the aim in shortening, and too much
_ENOUGH, _AIM, _EXCESS = 1e5, 1e7, 1e9
# Changes of the step. It strides while nothing is seen, and creeps once something is.
_GROW, _GROW_FAST, _SHRINK, _SHRINK_FAST, _SHRINK_MOST = 5.0, 30.0, 0.3, 0.03, 1e-6
_MOST_SHRINKS = 8  # of a step that is far above a known noise
# Powers of the step in the cost: noise has 0, a kink 1, and a parabola 2
_LEAST_POWER, _KINK_POWER = 0.7, 1.5
_HIGHER_POWER = (
    2.5  # a misfit that grows faster is of higher terms, which a longer step makes worse
)
_PAST_FEATURE = 1.3  # an error at which a third of what is seen no longer fits


class Stencil(metaclass=Struct):
    """What five costs show, for a step h. All but h are changes in the cost."""

    h: float
    slope: float
    curvature: float  # the second difference
    outer_curvature: float
    misfit: float  # of the parabola: rounding and higher terms
    noise: float  # its even part, in which the higher terms are smallest
    is_straight: bool  # whether the retraction still follows the step


class Parabola(metaclass=Struct):
    best: Stencil
    last: Stencil
    least_step: float  # the multiple of the direction that x can only just take
    floor: float  # the noise that is known beforehand
    noise: float  # that was found
    roughness: float  # the most noise in any stencil that was too short
    quiet_step: float  # the longest over which nothing was seen
    is_power: bool  # whether the cost grows as some power of the step
    is_found: bool
    is_kink: bool
    is_edge: bool  # whether the cost's domain ended before any parabola was seen


@linked(lean=True)
def fit_parabola(run: Run, direction: Vector, noise: float) -> Parabola:
    """Scale a direction, which is the first step tried, to the step that was found. Give the cost's
    noise if that first step is known to pass over nothing, and else 0. The next fit overwrites the
    answer."""
    if run.scaling.parabola == 0:
        run.scaling.parabola = address_of(_new_parabola(run))
    fit = at(Parabola, run.scaling.parabola)
    fit.least_step = _least_step(run, direction)
    fit.floor = noise + EPS * abs(run.here.fun) + FAINT * run.scaling.floor
    fit.is_kink, fit.roughness, fit.last.misfit, best = False, 0.0, 0.0, fit.best
    fit.quiet_step, fit.is_power = 0.0, False
    _measure(run, fit, direction, max(1.0, _FEWEST_UNITS * fit.least_step), best)
    if noise == 0.0 or best.misfit == np.inf:
        _shorten(run, fit, direction)
    # Far above a known noise, a longer step could only find some other parabola.
    enough = _ENOUGH * fit.floor if noise > 0.0 else np.inf
    for _ in range(_MOST_SHRINKS):
        most = (SAFETY if _error(best) > 1.0 else CLEAR) * enough
        if abs(best.curvature) > most and _error(best) > _GOOD:
            _measure(run, fit, direction, _SHRINK * best.h, best)
    _lengthen(run, fit, direction, enough)
    fit.is_found = _error(best) < 1.0
    fit.is_edge = max(best.misfit, fit.last.misfit) == np.inf and _error(best) > 1.0
    fit.noise = _noise(fit)
    if _error(best) > 1.0 + _FAIR and 0.0 < fit.quiet_step < best.h and not fit.is_power:
        best.h, best.slope, best.curvature = fit.quiet_step, 0.0, 0.0  # a plateau, up to a jump
    scale(best.h, direction, direction)
    return fit


@linked
def _new_parabola(run: Run) -> Parabola:
    fit = new(run.arena, Parabola)
    fit.best, fit.last = new(run.arena, Stencil), new(run.arena, Stencil)
    return fit


@linked(lean=True)
def change_at(run: Run, t: float, direction: Vector) -> float:
    """The change in the cost over t directions, or NaN. It leaves that point in the probe."""
    move_probe(run, t, direction)
    if not largest(run.probe.x) < np.inf:
        return np.nan
    evaluate(run, run.probe)
    return run.probe.fun - run.here.fun


@helper(lean=True)
def _follows_step(run: Run) -> bool:
    x, y, step, stray = run.here.x, run.probe.x, run.nudge, 0.0
    for k in range(len(x)):
        stray += max(abs(y[k] - x[k] - step[k]) - VISIBLE * EPS * abs(x[k]), 0.0) ** 2
    return stray <= SLIGHT * dot(step, step) or norm(run.space, x, step) < SLIGHT


@linked(lean=True)
def _measure(run: Run, fit: Parabola, direction: Vector, h: float, out: Stencil) -> None:
    ahead, behind = change_at(run, h, direction), change_at(run, -h, direction)
    out.h, out.is_straight, out.misfit = h, _follows_step(run), np.inf
    out.slope, out.curvature, out.noise = 0.0, 0.0, 0.0
    if not abs(ahead - behind) < np.inf:
        return
    further, back = change_at(run, _OUTER * h, direction), change_at(run, -_OUTER * h, direction)
    if not abs(further - back) < np.inf:
        return
    out.curvature, out.outer_curvature = ahead + behind, further + back
    cubic = 0.5 * ((further - back) / _OUTER - (ahead - behind))
    out.slope = 0.5 * (ahead - behind) - cubic / (_OUTER**2 - 1.0)
    out.noise = abs(out.outer_curvature / _OUTER**2 - out.curvature)
    rounding = fit.floor + EPS * abs(ahead) + fit.least_step / h * abs(out.curvature)
    out.misfit = abs(cubic) + out.noise + rounding
    if abs(further) + abs(back) <= CLEAR * fit.floor:
        fit.quiet_step = max(fit.quiet_step, h)


@helper(lean=True)
def _error(stencil: Stencil) -> float:
    """Below 1 for a parabola. Otherwise the less, the better the slope is seen."""
    if stencil.misfit < _FAIR * abs(stencil.curvature):
        return stencil.misfit / abs(stencil.curvature)
    signal = abs(stencil.slope) + abs(stencil.curvature)
    return 1.0 + min(stencil.misfit / signal, 1.0) if signal > 0.0 else 2.0


@helper(lean=True)
def _least_step(run: Run, direction: Vector) -> float:
    x, top, along, squares = run.here.x, largest(direction), 0.0, 0.0
    for k in range(len(x)):
        along += abs(x[k] * direction[k] / top)
        squares += (direction[k] / top) ** 2
    return EPS * along / (squares * top)


@linked(lean=True)
def _shorten(run: Run, fit: Parabola, direction: Vector) -> None:
    """Come from below, since a long step may hide a narrow feature under a broad parabola."""
    now, noise = fit.best, fit.floor
    shortest = max(_FEWEST_UNITS * fit.least_step, _SHORTEST * now.h)
    while now.h > 2.0 * shortest and not run.budget.expired:
        if now.misfit == np.inf:
            factor = FAINT
        elif abs(now.curvature) > _EXCESS * noise:
            factor = max(math.sqrt(_AIM * noise / abs(now.curvature)), _SHRINK_MOST)
        elif _error(now) > _GOOD and now.misfit > _GROW_FAST * (noise + EPS * abs(now.slope)):
            factor = _SHRINK_FAST
        else:
            return
        _measure(run, fit, direction, max(factor * now.h, shortest), now)


@helper(lean=True)
def _power(now: Stencil, h: float, curvature: float, misfit: float) -> float:
    """The p for which the cost's shape grows as h^p, since an earlier stencil with these numbers,
    or 0. Noise has none."""
    power = math.log(now.outer_curvature / now.curvature) / math.log(_OUTER)
    growth, slack = math.log(now.h / h), SAFETY * power
    is_alike = abs(math.log(now.curvature / curvature) / growth - power) < slack
    is_alike &= abs(math.log(now.misfit / misfit) / growth - power) < 2.0 * slack
    return power if is_alike and power > _LEAST_POWER else 0.0


@helper(lean=True)
def _hidden_noise(fit: Parabola, stencil: Stencil) -> float:
    """The stencil's noise, unless the rounding of x or of its own far values explains it."""
    part = 2.0 * fit.least_step / stencil.h + VISIBLE * EPS
    explained = part * (abs(stencil.curvature) + abs(stencil.slope))
    return stencil.noise if stencil.noise > explained else 0.0


@linked(lean=True)
def _lengthen(run: Run, fit: Parabola, direction: Vector, enough: float) -> None:
    best, now, noise = fit.best, fit.last, fit.floor
    longest = _LONGEST * max(reach(run), 1.0) / norm(run.space, run.here.x, direction)
    h, curvature, misfit, is_straight = best.h, best.curvature, best.misfit, best.is_straight
    passed, was_higher = 0.0, False
    while _error(best) > _GOOD and is_straight and misfit < np.inf and h < longest:
        if abs(curvature) > enough:
            if _error(best) > 1.0 and h > best.h:
                swap(best, now)
            return
        passed = max(passed, _hidden_noise(fit, now if h > best.h else best))
        _measure(run, fit, direction, h * (_GROW_FAST if abs(curvature) <= noise else _GROW), now)
        error, power = _error(now), _power(now, h, curvature, misfit)
        is_higher = now.misfit > misfit * (now.h / h) ** _HIGHER_POWER
        is_higher &= misfit > CLEAR * noise
        h, curvature, misfit, is_straight = now.h, now.curvature, now.misfit, now.is_straight
        if run.budget.expired or (_error(best) < 1.0 and error > _error(best)):
            return
        is_seen = abs(curvature) > CLEAR * noise and h > (1.0 / FAINT) * fit.least_step
        if power > 0.0 and error > 1.0 and is_seen:
            fit.is_kink, fit.is_power = power < _KINK_POWER, True
            swap(best, now)
            return
        if is_higher and was_higher:
            return
        was_higher = is_higher
        if error < _error(best):
            swap(best, now)
            if error < 1.0:
                fit.roughness = max(fit.roughness, passed)
        elif error > _PAST_FEATURE and _error(best) < 1.0 + _GOOD:
            return


@helper(lean=True)
def _noise(fit: Parabola) -> float:
    """What rounding x does to the cost, and what more of the misfit that cannot explain."""
    best = fit.best
    part, curvature = fit.least_step / best.h, abs(best.curvature)
    if _error(best) > 1.0 + _FAIR:
        return 0.0
    # Rounding often keeps a pattern, so that a single stencil may be a parabola by accident.
    hidden = max(_hidden_noise(fit, best), fit.roughness) if fit.is_found else 0.0
    return part * (abs(best.slope) + part * curvature) + hidden
