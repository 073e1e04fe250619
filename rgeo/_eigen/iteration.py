"""The compiled loop of `eigenspace`: which vectors to work on, and when to stop."""

import math

import numpy as np

from rgeo._bundle.arena import numbers
from rgeo._bundle.block_operator import Handle, multiply
from rgeo._bundle.result import Status
from rgeo._bundle.space import Space
from rgeo._eigen.rayleigh_ritz import (
    ROUNDING,
    Search,
    measure_forms,
    new_search,
    refresh,
    set_width,
    step,
    value_rounding,
)
from rgeo._eigen.tall_blocks import copy_columns, with_width
from rgeo._eigen.trust_region import Region, new_region, propose, resize
from rgeo._native.adapter import Bundle
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import Struct, address_of, at
from rgeo._numerics.annotations import Matrix, Vector
from rgeo._numerics.vectors import copy, largest
from rgeo._solver.run import Run, close, new_run, start_clock

_NEAR_ZERO = 1e-10  # |lambda B x| beside the same terms
_GUARD_ACCURACY = 1e-2  # of the first guard's residual, beside its distance from the wanted values
_LARGEST_DRIFT = 1e-8
_FORMS_EVERY, _PRODUCTS_EVERY = 12, 200


class Task(metaclass=Struct):
    """What to find, and how it went. A handle that is absent is zero."""

    model: Bundle
    a: Handle
    b: Handle
    preconditioner: Handle
    singular: bool
    trust_region: bool
    k: int
    tol: float
    strict: bool  # whether `tol` holds even where rounding is larger
    min_iter: int
    max_iter: int
    nit: int
    status: int


@public
def iterate(task: int, row_sizes: Vector, x: Matrix, values: Vector, residuals: Vector) -> None:
    """Carry out the `Task` at an address from the block x, which the Ritz vectors replace."""
    run = new_run()
    run.problem, run.max_time = at(Task, task).model, np.inf
    run.space = at(Space, run.problem.space)
    _iterate(run, at(Task, task), row_sizes, x, values, residuals)
    close(run)


@helper(lean=True)
def _terms(s: Search, j: int) -> float:
    """The size of what cancels in the residual of vector j."""
    return math.sqrt(s.squares[2, j]) + largest(s.values) * math.sqrt(s.squares[1, j])


@linked(lean=True)
def _yardstick(task: Task, s: Search, j: int) -> float:
    """What the residual of vector j is measured against: |lambda B x|, or a floor near zero."""
    size, terms = abs(s.values[j]) * math.sqrt(s.squares[1, j]), _terms(s, j)
    if size > _NEAR_ZERO * terms:
        return size
    return max(size, terms * min(ROUNDING / task.tol, 1.0), 1e-300)


@linked(lean=True)
def _needed(task: Task, s: Search, j: int) -> float:
    """The residual at which vector j is done."""
    needed = task.tol * _yardstick(task, s, j)
    if j < task.k:
        return needed if task.strict else max(needed, ROUNDING * _terms(s, j))
    # A guard need only show that it is not on its way to a value below the wanted ones.
    distance = (s.values[j] - s.values[task.k - 1]) * math.sqrt(s.squares[1, j])
    return max(100.0 * needed, 100.0 * ROUNDING * _terms(s, j), _GUARD_ACCURACY * distance)


@linked(lean=True)
def _select(task: Task, s: Search, columns: Vector) -> int:
    """List the vectors that are not done. The rest are locked: they cost no products, but stay in
    the Rayleigh-Ritz step. All guards work for as long as the first one does."""
    count = 0
    for j in range(len(s.values)):
        leader = min(j, task.k)
        unproven = j >= task.k and task.nit < task.min_iter
        if unproven or math.sqrt(s.squares[0, leader]) > _needed(task, s, leader):
            columns[count] = j
            count += 1
    return count


@linked(lean=True)
def _excess(task: Task, s: Search) -> float:
    """The sum of the logarithms of the factors by which residuals have yet to fall."""
    total = 0.0
    for j in range(min(task.k + 1, len(s.values))):
        size, needed = math.sqrt(s.squares[0, j]), max(_needed(task, s, j), 1e-300)
        total += math.log(size / needed) if size > needed else 0.0
    return total


@linked(lean=True)
def _at_rounding(task: Task, s: Search) -> bool:
    near = True
    for j in range(min(task.k + 1, len(s.values))):
        reachable = max(_needed(task, s, j), 10.0 * ROUNDING * _terms(s, j))
        near &= math.sqrt(s.squares[0, j]) <= reachable
    return near


@linked(lean=True)
def _trace(task: Task, s: Search) -> float:
    total = 0.0
    for j in range(task.k):
        total += s.values[j]
    return total


@linked(lean=True)
def _gather(source: Matrix, columns: Vector, out: Matrix) -> None:
    """The listed columns, which rise. `out` may start where `source` does."""
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = source[i, np.uintp(columns[j])]


@linked
def _improve(run: Run, task: Task, s: Search, region: Region, columns: Vector, count: int) -> None:
    """One step. W is the preconditioned residual, which makes this the locally optimal CG step,
    or, for the wanted vectors of a trust-region run, the solution of the subproblem."""
    residual = with_width(s.residual, count)
    if count < len(s.values):
        _gather(s.residual, columns, residual)
    set_width(s, count)
    wanted, needed = 0, np.inf
    while task.trust_region and wanted < count and columns[wanted] < task.k:
        needed = min(needed, 0.3 * _needed(task, s, int(columns[wanted])))
        wanted += 1
    if address_of(task.preconditioner) and wanted < count:
        multiply(task.preconditioner, residual, s.w)
    else:
        copy(residual, s.w)
    if wanted:
        propose(region, residual, columns, wanted, needed)
    before = _trace(task, s)
    step(run, s)
    if wanted:
        resize(region, before - _trace(task, s))


@linked
def _converge(run: Run, task: Task, s: Search, region: Region) -> int:
    """Step until the true residuals are small, or no longer fall. Returns the status."""
    columns, fresh, refreshed = numbers(run.arena, len(s.values)), False, 0
    best_excess, best_trace, idle = np.inf, np.inf, 0
    while True:
        count = _select(task, s, columns)
        if count == 0 and fresh:
            return Status.CONVERGED.value
        excess, trace = _excess(task, s), _trace(task, s)
        idle += 1
        fell = trace < best_trace - max(1e-9 * largest(s.values), value_rounding(s))
        if fell or excess < best_excess - 0.1:
            best_excess, best_trace, idle = excess, trace, 0
        near = _at_rounding(task, s)
        stalled = idle > (40 + task.nit // 5 if near else 200 + task.nit // 2)
        ending = count == 0 or stalled or task.nit >= task.max_iter
        if stalled and fresh and near and not task.strict:
            return Status.CONVERGED.value
        if ending and fresh:
            return Status.STALLED.value if stalled else Status.MAX_ITER.value
        # Updated products drift from the true ones, which matters once residuals near rounding.
        due = task.nit >= refreshed + (20 if near and idle >= 10 else _PRODUCTS_EVERY)
        if not (fresh or ending or due) and task.nit % _FORMS_EVERY == 0:
            due = measure_forms(s) > _LARGEST_DRIFT
        if not fresh and (ending or due):
            refresh(run, s, len(s.values) if ending else s.used)
            fresh, refreshed = True, task.nit
            continue
        _improve(run, task, s, region, columns, count)
        task.nit += 1
        fresh = False


@linked(on_error=close)
def _iterate(
    run: Run, task: Task, row_sizes: Vector, x: Matrix, values: Vector, residuals: Vector
) -> None:
    start_clock(run)
    s = new_search(run, task.a, task.b, address_of(task.b) != 0, x.shape[1])
    s.singular, s.row_sizes = task.singular, row_sizes
    region = new_region(run, s, task.preconditioner) if task.trust_region else at(Region, 0)
    copy(x, s.w)
    step(run, s)
    task.status = _converge(run, task, s, region)
    copy_columns(s.basis, 0, x, 0, x.shape[1])
    copy(s.values, values)
    for j in range(len(values)):
        residuals[j] = math.sqrt(s.squares[0, j]) / _yardstick(task, s, j)
