"""Steihaug and Toint's truncated conjugate gradients, on any symmetric operator.

The loop is `truncated_cg`, which trust regions, Newton's method and linear CG share.
"""

from typing import Any, NamedTuple

import numpy as np

from rgeo._native.jit import linked
from rgeo._native.memory import enum_member
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, length
from rgeo._solver.forcing import check_forcing, default_limit, forcing
from rgeo._solver.lifecycle import count_or, given_or
from rgeo._solver.operator_run import exported, open_linear
from rgeo._solver.run import Run, close
from rgeo._solver.steihaug import truncated_cg
from rgeo._solver.subproblem import Stop, Subproblem, new_subproblem

__all__ = ["Step", "Stop", "solve"]


class Step(NamedTuple):
    """The step `eta`, `h_eta` = H eta, the model's value, why CG stopped, and its products."""

    eta: Array
    h_eta: Array
    model: float
    stop: Stop
    nit: int


@solver
def solve(
    operator: Any,
    grad: Array,
    radius: float,
    args: tuple[Any, ...] = (),
    preconditioner: Any = None,
    kappa: float = 0.1,
    theta: float = 1.0,
    max_iter: int | None = None,
) -> Step:
    """Lower the model <grad, eta> + <eta, H eta> / 2 over |eta| <= radius.

    Algorithm 2 of Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds" (2004).

    Parameters
    ----------
    operator : a jitted `(u, *args)` that gives H u. H is symmetric, and need not be definite.
    grad : a real or complex array of any shape.
    preconditioner : a jitted `(u, *args)` that gives P u, for a positive definite P near inv(H).
        The region is then <eta, inv(P) eta> <= radius^2.
    kappa, theta : stop at the residual |grad| min(kappa, |grad|^theta), which is rule (11).
    max_iter : limit on products with H. Default: four times the dimension, plus 10.
    """
    limit = count_or("max_iter", given_or(max_iter, np.inf), 0)
    problem, run = open_linear(operator, preconditioner, args, grad, "grad")
    work = _solve(run, float(radius), float(kappa), float(theta), limit or default_limit(run))
    eta, h_eta = exported(problem, work.step), exported(problem, work.residual)
    step = Step(eta, h_eta, work.model, enum_member(Stop, work.stop), work.iterations)
    close(run)
    return step


@linked(on_error=close)
def _solve(run: Run, radius: float, kappa: float, theta: float, max_iter: int) -> Subproblem:
    if not radius > 0.0:
        fail("radius must be positive, not {}", (radius,))
    check_forcing(kappa, theta)
    work, grad = new_subproblem(run), run.here.grad
    work.weight = 1.0
    truncated_cg(run, work, grad, radius, forcing(length(grad), 1.0, kappa, theta), max_iter)
    combine(1.0, work.residual, -1.0, grad, work.residual)
    return work
