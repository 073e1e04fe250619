"""Linear conjugate gradients, on any positive definite operator."""

import functools
from typing import Any

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.result import HISTORY_ROW, Result, Standing, Status, report
from rgeo._native.jit import linked
from rgeo._native.memory import empty
from rgeo._native.owned import as_point, record
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, dot, fill, length, scale
from rgeo._solver.given_options import count_or, given_or
from rgeo._solver.linear_system import (
    System,
    bind_operators,
    bound_system,
    close_system,
    multiply,
    open_system,
    subproblem_of,
)
from rgeo._solver.parallel_errors import becomes_status
from rgeo._steps.forcing import default_limit
from rgeo._steps.steihaug import truncated_cg
from rgeo._steps.subproblem import Stop

__all__ = ["solve"]


@solver(rewrite=functools.partial(bind_operators, "b"))
def solve(
    operator: Any,
    b: Array,
    args: tuple[Any, ...] = (),
    preconditioner: Any = None,
    rtol: float = 1e-10,
    max_iter: int | None = None,
) -> Result:
    """Solve H x = b from x = 0, until |b - H x| <= rtol |b| for the true residual.

    In the result, `fun` is <x, H x> / 2 - <b, x>, `grad_norm` is the residual's norm, and `nhev`
    counts products with H. An operator that proves not to be positive definite is an error.

    Parameters
    ----------
    operator : a function `(u, *args)` that gives H u, or from Python also a dense or sparse matrix
        or a `LinearOperator`.
    b : a real or complex array of any shape.
    preconditioner : the same for a positive definite P near inv(H).
    max_iter : limit on iterations. Default: four times the dimension, plus 10.
    """
    limit = count_or("max_iter", given_or(max_iter, np.inf), 0)
    problem, side = bound_system(operator, preconditioner, args, b, "b")
    x, system = empty(side.shape, side), open_system(record(problem))
    now = new(system.arena, Standing)
    now.fun, now.grad_norm, now.status = np.nan, np.nan, Status.ERROR.value  # until it is solved
    _solve(system, side, float(rtol), limit or default_limit(len(side)), x, now)
    result = report(now, as_point(problem, x), empty((0,), HISTORY_ROW))
    close_system(system)
    return result


@linked
def _abandon(system: System) -> bool:
    if becomes_status():
        return True
    close_system(system)
    return False


@linked(on_error=_abandon)
def _solve(system: System, b: Vector, rtol: float, max_iter: int, x: Vector, now: Standing) -> None:
    fill(x, 0.0)
    if not rtol >= 0.0:
        fail("rtol must be zero or more, not {}", (rtol,))
    work, residual = subproblem_of(system, len(b)), numbers(system.arena, len(b))
    scale(-1.0, b, residual)
    size, target, previous = length(b), rtol * length(b), np.inf
    # The recurrence drifts from the true residual, so start again from that while it helps.
    while target < size < 0.5 * previous and now.nit < max_iter:
        previous = size
        scale(1.0 / previous, residual, residual)
        truncated_cg(work, residual, np.inf, max(target / previous, 1e-17), max_iter - now.nit)
        if work.stop == Stop.NEGATIVE_CURVATURE.value:
            fail("operator must be positive definite, but has a direction of curvature <= 0", ())
        now.nit += work.iterations
        combine(1.0, x, previous, work.step, x)
        multiply(system, x, residual)
        combine(1.0, residual, -1.0, b, residual)
        size = length(residual)
    now.fun, now.grad_norm, now.nhev = 0.5 * (dot(x, residual) - dot(x, b)), size, system.products
    if size <= target:
        now.status = Status.CONVERGED.value
    elif work.stop == Stop.NOT_FINITE.value or not size < np.inf:
        now.status = Status.NOT_FINITE.value
    else:
        now.status = Status.MAX_ITER.value if now.nit >= max_iter else Status.STALLED.value
