"""A residual whose Jacobian is made in blocks: that of terms, or that of a known sparsity."""

import numpy as np

from rgeo._blocks import multiply
from rgeo._blocks.batches import batch_at, new_batch, pattern_of
from rgeo._blocks.cells import (
    find_bases,
    from_tangent,
    is_curved,
    keep_rows,
    new_cells,
    spread_squares,
    to_tangent,
)
from rgeo._blocks.pattern import Pattern, value_count
from rgeo._blocks.spacing import FINEST
from rgeo._blocks.steps import Steps, begin, new_steps, review, stencil_of
from rgeo._blocks.term_differences import take_differences
from rgeo._blocks.term_slopes import blame_slope, is_given, take_given
from rgeo._blocks.term_values import blame_value, evaluate_terms
from rgeo._bundle.arena import indices, new, numbers
from rgeo._bundle.residual_forms import Sample
from rgeo._bundle.space import RETRACT, block
from rgeo._native.handles import invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at, pointer
from rgeo._native.short_loops import short_loops
from rgeo._numerics import loss
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.counting import ints, reals
from rgeo._numerics.vectors import fill, largest, scale
from rgeo._run.budget import poll
from rgeo._run.state import Run, count_calls
from rgeo._terms.term_binding import Kind, Kinds


class Blocks(metaclass=Struct):
    pattern: Pattern
    coordinates: Vector
    steps: Steps
    is_differenced: bool
    # For terms
    batches: Indices
    is_robust: bool
    fixed: Indices  # positions
    costs: Vector
    moved: Vector
    avoids_tapes: bool  # whether differences stand in for the Jacobians of traced terms


@linked
def allow_differences(run: Run, blocks: Blocks) -> None:
    blocks.is_differenced = True
    if address_of(blocks.steps) == 0:
        blocks.steps = new_steps(run.arena, blocks.pattern, run.bounds.low, run.bounds.high)
        blocks.moved = numbers(
            run.arena, 2 * blocks.pattern.cells.room if run.objective.problem.terms else 0
        )
        if run.objective.differences.is_fine:
            blocks.steps.enough = FINEST
        fill(blocks.steps.curvatures, 0.0)
        fill(blocks.steps.noises, 0.0)


@linked
def new_blocks(run: Run, pattern: Pattern, is_differenced: bool) -> Blocks:
    blocks = new(run.arena, Blocks)
    blocks.pattern, blocks.coordinates = pattern, numbers(run.arena, pattern.dim)
    if is_differenced:
        allow_differences(run, blocks)
    return blocks


@linked
def open_terms(run: Run, x: Vector, usual_loss: int, usual_scale: float) -> Blocks:
    kinds, cells = at(Kinds, run.objective.problem.terms), new_cells(run.arena, run.space)
    batches, is_robust, is_differenced = indices(run.arena, kinds.count), False, False
    for index in range(kinds.count):
        kind = at(Kind, ints(kinds.addresses)[index])
        batch = new_batch(run.arena, kind, cells, x)
        batch.loss = kind.loss if kind.loss >= 0 else usual_loss
        batch.loss_scale, batches[index] = kind.loss_scale or usual_scale, address_of(batch)
        is_robust |= batch.loss != loss.LINEAR
        is_differenced |= not is_given(batch)
    blocks = new_blocks(run, pattern_of(run.arena, kinds, batches, cells), is_differenced)
    blocks.batches, blocks.is_robust = batches, is_robust
    blocks.costs = numbers(run.arena, blocks.pattern.terms if is_robust else 0)
    fixed, count = indices(run.arena, len(x)), 0
    for position in range(len(x)):
        fixed[count] = position
        count += pointer(kinds.fixed, np.uint8)[position]
    blocks.fixed = fixed[:count]
    return blocks


@helper(lean=True)
def row_count(blocks: Blocks) -> int:
    return blocks.pattern.first_row[blocks.pattern.terms]


@linked(lean=True)
def terms_cost(run: Run, blocks: Blocks, x: Vector, residual: Vector) -> float:
    """Even a zero step may round a fixed variable, so those are put back first."""
    for position in blocks.fixed:
        x[position] = run.path.origin[position]
    count_calls(run.objective, costs=1)
    cost = evaluate_terms(blocks.batches, x, residual, blocks.costs)
    if run.objective.counts.nfev == 1 and not cost < np.inf:
        blame_value(blocks.batches, residual)
    return cost


@linked
def prepare_sample(run: Run, blocks: Blocks, x: Vector, sample: Sample) -> None:
    pattern = blocks.pattern
    if not sample.is_in_blocks:
        sample.is_in_blocks, sample.data = True, numbers(run.arena, value_count(pattern))
        sample.bases = numbers(run.arena, pattern.cells.room)
        sample.squares = numbers(run.arena, pattern.dim)
    find_bases(pattern.cells, x, sample.bases)
    if blocks.is_differenced:
        begin(blocks.steps, x, sample.bases)


@linked(lean=True)
def _move_curved_cells(run: Run, blocks: Blocks, x: Vector, bases: Vector) -> None:
    """Take each of their steps once, for all the terms that will need it."""
    short_loops()
    cells, starts, steps = blocks.pattern.cells, ints(blocks.pattern.cell_starts), blocks.steps
    step, vectors, basis_at = reals(cells.given), reals(bases), ints(cells.basis_at)
    for index in range(run.space.block_count):
        bundle, first = block(run.space, index), cells.first_cell[index]
        size = cells.first[first + 1] - cells.first[first]
        positions = ints(cells.positions[cells.first[first] :])
        span = cells.given[positions[0] : positions[0] + bundle.count * size]
        for axis in range(bundle.dim if is_curved(cells, index) else 0):
            for item in range(bundle.count):
                start, vector = starts[first + item], basis_at[first + item] + axis * size
                h = stencil_of(steps, start + axis).first if start >= 0 else 0.0
                for j in range(size):
                    step[positions[item * size + j]] = h * vectors[vector + j]
            for side in range(2):
                invoke(bundle, RETRACT, x, cells.given, None, None, cells.image)
                keep_rows(cells, index, axis, cells.image, blocks.moved[side * cells.room :])
                scale(-1.0, span, span)


@linked(lean=True)
def differentiate_terms(
    run: Run, blocks: Blocks, x: Vector, sample: Sample, caution: float, egrad: Vector
) -> None:
    prepare_sample(run, blocks, x, sample)
    pattern, batches, c, is_first = blocks.pattern, blocks.batches, blocks.coordinates, True
    while is_first or (blocks.is_differenced and review(blocks.steps, sample.squares)):
        poll(run.budget)
        if blocks.is_differenced:
            _move_curved_cells(run, blocks, x, sample.bases)
        for index in range(len(batches)):
            batch = batch_at(batches, index)
            if not is_given(batch) or (blocks.avoids_tapes and batch.kind.lanes):
                take_differences(batch, blocks.steps, blocks.moved, sample, caution)
            elif is_first:
                take_given(batch, pattern, x, sample, caution)
        multiply.pull_back(pattern, sample.data, sample.residual, c, sample.squares)
        is_first = False
    is_final = blocks.avoids_tapes or not run.objective.is_derived
    if run.objective.counts.ngev == 1 and is_final and not largest(sample.squares) < np.inf:
        blame_slope(batches, pattern, sample.data)
    to_tangent(pattern.cells, pattern.cell_starts, sample.bases, c, egrad)


@linked(lean=True)
def blocks_times(blocks: Blocks, sample: Sample, u: Vector, out: Vector) -> None:
    pattern = blocks.pattern
    from_tangent(pattern.cells, pattern.cell_starts, sample.bases, u, blocks.coordinates)
    multiply.times(pattern, sample.data, blocks.coordinates, out)


@linked(lean=True)
def blocks_pull_back(blocks: Blocks, sample: Sample, v: Vector, out: Vector) -> None:
    pattern, c = blocks.pattern, blocks.coordinates
    multiply.pull_back(pattern, sample.data, v, c, c[:0])
    to_tangent(pattern.cells, pattern.cell_starts, sample.bases, c, out)


@helper(lean=True)
def blocks_squares(blocks: Blocks, sample: Sample, out: Vector) -> None:
    """About the squared norms of the columns along the axes."""
    pattern = blocks.pattern
    spread_squares(pattern.cells, pattern.cell_starts, sample.bases, sample.squares, out)
