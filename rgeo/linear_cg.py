"""Linear conjugate gradients, on any positive definite operator."""

from typing import Any

import numpy as np

from rgeo._bundle.result import Result, Status
from rgeo._native.jit import linked
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.masks import unmasking
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale
from rgeo._solver.forcing import default_limit
from rgeo._solver.lifecycle import abandon, count_or, finish, given_or
from rgeo._solver.objective import hessian
from rgeo._solver.operator_run import open_linear
from rgeo._solver.run import Run, vector
from rgeo._solver.steihaug import truncated_cg
from rgeo._solver.subproblem import Stop, new_subproblem

__all__ = ["solve"]


@unmasking
@solver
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
    operator : a jitted `(u, *args)` that gives H u.
    b : a real or complex array of any shape.
    preconditioner : a jitted `(u, *args)` that gives P u, for a positive definite P near inv(H).
    max_iter : limit on iterations. Default: four times the dimension, plus 10.
    """
    limit = count_or("max_iter", given_or(max_iter, np.inf), 0)
    problem, run = open_linear(operator, preconditioner, args, b, "b")
    _solve(run, float(rtol), limit or default_limit(run))
    return finish(problem, run)


@linked(on_error=abandon)
def _solve(run: Run, rtol: float, max_iter: int) -> None:
    if not rtol >= 0.0:
        fail("rtol must be zero or more, not {}", (rtol,))
    here, work, b = run.here, new_subproblem(run), vector(run)
    copy(here.grad, b)
    fill(here.x, 0.0)
    scale(-1.0, b, here.grad)
    here.grad_norm, target, previous = length(b), rtol * length(b), np.inf
    # The recurrence drifts from the true residual, so start again from that while it helps.
    while target < here.grad_norm < 0.5 * previous and run.nit < max_iter:
        previous = here.grad_norm
        scale(1.0 / previous, here.grad, here.grad)
        truncated_cg(
            run, work, here.grad, np.inf, max(target / previous, 1e-17), max_iter - run.nit
        )
        if work.stop == Stop.NEGATIVE_CURVATURE.value:
            fail("operator must be positive definite, but has a direction of curvature <= 0", ())
        run.nit += work.iterations
        combine(1.0, here.x, previous, work.step, here.x)
        hessian(run, here.x, here.grad)
        combine(1.0, here.grad, -1.0, b, here.grad)
        here.grad_norm = length(here.grad)
    here.fun = 0.5 * (dot(here.x, here.grad) - dot(here.x, b))
    if here.grad_norm <= target:
        run.status = Status.CONVERGED.value
    elif work.stop == Stop.NOT_FINITE.value or not here.grad_norm < np.inf:
        run.status = Status.NOT_FINITE.value
    else:
        run.status = Status.MAX_ITER.value if run.nit >= max_iter else Status.STALLED.value
