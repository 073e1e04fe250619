"""The damped normal equations of a sparse Jacobian, and their factor."""

import math

import numpy as np

from rgeo._blocks import multiply
from rgeo._blocks.cells import Cells, find_bases, from_tangent, gather_squares, new_cells
from rgeo._blocks.compressed import Compressed, has_structure, new_compressed, to_blocks
from rgeo._blocks.pattern import Pattern, value_count
from rgeo._bundle.arena import Arena, new, new_annex, numbers
from rgeo._cholesky.adjacency import pair_count
from rgeo._cholesky.elimination import Normal, eliminate_from, eliminate_leaves, new_normal
from rgeo._cholesky.substitution import permute
from rgeo._cholesky.supernodes import analyse
from rgeo._fit.model import Model, least_scale
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of
from rgeo._numerics.annotations import Vector
from rgeo._numerics.arguments import fail, numbers_in_memory
from rgeo._numerics.vectors import copy, largest
from rgeo._residuals.residual import fit_of, jacobian_error, sample_of
from rgeo._run.budget import poll
from rgeo._run.state import Run

CHEAPER, WHOLE, PARTIAL = range(3)  # which factor to make

FIRST_DAMPING = 1e-4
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
    pins: Vector  # the squared size of a column, or of what its rounding comes from
    step: Vector
    remainder: Vector
    preconditioned: Vector
    direction: Vector
    pulled: Vector
    damping: float  # over those squares
    floor: float  # the least that a factor gets, over the pins
    is_hampered: bool  # whether that floor kept the last solve from its goal
    factored: float  # the damping of the present factor, or NaN
    undamped: Vector  # the last such step for this model, if its size is not 0
    undamped_size: float
    undamped_fall: float
    growth: float  # of the damping after a failure
    accuracy: float  # of the Jacobian


@linked
def new_sparse(run: Run, wanted: int, is_damped: bool, max_iter: int) -> Sparse:
    work = new(run.arena, Sparse)
    work.wanted, work.max_iter, work.growth = wanted, max_iter, 2.0
    work.damping = FIRST_DAMPING if is_damped else 0.0
    work.floor = 1.0
    return work


@linked
def plan_factor(work: Sparse) -> None:
    pattern, arena = work.pattern, new_annex(work.home)
    room = 0.25 * numbers_in_memory() if pattern.dim > 5000 else np.inf
    work.normal = new_normal(arena, analyse(arena, pattern, room, work.budget))
    if work.wanted == WHOLE and not work.normal.factor.is_whole:
        fail("the Cholesky factor would not fit in memory; use linear_solver='cg'", ())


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
    work.direction, work.pulled, work.pins = numbers(home, n), numbers(home, n), numbers(home, n)
    work.undamped = numbers(home, n)
    work.budget = (1e8 + 3000.0 * size, np.inf, -1.0)[work.wanted]
    plan_factor(work)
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
        if not _adopt(work, fit_of(run.objective).blocks.pattern):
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
    pattern, norms, work.accuracy = work.pattern, work.pulled, jacobian_error(run.objective)
    work.floor = min(work.floor, max(work.accuracy, 1e-13))
    if len(model.weights):
        _weigh_rows(work, model.weights)
    if len(model.weights) or not sample.is_in_blocks:
        multiply.pull_back(pattern, work.values, model.side, work.gradient, norms)
    else:
        from_tangent(pattern.cells, pattern.cell_starts, work.bases, run.here.egrad, work.gradient)
        copy(sample.squares, norms)
    least, squares = max(least_scale(run, math.sqrt(largest(norms))) ** 2, 1e-280), work.squares
    gather_squares(pattern.cells, pattern.cell_starts, work.bases, model.norms, work.pins)
    for k in range(len(norms)):
        squares[k], pin = max(norms[k], least), max(norms[k], work.pins[k])
        work.pins[k] = pin if pin > 1e-40 * least else least
    drop_held(model, work, work.gradient)
    work.factored, work.undamped_size = np.nan, 0.0
    return True


@helper(lean=True)
def _coordinate_of(work: Sparse, position: int) -> int:
    return work.pattern.cell_starts[work.pattern.cells.owner[position]]


@linked(lean=True)
def drop_held(model: Model, work: Sparse, c: Vector) -> None:
    for position in model.held:
        if _coordinate_of(work, position) >= 0:
            c[_coordinate_of(work, position)] = 0.0


@linked(lean=True)
def take_side(model: Model, work: Sparse) -> None:
    """Take note of another side, and other held variables, at the same point."""
    multiply.pull_back(work.pattern, work.values, model.side, work.gradient, work.gradient[:0])
    drop_held(model, work, work.gradient)
    work.factored, work.undamped_size = np.nan, 0.0


@linked(lean=True)
def factorize(run: Run, model: Model, work: Sparse, damping: float) -> None:
    normal, node = work.normal, work.normal.factor.leaves
    normal.jacobian, work.factored = work.values, damping
    permute(normal.factor, work.pins, normal.pins)
    diagonal, squares, pins = work.pulled, work.squares, work.pins
    floor = max(work.floor, model.least_image**2)
    for k in range(len(diagonal)):
        diagonal[k] = max(damping * squares[k], floor * pins[k])
    for position in model.held:
        if _coordinate_of(work, position) >= 0:
            diagonal[_coordinate_of(work, position)] = 1e20 * pins[_coordinate_of(work, position)]
    permute(normal.factor, diagonal, normal.damping)
    eliminate_leaves(normal)
    while node < normal.factor.nodes and not run.budget.expired:
        node = eliminate_from(normal, node)
        poll(run.budget)
