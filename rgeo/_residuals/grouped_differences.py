"""A Jacobian of known sparsity, by differences along many coordinates at once.

Coordinates of one group share no residual: Curtis, Powell and Reid, "On the estimation of sparse
Jacobian matrices" (1974).
"""

import math

import numpy as np

from rgeo._blocks import multiply
from rgeo._blocks.cells import new_cells, to_tangent
from rgeo._blocks.compressed import new_compressed
from rgeo._blocks.pattern import Pattern
from rgeo._blocks.steps import review, stencil_of
from rgeo._bundle.arena import indices, new, numbers
from rgeo._bundle.residual_forms import Exchange, Sample
from rgeo._bundle.space import retract
from rgeo._native.handles import invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, array_at, at, empty
from rgeo._numerics.annotations import EPS, Indices, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.counting import accumulate, filled, ints, rewind, set_all
from rgeo._numerics.vectors import combine, fill, largest, scale
from rgeo._residuals.block_residual import Blocks, new_blocks, prepare_sample
from rgeo._run.budget import poll
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import RESIDUAL, Run, count_calls, vector
from rgeo._terms.sparsity import Sparsity


class Groups(metaclass=Struct):
    blocks: Blocks
    exchange: Exchange
    first: Indices  # of each group's members
    members: Indices  # coordinates
    block_of: Indices  # each coordinate
    step: Vector
    moved: Vector
    ahead: Vector  # changes in the residual
    behind: Vector


@linked
def _pattern_of(run: Run, exchange: Exchange) -> Pattern:
    """The row of a complex residual stands for two."""
    given, times = at(Sparsity, run.objective.problem.sparsity), 1 + exchange.is_complex
    if times * given.rows != exchange.count:
        message = "jac_sparsity has {} rows, but the residual has length {}"
        fail(message, (given.rows, exchange.count // times))
    first = array_at(given.starts, (given.rows + 1,), np.intp)
    starts, columns = filled(exchange.count + 1, 0), empty((times * first[given.rows],), np.intp)
    for row in range(exchange.count):
        begin, end = first[row // times], first[row // times + 1]
        starts[row + 1] = starts[row] + end - begin
        for k in range(end - begin):
            columns[starts[row] + k] = ints(given.columns)[begin + k]
    return new_compressed(run.arena, new_cells(run.arena, run.space), columns, starts).pattern


@linked
def new_groups(run: Run, exchange: Exchange) -> Groups:
    """Each coordinate in turn joins the first group that it can."""
    groups, pattern = new(run.arena, Groups), _pattern_of(run, exchange)
    groups.blocks, groups.exchange, n = new_blocks(run, pattern, True), exchange, pattern.dim
    groups.step, groups.moved = vector(run), vector(run)
    groups.ahead, groups.behind = (
        numbers(run.arena, exchange.count),
        numbers(run.arena, exchange.count),
    )
    groups.block_of, groups.members = indices(run.arena, n), indices(run.arena, n)
    first, starts, count = indices(run.arena, n + 1), pattern.starts, 0
    group_of, barred = filled(n, 0), filled(n, -1)
    set_all(first, 0)
    for block in range(pattern.block_count):
        poll(run.budget)
        for term in pattern.users[pattern.first_use[block] : pattern.first_use[block + 1]]:
            for other in pattern.blocks[pattern.first_entry[term] : pattern.first_entry[term + 1]]:
                for k in range(starts[other], starts[other + 1] if other < block else 0):
                    barred[group_of[k]] = block
        group = 0
        for k in range(starts[block], starts[block + 1]):
            while barred[group] == block:
                group += 1
            group_of[k], groups.block_of[k], barred[group] = group, block, block
            first[group], count = first[group] + 1, max(count, group + 1)
    groups.first = first = first[: count + 1]
    accumulate(first)
    for k in range(n):
        groups.members[first[group_of[k]]] = k
        first[group_of[k]] += 1
    rewind(first)
    return groups


@linked(lean=True)
def _change(run: Run, groups: Groups, x: Vector, sample: Sample, out: Vector) -> None:
    """In the residual, over the step that the blocks' coordinates hold."""
    pattern = groups.blocks.pattern
    poll(run.budget)
    to_tangent(
        pattern.cells, pattern.cell_starts, sample.bases, groups.blocks.coordinates, groups.step
    )
    retract(run.space, x, groups.step, groups.moved)
    count_calls(run.objective, costs=1)
    groups.exchange.values = out
    invoke(run.objective.problem, RESIDUAL, groups.moved, None, None, None, groups.exchange)
    combine(1.0, out, -1.0, sample.residual, out)


@helper(lean=True)
def _fill_column(groups: Groups, k: int, values: Vector) -> None:
    """If one change is undefined the other gives the slope, and the curvature is NaN."""
    pattern, steps, block = groups.blocks.pattern, groups.blocks.steps, groups.block_of[k]
    stencil, shift = stencil_of(steps, k), k - pattern.starts[block]
    for use in range(pattern.first_use[block], pattern.first_use[block + 1]):
        term, place, square = pattern.users[use], pattern.use_values[use] + shift, 0.0
        for row in range(pattern.first_row[term], pattern.first_row[term + 1]):
            first, second = groups.ahead[row], groups.behind[row]
            values[place] = stencil.slope_first * first + stencil.slope_second * second
            square += (stencil.curvature_first * first + stencil.curvature_second * second) ** 2
            if not abs(values[place]) < np.inf:
                is_first, square = abs(first) < np.inf, np.nan
                values[place] = first / stencil.first if is_first else second / stencil.second
            place += pattern.widths[term]
        steps.curvatures[pattern.first_column[term] + pattern.use_columns[use] + shift] = square


@linked(lean=True)
def _measure_noises(blocks: Blocks, sample: Sample) -> None:
    pattern, steps = blocks.pattern, blocks.steps
    for term in range(pattern.terms):
        noise, place = 0.0, pattern.first_value[term]
        for row in range(pattern.first_row[term], pattern.first_row[term + 1]):
            noise += sample.residual[row] ** 2
            for block in pattern.blocks[pattern.first_entry[term] : pattern.first_entry[term + 1]]:
                for k in range(pattern.starts[block], pattern.starts[block + 1]):
                    noise, place = noise + (sample.data[place] * steps.sizes[k]) ** 2, place + 1
        steps.noises[term] = noise if noise < np.inf else 0.0


@linked(lean=True)
def take_differences(run: Run, groups: Groups, x: Vector, sample: Sample) -> None:
    blocks, is_first = groups.blocks, True
    prepare_sample(run, blocks, x, sample)
    steps, c = blocks.steps, blocks.coordinates
    while is_first or review(steps, sample.squares):
        for group in range(len(groups.first) - 1):
            members, stale = groups.members[groups.first[group] : groups.first[group + 1]], 0
            for k in members:
                stale |= steps.is_stale[groups.block_of[k]]
            for side in range(2 if stale else 0):
                fill(c, 0.0)
                for k in members:
                    c[k] = stencil_of(steps, k).second if side else stencil_of(steps, k).first
                _change(run, groups, x, sample, groups.behind if side else groups.ahead)
            for k in members[: len(members) if stale else 0]:
                _fill_column(groups, k, sample.data)
        _measure_noises(blocks, sample)
        multiply.pull_back(blocks.pattern, sample.data, sample.residual, c, sample.squares)
        is_first = False


@linked
def unforeseen_row(run: Run, groups: Groups, x: Vector, sample: Sample) -> int:
    """A residual that a random step changes otherwise than the Jacobian says, or -1. That is what
    comes of a sparsity that lacks an entry."""
    blocks, pattern, c = groups.blocks, groups.blocks.pattern, groups.blocks.coordinates
    prepare_sample(run, blocks, x, sample)
    draw_uniform(run, c)
    for k in range(len(c)):
        c[k] = (0.6 + 0.4 * c[k]) * stencil_of(blocks.steps, k).first
    _change(run, groups, x, sample, groups.ahead)
    scale(0.5, c, c)
    _change(run, groups, x, sample, groups.behind)
    combine(1.0, groups.ahead, -2.0, groups.behind, groups.ahead)
    rounding_error = 4.0 * largest(groups.ahead)  # of any row, since noise may by chance spare one
    for term in range(pattern.terms):
        place, curvature = pattern.first_value[term], 0.0
        for column in range(pattern.first_column[term], pattern.first_column[term + 1]):
            curvature += math.sqrt(blocks.steps.curvatures[column])
        slack = rounding_error + curvature + 1e2 * EPS * math.sqrt(blocks.steps.noises[term])
        for row in range(pattern.first_row[term], pattern.first_row[term + 1]):
            error, size = groups.behind[row], 0.0
            for block in pattern.blocks[pattern.first_entry[term] : pattern.first_entry[term + 1]]:
                for k in range(pattern.starts[block], pattern.starts[block + 1]):
                    error, size = (
                        error - sample.data[place] * c[k],
                        size + abs(sample.data[place] * c[k]),
                    )
                    place += 1
            if abs(error) > 1e-2 * size + slack:
                return row // (1 + groups.exchange.is_complex)
    return -1
