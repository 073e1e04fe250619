"""Minimises the Gauss-Newton model of a sparse Jacobian, by a Cholesky factor of J'J + damping.

A damped step is one solve with that factor. An undamped one would not exist where the rank is
deficient, and would lose half of its digits where it nearly is. So the factor always has a little
damping, and conjugate gradients on J itself take that out again, as far as J's accuracy can tell.
The same iterations serve where the whole factor is too large, with a part of it.
"""

import math

import numpy as np

from rgeo._blocks import multiply
from rgeo._blocks.cells import Cells, find_bases, from_tangent, new_cells, to_tangent
from rgeo._blocks.compressed import Compressed, has_structure, new_compressed, to_blocks
from rgeo._blocks.pattern import Pattern, value_count
from rgeo._bundle.arena import Arena, indices, new, new_annex, numbers
from rgeo._cholesky.adjacency import pair_count
from rgeo._cholesky.elimination import Normal, eliminate_from, eliminate_leaves
from rgeo._cholesky.substitution import permute, solve
from rgeo._cholesky.supernodes import analyse
from rgeo._fit.model import Model, least_scale, misfit, negligible
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, copy, dot, fill, largest, scale
from rgeo._solver.basis import numbers_in_memory
from rgeo._solver.residual import fit_of, is_differenced, sample_of
from rgeo._solver.run import Run, poll
from rgeo._solver.stopping import rounding

CHEAPER, WHOLE, PARTIAL = range(3)  # which factor to make

_FIRST_DAMPING = 1e-4
_LARGEST_CELL = 100  # numbers; beyond, a basis is dearer than a sparse Jacobian


class Sparse(metaclass=Struct):
    wanted: int
    max_iter: int
    cells: Cells  # these three only for a Jacobian in compressed rows
    compressed: Compressed
    bases: Vector
    home: Arena  # of all that depends on the pattern
    pattern: Pattern
    normal: Normal
    budget: float  # multiplications for one factorisation
    values: Vector  # of W J
    own_values: Vector
    # In coordinates
    gradient: Vector
    squares: Vector  # of the scales
    step: Vector
    remainder: Vector
    preconditioned: Vector
    direction: Vector
    pulled: Vector
    damping: float  # over those squares
    floor: float  # the least that a factor gets
    factored: float  # the damping of the present factor, or NaN
    growth: float  # of the damping after a failure
    accuracy: float  # of the Jacobian


@linked
def new_sparse(run: Run, wanted: int, is_damped: bool, max_iter: int) -> Sparse:
    work = new(run.arena, Sparse)
    work.wanted, work.max_iter, work.growth = wanted, max_iter, 2.0
    work.damping = _FIRST_DAMPING if is_damped else 0.0
    work.accuracy, work.floor = (1e-10, 1e-10) if is_differenced(run) else (4.0 * EPS, 1e-13)
    return work


@linked
def _plan_factor(work: Sparse) -> None:
    pattern, arena = work.pattern, new_annex(work.home)
    room = 0.25 * numbers_in_memory() if pattern.dim > 5000 else np.inf
    work.normal = normal = new(arena, Normal)
    normal.factor = factor = analyse(arena, pattern, room, work.budget)
    if work.wanted == WHOLE and not factor.is_whole:
        fail("the Cholesky factor would not fit in memory; use linear_solver='cg'", ())
    normal.damping, normal.pins = numbers(arena, pattern.dim), numbers(arena, pattern.dim)
    normal.pivots, normal.rows = numbers(arena, factor.nodes), indices(arena, len(factor.order))


@linked
def _adopt(work: Sparse, pattern: Pattern) -> bool:
    """Returns False if some residuals depend on so many variables that J'J is not worth having."""
    size, home, n = float(value_count(pattern)), work.home, pattern.dim
    pairs = pair_count(pattern)
    if pairs > (100.0 * size + 1e6 if work.wanted == CHEAPER else 1e8):
        if work.wanted == CHEAPER:
            return False
        if pairs > 0.1 * numbers_in_memory() + 100.0 * size:
            fail("some residuals depend on too many variables; use linear_solver='lsqr'", ())
    work.pattern, work.own_values = pattern, numbers(home, 0)
    work.gradient, work.squares, work.step = numbers(home, n), numbers(home, n), numbers(home, n)
    work.remainder, work.preconditioned = numbers(home, n), numbers(home, n)
    work.direction, work.pulled = numbers(home, n), numbers(home, n)
    work.budget = (1e8 + 3000.0 * size, np.inf, -1.0)[work.wanted]
    _plan_factor(work)
    return True


@linked
def _take_compressed(run: Run, work: Sparse) -> bool:
    sample, is_first = sample_of(run.here), address_of(work.cells) == 0
    if is_first:
        work.cells = new_cells(run.arena, run.space)
        if work.cells.largest > _LARGEST_CELL and work.wanted == CHEAPER:
            return False
        work.bases = numbers(run.arena, work.cells.room)
    if is_first or not has_structure(work.compressed, sample.indices, sample.indptr):
        work.home = new_annex(run.arena)
        work.compressed = new_compressed(work.home, work.cells, sample.indices, sample.indptr)
        if not _adopt(work, work.compressed.pattern):
            return False
        work.own_values = numbers(work.home, value_count(work.pattern))
    find_bases(work.cells, run.here.x, work.bases)
    to_blocks(work.compressed, sample.data, work.bases, work.own_values)
    work.values = work.own_values
    return True


@linked
def _take_blocks(run: Run, work: Sparse) -> bool:
    if address_of(work.pattern) == 0:
        work.home = new_annex(run.arena)
        if not _adopt(work, fit_of(run).blocks.pattern):
            return False
    work.values, work.bases = sample_of(run.here).data, sample_of(run.here).bases
    return True


@linked
def _weigh_rows(work: Sparse, weights: Vector) -> None:
    pattern, given = work.pattern, work.values
    if len(work.own_values) == 0:
        work.own_values = numbers(work.home, value_count(pattern))
    work.values, at = work.own_values, 0
    for term in range(pattern.terms):
        for row in range(pattern.first_row[term], pattern.first_row[term + 1]):
            for k in range(at, at + pattern.widths[term]):
                work.values[k] = weights[row] * given[k]
            at += pattern.widths[term]


@linked(lean=True)
def take_point(run: Run, model: Model, work: Sparse) -> bool:
    """Take note of a new point. Returns False if its Jacobian does not suit these steps."""
    sample = sample_of(run.here)
    if sample.is_in_blocks:
        suits = _take_blocks(run, work)
    else:
        suits = sample.is_sparse and _take_compressed(run, work)
    if not suits:
        return False
    pattern, norms = work.pattern, work.pulled
    if len(model.weights):
        _weigh_rows(work, model.weights)
    if len(model.weights) or not sample.is_in_blocks:
        multiply.pull_back(pattern, work.values, model.side, work.gradient, norms)
    else:
        from_tangent(pattern.cells, pattern.cell_starts, work.bases, run.here.egrad, work.gradient)
        copy(sample.squares, norms)
    least, squares = max(least_scale(run, math.sqrt(largest(norms))) ** 2, 1e-280), work.squares
    for k in range(len(norms)):
        squares[k] = max(norms[k], least)
    work.factored = np.nan
    return True


@helper(lean=True)
def adapt_damping(work: Sparse, ratio: float) -> None:
    """Nielsen's rule, but the damping falls much faster while the model is nearly exact."""
    if not ratio > 1e-4:
        work.damping, work.growth = max(work.damping, work.floor) * work.growth, 2.0 * work.growth
        return
    factor = max(1.0 - (2.0 * ratio - 1.0) ** 3, 1.0 / 3.0)
    if abs(ratio - 1.0) < 1e-3:
        factor = 0.01
    work.damping, work.growth = factor * work.damping, 2.0
    if work.damping < work.floor:
        work.damping = 0.0


@linked(lean=True)
def _factorize(run: Run, work: Sparse, damping: float) -> None:
    normal, node = work.normal, work.normal.factor.leaves
    normal.jacobian, work.factored = work.values, damping
    permute(normal.factor, work.squares, normal.pins)
    scale(damping, normal.pins, normal.damping)
    eliminate_leaves(normal)
    while node < normal.factor.nodes and not run.expired:
        node = eliminate_from(normal, node)
        poll(run)


@linked(lean=True, sums=True)
def _scaled_square(work: Sparse, c: Vector) -> float:
    total, squares = 0.0, work.squares
    for k in range(len(c)):
        total += squares[k] * c[k] * c[k]
    return total


@linked(lean=True)
def _iterate(run: Run, model: Model, work: Sparse, damping: float) -> bool:
    """Conjugate gradients. A step that gains next to nothing may end the run, so it is solved
    closely. Returns whether the solve reached its goal."""
    pattern, factor, squares = work.pattern, work.normal.factor, work.squares
    step, direction, remainder = work.step, work.direction, work.remainder
    preconditioned, pulled = work.preconditioned, work.pulled
    scale(-1.0, work.gradient, remainder)
    solve(factor, remainder, direction)
    first = now = dot(remainder, direction)
    noise = (work.accuracy * misfit(run)) ** 2 / work.factored if factor.is_whole else 0.0
    little, usual = max(negligible(run, model), rounding(run), model.ftol * run.here.fun), 1e-4 if factor.is_whole else 1e-2
    fill(step, 0.0)
    model.fall = 0.0
    for count in range(work.max_iter):
        poll(run)
        multiply.times(pattern, work.values, direction, model.image)
        curvature = dot(model.image, model.image) + damping * _scaled_square(work, direction)
        if not curvature > 0.0 or run.expired:
            return curvature == 0.0
        t = now / curvature
        combine(1.0, step, t, direction, step)
        model.fall += 0.5 * t * now
        if count == 0 and factor.is_whole and abs(t - 1.0) < 1e-2 and model.fall > 1e2 * little:
            return True
        multiply.pull_back(pattern, work.values, model.image, pulled, pulled[:0])
        for k in range(len(step)):
            remainder[k] -= t * (pulled[k] + damping * squares[k] * direction[k])
        solve(factor, remainder, preconditioned)
        before, now = now, dot(remainder, preconditioned)
        is_close = now <= (usual if model.fall > little else 1e-12) * first
        if is_close or now <= noise:
            return True
        if work.wanted == CHEAPER and not factor.is_whole:
            spent = 20.0 * count * value_count(pattern)
            if spent > work.budget:  # a whole factor may be cheaper after all
                work.budget, work.factored = 4.0 * spent, np.nan
                _plan_factor(work)
                return False
        combine(1.0, preconditioned, now / before, direction, direction)
    return False


@linked(lean=True)
def _solve(run: Run, model: Model, work: Sparse, damping: float) -> None:
    if work.factored != max(damping, work.floor):
        _factorize(run, work, max(damping, work.floor))
    if work.normal.factor.is_whole and damping > work.floor and not run.expired:
        solve(work.normal.factor, work.gradient, work.step)
        scale(-1.0, work.step, work.step)
        model.fall, is_solved = -0.5 * dot(work.gradient, work.step), True
    else:
        is_solved = _iterate(run, model, work, damping)
    model.size = math.sqrt(_scaled_square(work, work.step))
    model.fall += 0.5 * damping * model.size**2
    if damping == 0.0 and is_solved:
        model.promise, least = model.fall, np.inf
        for pivot in work.normal.pivots:
            least = min(least, pivot)
        model.sees_all = work.normal.factor.is_whole and least > 1e3 * work.floor
        _to_step(work, model.leap)


@helper(lean=True)
def _to_step(work: Sparse, out: Vector) -> None:
    to_tangent(work.pattern.cells, work.pattern.cell_starts, work.bases, work.step, out)


@linked(lean=True)
def undamped_step(run: Run, model: Model, work: Sparse, out: Vector) -> None:
    """As far as one solve with a whole factor can find it."""
    _solve(run, model, work, 2.0 * work.floor if work.normal.factor.is_whole else 0.0)
    _to_step(work, out)


@linked(lean=True)
def sparse_step(run: Run, model: Model, work: Sparse, radius: float, out: Vector) -> None:
    """Propose a step with the present damping, or with more if that one is beyond the radius."""
    if work.factored != work.factored:
        model.promise, model.sees_all = np.inf, False
    _solve(run, model, work, work.damping)
    is_little = model.fall <= max(negligible(run, model), rounding(run))
    if is_little and work.damping > 0.0 and radius == np.inf:
        work.damping = 0.0
        _solve(run, model, work, 0.0)
    for _ in range(30):
        if not model.size > 1.5 * radius or run.expired:
            break
        # Newton's method on 1 / size, which is nearly linear in the damping.
        for k in range(len(work.step)):
            work.remainder[k] = work.squares[k] * work.step[k] / model.size
        is_ready = work.factored == work.factored
        if is_ready:
            solve(work.normal.factor, work.remainder, work.pulled)
        more = (model.size / radius - 1.0) / dot(work.remainder, work.pulled) if is_ready else 0.0
        work.damping = max(work.damping + more, 2.0 * work.damping, work.floor)
        _solve(run, model, work, work.damping)
    _to_step(work, out)
