"""The compiled loop of `eigenspace`: which vectors to work on, and when to stop."""

import numpy as np

from rgeo._bundle.arena import Arena, close_arena, new, numbers, open_arena
from rgeo._bundle.result import Status
from rgeo._eigen.accuracy import (
    Task,
    at_rounding,
    excess,
    is_sound,
    needed,
    resolution,
    shortfall,
    yardstick,
)
from rgeo._eigen.rayleigh_ritz import measure_forms, refresh, step
from rgeo._eigen.residuals import (
    BALANCED,
    PLAIN,
    divide_by_sizes,
    is_even,
    relax_stiff_rows,
    residual_norm,
    value_rounding,
    value_scale,
)
from rgeo._eigen.search import Search, new_search, set_width
from rgeo._eigen.tall_blocks import copy_columns, with_width
from rgeo._eigen.trust_region import Region, new_region, propose, resize
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import Struct, address_of, at, pointer
from rgeo._native.short_loops import short_loops
from rgeo._native.simd import LANES, load, store
from rgeo._numerics.annotations import EPS, Matrix, Vector
from rgeo._numerics.vectors import copy, largest
from rgeo._operators.block_operator import multiply
from rgeo._run.budget import new_budget, start_clock

_HOPELESS_LAG = 1e5  # of the plain residual, once the balanced one is small enough
_RELAXATIONS = 4  # between two steps
_PATIENCE = 20  # steps without progress, before dearer remedies are tried
_FAR = 1e3  # a distance from the lowest value, beside the terms of a vector's own
_LARGEST_DRIFT = 1e-8
_FORMS_EVERY, _PRODUCTS_EVERY = 12, 200


@public
def iterate(task: int, rows: Matrix, x: Matrix, values: Vector, residuals: Vector) -> None:
    """Carry out the `Task` at an address from the block x, which the Ritz vectors replace.
    It is a split block if the pencil is complex."""
    arena = open_arena()
    _iterate(arena, at(Task, task), rows, x, values, residuals)
    close_arena(arena)


@linked(lean=True)
def _select(task: Task, s: Search, columns: Vector) -> int:
    """List the vectors that are not done. The rest are locked: they cost no products, but stay in
    the Rayleigh-Ritz step. All guards work for as long as the first one does."""
    count, sound = 0, is_sound(task, s)
    for j in range(len(s.values)):
        unproven = j >= task.k and task.nit < task.min_iter
        if unproven or not sound or shortfall(task, s, min(j, task.k)) > 1.0:
            columns[count] = j
            count += 1
    return count


@linked(lean=True)
def _relax(task: Task, s: Search, lag: float) -> bool:
    """Mend the vectors that lag by this factor in the plain norm alone. Returns whether any did."""
    for j in range(task.k):
        if residual_norm(s, BALANCED, j) > needed(task, s, BALANCED, j):
            return False
    changed = False
    for j in range(task.k):
        allowed = needed(task, s, PLAIN, j)
        if residual_norm(s, PLAIN, j) > lag * allowed:
            changed |= relax_stiff_rows(s, j, allowed)
    return changed


@linked(lean=True)
def _top_scale(s: Search) -> float:
    top = 0.0
    for j in range(len(s.values)):
        top = max(top, value_scale(s, j))
    return top


@linked(lean=True)
def _trace(task: Task, s: Search) -> float:
    total = 0.0
    for j in range(task.k):
        total += s.values[j]
    return total


@helper(lean=True)
def _is_cut_in_a_tie(s: Search) -> bool:
    """Whether the block may hold only some of the vectors of its last value."""
    last = len(s.values) - 1
    return s.values[last] - s.values[max(last - 1, 0)] <= value_rounding(s)


@linked(lean=True)
def _gather(source: Matrix, columns: Vector, out: Matrix) -> None:
    """The listed columns, which rise. `out` may start where `source` does."""
    count, given, written = out.shape[1], pointer(source, np.float64), pointer(out, np.float64)
    short_loops()
    if count == LANES and columns[count - 1] == count - 1:
        for i in range(len(out)):
            store(written, i * count, LANES, load(given, i * source.shape[1], LANES))
        return
    places = pointer(columns, np.float64)
    for i in range(len(out)):
        for j in range(count):
            written[i * count + j] = given[i * source.shape[1] + int(places[j])]


@linked
def _improve(task: Task, s: Search, region: Region, columns: Vector, count: int) -> None:
    """One step. W is the preconditioned residual, which makes this the locally optimal CG step,
    or, for the wanted vectors of a trust-region run, the solution of the subproblem."""
    residual = with_width(s.residual, count)
    if count < len(s.values):
        _gather(s.residual, columns, residual)
    set_width(s, count)
    wanted, target = 0, np.inf
    while task.trust_region and wanted < count and columns[wanted] < task.k:
        j = int(columns[wanted])
        target = min(target, 0.3 * residual_norm(s, BALANCED, j) / shortfall(task, s, j))
        wanted += 1
    if address_of(task.preconditioner) and wanted < count:
        multiply(task.preconditioner, residual, s.w)
    else:
        copy(residual, s.w)
    for column in range(0 if is_even(s) else count):
        j = int(columns[column])
        # A preconditioner is shifted below the lowest value, so a huge one blinds it to the rest.
        is_far = s.values[j] - s.values[0] > _FAR * value_scale(s, j)
        if task.by_sizes or (is_far and address_of(task.preconditioner) != 0):
            divide_by_sizes(s, s.values[j], residual, column)
    if wanted:
        propose(region, residual, columns, wanted, target)
    before, s.resolution = _trace(task, s), resolution(task, s)
    step(s)
    if wanted:
        resize(region, before - _trace(task, s))


@linked
def _converge(arena: Arena, task: Task, s: Search, region: Region) -> int:
    """Step until the true residuals are small, or no longer fall. Returns the status."""
    columns, fresh, refreshed = numbers(arena, len(s.values)), False, 0
    best_excess, best_trace, idle, relaxed = np.inf, np.inf, 0, 0
    peak = 0.0  # the largest terms that have passed through the updated products
    while True:
        count = _select(task, s, columns)
        if count == 0 and fresh:
            return Status.CONVERGED.value
        if relaxed < _RELAXATIONS and _relax(task, s, 1.0 if idle > _PATIENCE else _HOPELESS_LAG):
            refresh(s, len(s.values))
            fresh, relaxed = True, relaxed + 1
            continue
        remaining, trace, peak = excess(task, s), _trace(task, s), max(peak, _top_scale(s))
        idle += 1
        fell = trace < best_trace - max(1e-9 * largest(s.values), value_rounding(s))
        if fell or remaining < best_excess - 0.1:
            best_excess, best_trace, idle = remaining, trace, 0
        near = at_rounding(task, s, 10.0)
        stalled = idle > (40 + task.nit // 5 if near else 200 + task.nit // 2)
        ending = count == 0 or stalled or task.nit >= task.max_iter
        if stalled and fresh and near and not task.strict and is_sound(task, s):
            return Status.CONVERGED.value
        if ending and fresh:
            return Status.STALLED.value if stalled else Status.MAX_ITER.value
        # Updated products drift from the true ones, which matters once residuals near rounding.
        due = task.nit >= refreshed + (20 if near and idle >= 10 else _PRODUCTS_EVERY)
        due |= EPS * peak > resolution(task, s) and peak > 100.0 * _top_scale(s)
        suspect = near or (idle > 0 and at_rounding(task, s, 1e3)) or task.nit % _FORMS_EVERY == 0
        if suspect and not (fresh or ending or due):
            due = measure_forms(s) > _LARGEST_DRIFT
        if not fresh and (ending or due):
            refresh(s, len(s.values) if ending else s.used)
            fresh, refreshed, peak = True, task.nit, 0.0
            continue
        if idle % (3 * _PATIENCE) == _PATIENCE:  # by turns, since damping slows close values
            s.is_damped = _is_cut_in_a_tie(s) and not s.is_damped
        if idle > _PATIENCE:
            # A vector that is done may share its value, and so its error, with the rest.
            count = len(s.values)
            for j in range(count):
                columns[j] = j
        _improve(task, s, region, columns, count)
        task.nit += 1
        fresh, relaxed = False, 0


class _Outcome(metaclass=Struct):
    task: Task
    search: Search
    x: Matrix
    values: Vector
    residuals: Vector


@linked
def _hand_back(outcome: _Outcome) -> None:
    """Fill the caller's arrays. After an exception too, since Ctrl-C carries the result so far."""
    task, s = outcome.task, outcome.search
    if s.is_torn:
        return
    copy_columns(s.basis, 0, outcome.x, 0, outcome.x.shape[1])
    copy(s.values, outcome.values)
    for j in range(len(s.values)):
        outcome.residuals[j] = residual_norm(s, PLAIN, j) / yardstick(task, s, PLAIN, j)


@linked(on_error=_hand_back)
def _run(outcome: _Outcome, arena: Arena, region: Region) -> None:
    outcome.task.status = _converge(arena, outcome.task, outcome.search, region)


@linked(on_error=close_arena)
def _iterate(
    arena: Arena, task: Task, rows: Matrix, x: Matrix, values: Vector, residuals: Vector
) -> None:
    budget = new_budget(arena, np.inf)
    start_clock(budget)
    s = new_search(arena, budget, task.a, task.b, address_of(task.b) != 0, len(x), x.shape[1])
    s.singular, s.rows, s.resolution = task.singular, rows, np.inf
    s.confine = task.confine
    region = new_region(arena, s, task.preconditioner) if task.trust_region else at(Region, 0)
    copy(x, s.w)
    step(s)
    outcome = new(arena, _Outcome)
    outcome.task, outcome.search, outcome.x = task, s, x
    outcome.values, outcome.residuals = values, residuals
    _run(outcome, arena, region)
    _hand_back(outcome)
