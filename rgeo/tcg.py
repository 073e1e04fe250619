"""Steihaug and Toint's truncated conjugate gradients, on any symmetric operator.

The loop is `truncated_cg`, which trust regions, Newton's method and linear CG share.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from rgeo._native.jit import linked
from rgeo._native.memory import empty, enum_member
from rgeo._native.owned import as_point, record
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, copy, length
from rgeo._solver.given_options import count_or, given_or
from rgeo._solver.linear_system import (
    System,
    bind_operators,
    bound_system,
    close_system,
    open_system,
    subproblem_of,
)
from rgeo._steps.forcing import check_forcing, default_limit, forcing
from rgeo._steps.steihaug import truncated_cg
from rgeo._steps.subproblem import Stop, Subproblem

__all__ = ["Step", "Stop", "solve"]


class Step(NamedTuple):
    """The step `eta`, `h_eta` = H eta, the model's value, why CG stopped, and its products."""

    eta: Array
    h_eta: Array
    model: float
    stop: Stop
    nit: int


@solver(rewrite=functools.partial(bind_operators, "grad"))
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
    operator : a function `(u, *args)` that gives H u, or from Python also a dense or sparse matrix
        or a `LinearOperator`. H is symmetric, and need not be definite.
    grad : a real or complex array of any shape.
    preconditioner : the same for a positive definite P near inv(H).
        The region is then <eta, inv(P) eta> <= radius^2.
    kappa, theta : stop at the residual |grad| min(kappa, |grad|^theta), which is rule (11).
    max_iter : limit on products with H. Default: four times the dimension, plus 10.
    """
    limit = count_or("max_iter", given_or(max_iter, np.inf), 0)
    problem, g = bound_system(operator, preconditioner, args, grad, "grad")
    eta, h_eta, system = empty(g.shape, g), empty(g.shape, g), open_system(record(problem))
    limits = float(radius), float(kappa), float(theta), limit or default_limit(len(g))
    work = _solve(system, g, *limits, eta, h_eta)
    model, stop, nit = work.model, enum_member(Stop, work.stop), work.iterations
    close_system(system)
    return Step(as_point(problem, eta), as_point(problem, h_eta), model, stop, nit)


@linked(on_error=close_system)
def _solve(
    system: System,
    g: Vector,
    radius: float,
    kappa: float,
    theta: float,
    max_iter: int,
    eta: Vector,
    h_eta: Vector,
) -> Subproblem:
    if not radius > 0.0:
        fail("radius must be positive, not {}", (radius,))
    check_forcing(kappa, theta)
    work = subproblem_of(system, len(g))
    work.weight = 1.0
    truncated_cg(work, g, radius, forcing(length(g), 1.0, kappa, theta), max_iter)
    copy(work.step, eta)
    combine(1.0, work.residual, -1.0, g, h_eta)
    return work
