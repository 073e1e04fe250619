"""What the covariance of an estimate is made from, in the manifold's tangent coordinates."""

from typing import Any

import numpy as np

from rgeo._blocks.cells import to_tangent
from rgeo._bundle.arena import matrix
from rgeo._fit.linear_solvers import is_sparse
from rgeo._fit.model import Model, linearize, new_model, weigh
from rgeo._fit.sparse_step import solve_normal
from rgeo._fit.sparse_system import WHOLE, Sparse, new_sparse, take_point
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Indices, Matrix, Point
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import fill
from rgeo._residuals.residual import is_differenced, jacobian_times, set_loss
from rgeo._run.basis import from_coordinates, new_basis, require_room, to_coordinates
from rgeo._run.budget import poll
from rgeo._run.state import Run
from rgeo._solver.lifecycle import begin, close, start_at


@linked(on_error=close)
def _open(run: Run, loss: int, f_scale: float) -> Model:
    set_loss(run, loss, f_scale)
    begin(run, 1.0)
    if not run.here.grad_norm < np.inf:
        fail("the residual or its Jacobian is NaN or infinite at x", ())
    model = new_model(run, run.space.dim)
    linearize(run, model)
    if not (is_sparse(run) and run.space.dim > 100):
        require_room(run, 3.0 * len(model.side) * run.space.dim, "give terms or a sparse jac")
    return model


@linked(on_error=close)
def _fill_columns(run: Run, model: Model, out: Matrix) -> None:
    basis = new_basis(run)
    for k in range(len(out)):
        poll(run.budget)
        fill(model.z, 0.0)
        model.z[k] = 1.0
        from_coordinates(run, basis, model.z, model.tangent)
        jacobian_times(run, model.tangent, out[k])
        weigh(model, out[k])


@linked
def _conversions(run: Run, model: Model, work: Sparse, table: Matrix) -> None:
    """Row j gets the manifold's coordinates of every cell's basis vector j."""
    cells, starts, basis = work.pattern.cells, work.pattern.cell_starts, new_basis(run)
    for j in range(len(table)):
        fill(work.step, 0.0)
        for cell in range(cells.count):
            if starts[cell] >= 0 and j < cells.dims[cell]:
                work.step[starts[cell] + j] = 1.0
        to_tangent(cells, starts, work.bases, work.step, model.tangent)
        to_coordinates(run, basis, model.tangent, table[j])


@helper(lean=True)
def _cell_of(work: Sparse, position: int) -> tuple[int, int]:
    """Its first coordinate in the pattern, and how many it has there."""
    cell = work.pattern.cells.owner[position]
    start = work.pattern.cell_starts[cell]
    return start, work.pattern.cells.dims[cell] if start >= 0 else 0


@linked(on_error=close)
def _fill_inverse(run: Run, model: Model, chosen: Indices, positions: Indices, out: Matrix) -> None:
    """The row of a coordinate that the residual does not determine gets NaN, and ends the work."""
    work = new_sparse(run, WHOLE, False, 100)
    take_point(run, model, work)
    table = matrix(run.arena, work.pattern.cells.largest, run.space.dim)
    _conversions(run, model, work, table)
    fill(out, 0.0)
    for a in range(len(chosen)):
        first, count = _cell_of(work, positions[a])
        fill(work.gradient, 0.0)
        for j in range(count):
            work.gradient[first + j] = -table[j, chosen[a]]
        if count and not solve_normal(run, model, work):
            fill(out[a], np.nan)
            return
        for b in range(len(chosen) if count else 0):
            first, length = _cell_of(work, positions[b])
            for j in range(length):
                out[a, b] += table[j, chosen[b]] * work.step[first + j]


@public
def curvature_at(
    problem: Any, x: Point, loss: int, f_scale: float, chosen: Indices, positions: Indices
) -> tuple[Matrix, bool, bool, float, int]:
    """A matrix; whether that is the inverse of J'J for the chosen coordinates, and not all of J';
    whether J is differenced; the cost; and the number of real residuals. For each coordinate,
    `positions` has one of its item's in the flat point."""
    run = start_at(problem, x)
    model = _open(run, loss, f_scale)
    m, is_inverse = len(model.side), is_sparse(run) and run.space.dim > 100
    out = empty((len(chosen), len(chosen)) if is_inverse else (run.space.dim, m), np.float64)
    if is_inverse:
        _fill_inverse(run, model, chosen, positions, out)
    else:
        _fill_columns(run, model, out)
    answer = out, is_inverse, is_differenced(run.objective), run.here.fun, m
    close(run)
    return answer
