"""A run that stays open at one point, so that Python can ask about the cost around it.

Functions take it by its address. Steps and answers are in the coordinates of an orthonormal basis.
"""

from typing import Any

import numpy as np

from rgeo._blocks.cells import Cells, find_bases, from_tangent, new_cells
from rgeo._blocks.compressed import new_compressed, to_blocks
from rgeo._blocks.pattern import Pattern, value_count
from rgeo._blocks.spacing import search_at
from rgeo._bundle.arena import new, new_annex, numbers
from rgeo._bundle.space import FLAT_GRADIENT, apply
from rgeo._native.flat_calls import on_points
from rgeo._native.handles import has
from rgeo._native.jit import linked, public
from rgeo._native.memory import Struct, address_of, array_at, at, swap
from rgeo._numerics.annotations import Indices, Matrix, Point, Vector
from rgeo._numerics.counting import filled
from rgeo._numerics.loss import LINEAR
from rgeo._numerics.vectors import copy, fill, length
from rgeo._objective.differences import take_fine_differences
from rgeo._objective.evaluation import differentiate, evaluate, has_slopes
from rgeo._objective.second_derivatives import bring_back, has_hessian, hessian
from rgeo._residuals.residual import (
    fit_of,
    has_residual,
    is_differenced,
    jacobian_times,
    pull_back,
    sample_of,
    set_loss,
)
from rgeo._run.basis import Basis, follow, from_coordinates, new_basis, to_coordinates
from rgeo._run.bounds import set_bounds
from rgeo._run.budget import poll
from rgeo._run.moves import move_probe
from rgeo._run.state import JVP, Run, vector
from rgeo._solver.given_bounds import bound_fit
from rgeo._solver.lifecycle import abandon, begin, close, start_at
from rgeo._solver.repetition import is_due


class OpenRun(metaclass=Struct):
    run: Run
    basis: Basis
    step: Vector
    image: Vector
    # Of a sparse Jacobian
    pattern: Pattern
    bases: Vector
    values: Vector


@linked(on_error=abandon)
def _begin(run: Run, low: Vector, high: Vector) -> OpenRun:
    take_fine_differences(run)
    if has_residual(run.objective):
        set_loss(run, LINEAR, 1.0)
    if len(low):
        bound_fit(run, low, high)
        set_bounds(run, run.bounds.low, run.bounds.high, False)
    begin(run, 1.0)
    state = new(run.arena, OpenRun)
    state.run, state.basis, state.step, state.image = run, new_basis(run), vector(run), vector(run)
    return state


@on_points
def open_at(problem: Any, x: Point, bounds: int, count: int) -> int:
    """`bounds` is the address of a low and a high flat point of so many numbers."""
    run, address = start_at(problem, x), 0
    sides = array_at(bounds, (2, count), np.float64)
    while is_due(run):
        address = address_of(_begin(run, sides[0], sides[1]))
    return address


@public
def close_at(address: int) -> None:
    close(at(OpenRun, address).run)


@public
def describe(address: int) -> tuple[bool, bool, int, bool, bool, bool]:
    """Whether the gradient and the Hessian are exact. For a residual: its real numbers, whether it
    is complex, and whether its Jacobian is sparse, or known only by products."""
    run = at(OpenRun, address).run
    is_exact = not run.here.is_differenced
    if not has_residual(run.objective):
        return is_exact and has_slopes(run), is_exact and has_hessian(run), 0, False, False, False
    sample, exchange = sample_of(run.here), fit_of(run.objective).exchange
    is_sparse, by_products = (
        sample.is_sparse or sample.is_in_blocks,
        has(run.objective.problem, JVP),
    )
    is_exact &= not is_differenced(run.objective)
    return is_exact, False, exchange.count, bool(exchange.is_complex), is_sparse, by_products


@public
def read_point(address: int, x: Vector, gradient: Vector, residual: Vector) -> float:
    """Returns the cost."""
    state = at(OpenRun, address)
    run = state.run
    copy(run.here.x, x)
    to_coordinates(run, state.basis, run.here.grad, gradient)
    if len(residual):
        copy(sample_of(run.here).residual, residual)
    return run.here.fun


@public
def convert(address: int, is_inward: bool, given: Vector, out: Vector) -> None:
    """From a flat tangent to coordinates, or back."""
    state = at(OpenRun, address)
    if is_inward:
        to_coordinates(state.run, state.basis, given, out)
    else:
        from_coordinates(state.run, state.basis, given, out)


@linked
def _probe(state: OpenRun, c: Vector) -> float:
    run, low, high = state.run, state.run.bounds.low, state.run.bounds.high
    from_coordinates(run, state.basis, c, state.step)
    move_probe(run, 1.0, state.step)
    for k in range(len(low)):
        if not low[k] <= run.probe.x[k] <= high[k]:
            return np.nan
    evaluate(run, run.probe)
    return run.probe.fun


@public
def cost_after(address: int, c: Vector, residual: Vector) -> float:
    """NaN beyond the bounds. Unless `residual` is empty, it gets that."""
    state = at(OpenRun, address)
    cost = _probe(state, c)
    if len(residual) and cost == cost:
        copy(sample_of(state.run.probe).residual, residual)
    return cost


@public
def gradient_after(address: int, c: Vector, weights: Vector, out: Vector) -> None:
    """Brought back. It is that of the cost, or with weights that of such a sum of the residual."""
    state = at(OpenRun, address)
    run, probe = state.run, state.run.probe
    if np.isnan(_probe(state, c)):
        fill(out, np.nan)
        return
    differentiate(run, probe)
    if len(weights):
        pull_back(run, run.objective, probe, weights, probe.egrad)
        apply(run.objective.space, FLAT_GRADIENT, probe.x, probe.egrad, None, None, probe.grad)
    bring_back(run, state.image)
    to_coordinates(run, state.basis, state.image, out)


@public
def multiply(address: int, rows: Matrix, out: Matrix) -> None:
    """The Hessian's product with each row."""
    state = at(OpenRun, address)
    for k in range(len(rows)):
        from_coordinates(state.run, state.basis, rows[k], state.step)
        hessian(state.run, state.step, state.image)
        to_coordinates(state.run, state.basis, state.image, out[k])


@public
def step_to(address: int, c: Vector) -> bool:
    """Unless the cost or its gradient is not finite there."""
    state = at(OpenRun, address)
    run = state.run
    if np.isnan(_probe(state, c)):
        return False
    differentiate(run, run.probe)
    if not run.probe.grad_norm < np.inf:
        return False
    swap(run.here, run.probe)
    copy(run.probe.x, run.trial.x)
    follow(run, state.basis)
    return True


@public
def jacobian_products(address: int, rows: Matrix, out: Matrix) -> None:
    state = at(OpenRun, address)
    for k in range(len(rows)):
        poll(state.run.budget)
        from_coordinates(state.run, state.basis, rows[k], state.step)
        jacobian_times(state.run, state.step, out[k])


@public
def take_blocks(address: int) -> tuple[int, int, int]:
    """Of a sparse Jacobian. Returns how many terms, numbers and free coordinates it has."""
    state = at(OpenRun, address)
    run, sample = state.run, sample_of(state.run.here)
    if sample.is_in_blocks:
        state.pattern = fit_of(run.objective).blocks.pattern
        state.bases, state.values = sample.bases, sample.data
    else:
        arena = new_annex(run.arena)
        cells = new_cells(arena, run.space)
        compressed = new_compressed(arena, cells, sample.indices, sample.indptr)
        state.pattern, state.bases = compressed.pattern, numbers(arena, cells.room)
        state.values = numbers(arena, value_count(state.pattern))
        find_bases(cells, run.here.x, state.bases)
        to_blocks(compressed, sample.data, state.bases, state.values)
    return state.pattern.terms, value_count(state.pattern), state.pattern.dim


@public
def to_pattern(address: int, c: Vector, out: Vector) -> None:
    """The same tangent in the coordinates of those blocks."""
    state = at(OpenRun, address)
    from_coordinates(state.run, state.basis, c, state.step)
    from_tangent(state.pattern.cells, state.pattern.cell_starts, state.bases, state.step, out)


@linked
def _first_coordinates(cells: Cells) -> Indices:
    firsts = filled(cells.count + 1, 0)
    for cell in range(cells.count):
        firsts[cell + 1] = firsts[cell] + cells.dims[cell]
    return firsts


@public
def write_rows(
    address: int, axes: Matrix, heads: Indices, starts: Indices, columns: Indices, values: Vector
) -> None:
    """Those blocks as compressed rows, with the first row of each term in `heads`. Row j of `axes`
    has the j-th new axis of every cell, in the pattern's coordinates."""
    state = at(OpenRun, address)
    pattern, cells, given, count = state.pattern, state.pattern.cells, state.values, 0
    firsts, owners = _first_coordinates(cells), filled(pattern.dim, 0)
    for cell in range(cells.count):
        for j in range(cells.dims[cell] if pattern.cell_starts[cell] >= 0 else 0):
            owners[pattern.cell_starts[cell] + j] = cell
    for term in range(pattern.terms):
        heads[term] = pattern.first_row[term]
        for row in range(heads[term], pattern.first_row[term + 1]):
            starts[row] = count
            top = pattern.first_value[term] + (row - heads[term]) * pattern.widths[term]
            for entry in range(pattern.first_entry[term], pattern.first_entry[term + 1]):
                block = pattern.blocks[entry]
                shift = top + pattern.columns[entry] - pattern.starts[block]
                for k in range(pattern.starts[block], pattern.starts[block + 1]):
                    cell, total = owners[k], 0.0
                    first = pattern.cell_starts[cell]
                    for i in range(first, first + cells.dims[cell]):
                        total += given[shift + i] * axes[k - first, i]
                    columns[count], values[count] = firsts[cell] + k - first, total
                    count += 1
    heads[pattern.terms], starts[len(starts) - 1] = len(starts) - 1, count


@public
def column_errors(address: int, out: Vector) -> None:
    """The lengths of a differenced Jacobian's errors. That of an axis goes to all its cell."""
    run = at(OpenRun, address).run
    fit, sample = fit_of(run.objective), sample_of(run.here)
    cells = fit.blocks.pattern.cells if sample.is_in_blocks else new_cells(run.arena, run.space)
    firsts = _first_coordinates(cells)
    fill(out, 0.0)
    for cell in range(cells.count):
        own = out[firsts[cell] : firsts[cell + 1]]
        if sample.is_in_blocks:
            start = fit.blocks.pattern.cell_starts[cell]
            for k in range(start, start + len(own) * (start >= 0)):
                error = search_at(fit.blocks.steps.searches, k).least_error
                own[k - start] = error * np.sqrt(sample.squares[k])
        elif len(own):
            for k in cells.positions[cells.first[cell] : cells.first[cell + 1]]:
                error = search_at(fit.searches, k).least_error
                fill(own, max(own[0], error * length(sample.transposed[k])))
