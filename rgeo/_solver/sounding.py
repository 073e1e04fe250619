"""The shape of the cost along one direction, from its values alone.

A sounding seeks the shortest step over which the cost is clearly a parabola. That step is free of
the units and origin of x, and of the cost's scale and offset.
"""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.space import norm
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at, swap
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import dot, largest, scale
from rgeo._solver.objective import evaluate, move_probe
from rgeo._solver.run import Run, reach

_OUTER = 1.7  # the second step over the first; twice a rounded step would be rounded alike
_CLEAR, _FAIR = 1e-3, 3e-2  # misfits of a parabola, beside its own bend
_FARTHEST = 1e20


class Stencil(metaclass=Struct):
    """What five costs show, for a step h. All but h are changes in the cost."""

    h: float
    slope: float
    bend: float  # the second difference
    outer_bend: float
    misfit: float  # of the parabola: rounding and higher terms
    noise: float  # its even part, in which the higher terms are smallest
    is_straight: bool  # whether the retraction still follows the step


class Sounding(metaclass=Struct):
    best: Stencil
    last: Stencil
    grain: float  # the multiple of the direction that x can only just take
    floor: float  # the noise that is known beforehand
    noise: float  # that was found
    roughness: float  # the most noise in any stencil that was too short
    is_parabola: bool
    is_kink: bool
    is_edge: bool  # whether the cost's domain ended before any parabola was seen


@linked
def _new_sounding(run: Run) -> None:
    sounding = new(run.arena, Sounding)
    sounding.best, sounding.last = new(run.arena, Stencil), new(run.arena, Stencil)
    run.sounding = address_of(sounding)


@helper(lean=True)
def sounding_of(run: Run) -> Sounding:
    if run.sounding == 0:
        _new_sounding(run)
    return at(Sounding, run.sounding)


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
        stray += max(abs(y[k] - x[k] - step[k]) - 4.0 * EPS * abs(x[k]), 0.0) ** 2
    return stray <= 1e-2 * dot(step, step) or norm(run.space, x, step) < 1e-2


@linked(lean=True)
def _measure(run: Run, direction: Vector, h: float, out: Stencil) -> None:
    ahead, behind = change_at(run, h, direction), change_at(run, -h, direction)
    out.h, out.is_straight, out.misfit = h, _follows_step(run), np.inf
    out.slope, out.bend, out.noise = 0.0, 0.0, 0.0
    if not abs(ahead - behind) < np.inf:
        return
    further, back = change_at(run, _OUTER * h, direction), change_at(run, -_OUTER * h, direction)
    if not abs(further - back) < np.inf:
        return
    out.bend, out.outer_bend = ahead + behind, further + back
    cubic = 0.5 * ((further - back) / _OUTER - (ahead - behind))
    out.slope = 0.5 * (ahead - behind) - cubic / (_OUTER**2 - 1.0)
    out.noise = abs(out.outer_bend / _OUTER**2 - out.bend)
    sounding = sounding_of(run)
    rounding = sounding.floor + EPS * abs(ahead) + sounding.grain / h * abs(out.bend)
    out.misfit = abs(cubic) + out.noise + rounding


@helper(lean=True)
def _error(stencil: Stencil) -> float:
    """Below 1 for a parabola. Otherwise the less, the better the slope is seen."""
    if stencil.misfit < _FAIR * abs(stencil.bend):
        return stencil.misfit / abs(stencil.bend)
    signal = abs(stencil.slope) + abs(stencil.bend)
    return 1.0 + min(stencil.misfit / signal, 1.0) if signal > 0.0 else 2.0


@helper(lean=True)
def _grain(run: Run, direction: Vector) -> float:
    x, top, along, squares = run.here.x, largest(direction), 0.0, 0.0
    for k in range(len(x)):
        along += abs(x[k] * direction[k] / top)
        squares += (direction[k] / top) ** 2
    return EPS * along / (squares * top)


@linked(lean=True)
def _shorten(run: Run, direction: Vector, sounding: Sounding) -> None:
    """Come from below, since a long step may hide a narrow feature under a broad parabola."""
    now, noise = sounding.best, sounding.floor
    shortest = max(16.0 * sounding.grain, 1e-24 * now.h)
    while now.h > 2.0 * shortest and not run.expired:
        if now.misfit == np.inf:
            factor = 1e-3
        elif abs(now.bend) > 1e9 * noise:
            factor = max(math.sqrt(1e7 * noise / abs(now.bend)), 1e-6)
        elif _error(now) > _CLEAR and now.misfit > 30.0 * noise:
            factor = 0.03
        else:
            return
        _measure(run, direction, max(factor * now.h, shortest), now)


@helper(lean=True)
def _power(now: Stencil, h: float, bend: float, misfit: float) -> float:
    """The p for which the cost's shape grows as h^p, since an earlier stencil with these numbers,
    or 0. Noise has none."""
    power, growth = math.log(now.outer_bend / now.bend) / math.log(_OUTER), math.log(now.h / h)
    of_bend, of_misfit = math.log(now.bend / bend) / growth, math.log(now.misfit / misfit) / growth
    is_alike = abs(of_bend - power) < 0.1 * power and abs(of_misfit - power) < 0.2 * power
    return power if is_alike and power > 0.7 else 0.0


@helper(lean=True)
def _hidden_noise(sounding: Sounding, stencil: Stencil) -> float:
    """The stencil's noise, unless the rounding of x explains it."""
    explained = 2.0 * sounding.grain / stencil.h * (abs(stencil.bend) + abs(stencil.slope))
    return stencil.noise if stencil.noise > explained else 0.0


@linked(lean=True)
def _lengthen(run: Run, direction: Vector, sounding: Sounding, enough: float) -> None:
    best, now, noise = sounding.best, sounding.last, sounding.floor
    longest = _FARTHEST * max(reach(run), 1.0) / norm(run.space, run.here.x, direction)
    h, bend, misfit, is_straight = best.h, best.bend, best.misfit, best.is_straight
    passed = 0.0
    while _error(best) > _CLEAR and is_straight and misfit < np.inf and h < longest:
        if abs(bend) > enough:
            if _error(best) > 1.0 and h > best.h:
                swap(best, now)
            return
        passed = max(passed, _hidden_noise(sounding, now if h > best.h else best))
        _measure(run, direction, h * (30.0 if abs(bend) <= noise else 5.0), now)
        error, power = _error(now), _power(now, h, bend, misfit)
        h, bend, misfit, is_straight = now.h, now.bend, now.misfit, now.is_straight
        if run.expired or (_error(best) < 1.0 and error > _error(best)):
            return
        if power > 0.0 and error > 1.0 and abs(bend) > 1e2 * noise and h > 1e3 * sounding.grain:
            sounding.is_kink = power < 1.5
            swap(best, now)
            return
        if error < _error(best):
            swap(best, now)
            if error < 1.0:
                sounding.roughness = max(sounding.roughness, passed)
        elif error > 1.3 and _error(best) < 1.0 + _CLEAR:  # it has passed the feature
            return


@helper(lean=True)
def _noise(sounding: Sounding) -> float:
    """What rounding x does to the cost, and what more of the misfit that cannot explain."""
    best = sounding.best
    part, bend = sounding.grain / best.h, abs(best.bend)
    if _error(best) > 1.0 + _FAIR:
        return 0.0
    # Rounding often keeps a pattern, so that a single stencil may be a parabola by accident.
    hidden = max(_hidden_noise(sounding, best), sounding.roughness) if sounding.is_parabola else 0.0
    return part * (abs(best.slope) + part * bend) + hidden


@linked(lean=True)
def sound(run: Run, direction: Vector, noise: float) -> Sounding:
    """Scale a direction, which is the first step tried, to the step that was found. Give the cost's
    noise if that first step is known to pass over nothing, and else 0."""
    sounding = sounding_of(run)
    sounding.grain, sounding.floor = _grain(run, direction), noise + EPS * abs(run.here.fun)
    sounding.is_kink, sounding.roughness = False, 0.0
    sounding.last.misfit, best = 0.0, sounding.best
    _measure(run, direction, max(1.0, 16.0 * sounding.grain), best)
    if noise == 0.0 or best.misfit == np.inf:
        _shorten(run, direction, sounding)
    # Far above a known noise, a longer step could only find some other parabola.
    enough = 1e5 * sounding.floor if noise > 0.0 else np.inf
    for _ in range(8):
        if abs(best.bend) > (0.1 if _error(best) > 1.0 else 1e2) * enough and _error(best) > _CLEAR:
            _measure(run, direction, 0.3 * best.h, best)
    _lengthen(run, direction, sounding, enough)
    sounding.is_parabola = _error(best) < 1.0
    sounding.is_edge = max(best.misfit, sounding.last.misfit) == np.inf and _error(best) > 1.0
    sounding.noise = _noise(sounding)
    scale(best.h, direction, direction)
    return sounding


@helper(lean=True)
def sound_noise(run: Run, direction: Vector) -> None:
    """Tell the run how noisy its cost is along a direction, which is rescaled."""
    run.noise = max(run.noise, 8.0 * sound(run, direction, 0.0).noise)
