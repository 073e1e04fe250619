"""When a method without derivatives stops: once a fresh search ends where the best one did.

A search that has shrunk to a point proves little, for it may have shrunk against a kink. So the
status is SETTLED, never CONVERGED, and where the cost is noisy or ends nearby it is STALLED.
"""

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.result import Status
from rgeo._bundle.space import project
from rgeo._direct.chart import Chart, calibrate, cost_after, new_chart, set_tangent
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, largest
from rgeo._objective.evaluation import evaluate, evaluate_afresh, has_cost
from rgeo._run.basis import require_room
from rgeo._run.course import has_ended, note_first_cost, set_status
from rgeo._run.history import announce
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Run
from rgeo._solver.lifecycle import NO_COST, settle

SMALLEST = 1e-15  # a search that is this small, in the chart's units, is over


class Searches(metaclass=Struct):
    chart: Chart
    ftol: float
    best: float  # the cost after the last search
    count: int
    is_noisy: bool
    draw: Vector


@linked
def open_searches(run: Run, step: float, has_step: bool, ftol: float) -> Searches:
    if has_step and not 0.0 < step < np.inf:
        fail("step must be positive and finite, not {}", (step,))
    if not 0.0 <= ftol < np.inf:
        fail("ftol must be zero or more, and finite, not {}", (ftol,))
    if not has_cost(run):
        fail(NO_COST, ())
    require_room(run, float(run.space.dim) ** 2, "give a gradient, and use another method")
    settle(run, np.inf)
    evaluate(run, run.here)
    searches, run.here.grad_norm = new(run.arena, Searches), np.nan
    searches.chart, searches.draw = new_chart(run, step), numbers(run.arena, run.space.dim)
    searches.ftol, searches.best = ftol, np.inf
    note_first_cost(run, run.here.fun)
    if not run.here.fun < np.inf:
        set_status(run, Status.NOT_FINITE.value)
    elif run.space.dim == 0:
        set_status(run, Status.SETTLED.value)
    if not must_stop(run):
        calibrate(run, searches.chart, 0.0)
    return searches


@helper(lean=True)
def must_stop(run: Run) -> bool:
    """Call after each iteration."""
    announce(run)
    return has_ended(run)


@helper(lean=True)
def is_level(run: Run, searches: Searches, spread: float) -> bool:
    """Whether costs that differ by so much are as good as equal."""
    return spread <= searches.ftol + 4.0 * EPS * abs(run.here.fun)


@linked(lean=True)
def _roughness(run: Run, searches: Searches) -> float:
    """The most that the cost changes over steps that are next to nothing."""
    chart, x, draw, worst = searches.chart, run.here.x, searches.draw, 0.0
    for _ in range(6):
        draw_uniform(run, draw)
        draw_uniform(run, run.ambient)
        combine(1e2 * SMALLEST, draw, 0.0, draw, draw)
        for k in range(len(x)):
            run.ambient[k] *= 4.0 * EPS * x[k]
        project(run.space, x, run.ambient, run.nudge)
        set_tangent(run, chart, draw)
        combine(1.0, chart.tangent, 1.0, run.nudge, chart.tangent)
        worst = max(worst, abs(cost_after(run, chart.tangent) - run.here.fun))
    return worst


@helper(lean=True)
def _nothing(run: Run, searches: Searches) -> float:
    """A difference between two searches that counts as none, on a cost that is not rough."""
    return searches.ftol + 1e3 * EPS * abs(run.here.fun)


@linked(lean=True)
def has_fallen(run: Run, searches: Searches) -> bool:
    """Whether the cost is clearly below the best one, which it then replaces."""
    fall = searches.best - run.here.fun - _nothing(run, searches)
    roughness = _roughness(run, searches) if fall > 0.0 else np.inf
    if not fall > (4.0 * roughness if roughness < np.inf else 0.0):
        return False
    searches.best = run.here.fun
    calibrate(run, searches.chart, 1e-2 * (run.path.first_fun - run.here.fun))
    return True


@linked(lean=True)
def review(run: Run, searches: Searches, reached: float, is_last_chance: bool) -> None:
    """Call after each search, with the least cost that it reached by itself. The run has settled if
    that is the best cost of the earlier ones. If it is higher, one of them was lucky."""
    if run.status != Status.RUNNING.value:
        return
    here, chart, remembered = run.here, searches.chart, run.here.fun
    evaluate_afresh(run, here)
    least = _nothing(run, searches)
    roughness, fall = _roughness(run, searches), run.path.first_fun - here.fun
    is_on_edge = not roughness < np.inf or max(largest(here.x), abs(here.fun) ** 0.5) > 1e150
    searches.is_noisy |= not abs(here.fun - remembered) <= least
    searches.is_noisy |= least + 1e-3 * max(chart.rise, 1e-2 * fall) < roughness < np.inf
    least += 0.0 if is_on_edge else 4.0 * roughness
    agrees = abs(reached - searches.best) <= least and not searches.is_noisy
    is_fruitless = not here.fun < searches.best - least
    searches.best, searches.count = min(searches.best, here.fun), searches.count + 1
    if agrees or (is_last_chance and is_fruitless):
        set_status(run, Status.SETTLED.value if agrees and not is_on_edge else Status.STALLED.value)
    else:
        calibrate(run, chart, 1e-2 * fall)
