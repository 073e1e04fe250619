"""Newton's method, for the critical points of a cost and the zeros of a vector field.

Section 8.2 of Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds", and
iteration (2) of Hüper and Trumpf, "Newton-like methods for numerical optimization on manifolds".
"""

from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.arena import new
from rgeo._bundle.result import Result, Status
from rgeo._bundle.space import Space, norm
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import Struct, address_of, at
from rgeo._native.owned import record
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import choice, fail
from rgeo._numerics.vectors import copy, largest
from rgeo._objective.derived import derive
from rgeo._objective.evaluation import has_cost
from rgeo._objective.second_derivatives import has_hessian, set_difference_length
from rgeo._run.basis import follow
from rgeo._run.course import advance, set_status
from rgeo._run.state import Run, reach
from rgeo._solver.given_options import count_or, given_or
from rgeo._solver.lifecycle import abandon, finish, settle, start
from rgeo._solver.repetition import is_due
from rgeo._steps.forcing import check_forcing, default_limit, forcing
from rgeo._steps.krylov import Lanczos, gradient_descent, minres, new_lanczos
from rgeo._steps.newton_equation import (
    gradient_scale,
    minimize_model,
    needed_grad_norm,
    new_newton_equation,
)
from rgeo._steps.newton_matrix import (
    Jacobian,
    assemble,
    downhill_step,
    exact_step,
    new_jacobian,
    pull_back,
)
from rgeo._steps.step_length import (
    Line,
    aim,
    aim_downhill,
    first_step,
    usual_line,
    wolfe,
)
from rgeo._steps.subproblem import Stop, Subproblem
from rgeo._stopping.verification_schedule import choose_units, finished
from rgeo._zeros.arrival import has_arrived, new_arrival
from rgeo._zeros.damping import (
    Damping,
    damped_step,
    measure_field,
    measure_places,
    new_damping,
    start_again,
    whole_step,
)
from rgeo._zeros.difference_columns import Columns, difference_jacobian, new_columns

__all__ = ["solve"]

_LINEAR_SOLVERS = "auto, basis, cg, minres, descent"
_AUTO, _BASIS, _CG, _MINRES, _DESCENT = range(5)
_PATIENCE = 8.0
_SMALL = 200  # dimensions in which a factorisation is as cheap as MINRES
_FINEST = 1e-8  # the part of its residual that an inner iteration can leave, despite rounding


class _Method(metaclass=Struct):
    linear_solver: int
    pure: bool
    kappa: float
    theta: float
    max_inner: int
    difference: float
    difference_ratio: float
    reference: float  # for the forcing term
    chart: int
    jacobian: Jacobian
    subproblem: Subproblem
    lanczos: Lanczos
    damping: Damping
    columns: Columns
    seeks_zero: bool  # and not descent
    has_columns: bool


@generic
def _address(chart: Any) -> Any:
    if isinstance(chart, types.NoneType):
        return lambda chart: 0
    return lambda chart: address_of(record(chart))


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 1000,
    max_time: float | None = None,
    history: bool = False,
    pure: bool = False,
    linear_solver: str = "auto",
    kappa: float = 0.1,
    theta: float = 1.0,
    max_inner: int | None = None,
    difference: float | None = None,
    difference_ratio: float | None = None,
    chart: Any = None,
) -> Result:
    """Find a minimum of a `Problem`'s cost, or a zero of its `field`, from x0.

    For a field, the result's `grad_norm` is the field's norm and `fun` is half its square. Without
    `gtol`, a field or a pure run succeeds when each entry of the field or gradient is rounding.

    Parameters
    ----------
    gtol, max_iter, max_time, history : as for `rtr.solve`.
    pure : take every step whole. The run then goes to whichever critical point is near, if to any.
        Otherwise steps are turned downhill and searched along, or shortened until a field shrinks.
    linear_solver : "basis" factorises the matrix in a tangent basis. "cg" and "descent" need
        positive curvature and stop where they find none. "minres" takes any symmetric operator.
        "auto" is "cg", but "basis" for a field, and "basis" or "minres" by size for a pure run.
    kappa, theta, max_inner : how closely the iterative solvers work, as for `rtr.solve`.
    difference : the step h of finite differences, used when there is no Hessian or Jacobian.
    difference_ratio : make h this multiple of the gradient's or field's norm, and at most
        `difference`. That keeps convergence quadratic (Proposition 8.2.3).
    chart : the same manifold with another retraction. The step is then Newton's for the cost
        composed with that retraction, and the problem's own carries it out (Hüper and Trumpf).
    """
    which = choice(linear_solver, _LINEAR_SOLVERS, "linear_solver")
    limit = count_or("max_inner", given_or(max_inner, np.inf), 0)
    steps = given_or(difference, np.inf), given_or(difference_ratio, np.inf)
    run = start(problem, x0, gtol, max_iter, max_time, history)
    while is_due(run):
        _find(run, which, bool(pure), float(kappa), float(theta), limit, steps, _address(chart))
    return finish(problem, run)


@helper
def _choose_solver(run: Run, which: int, pure: bool, chart: int) -> int:
    space, needs_matrix = run.space, chart != 0 or not has_cost(run)
    if chart and not (at(Space, chart).size == space.size and at(Space, chart).dim == space.dim):
        fail("chart must be the problem's manifold, with another retraction", ())
    if chart and not has_cost(run):
        fail("chart needs a cost to pull back, not a field", ())
    if needs_matrix and which != _AUTO and which != _BASIS:
        fail("linear_solver must be 'basis' for a field or with a chart", ())
    if which != _AUTO:
        return which
    if needs_matrix or (pure and space.dim <= _SMALL):
        return _BASIS
    return _MINRES if pure else _CG


@linked(on_error=abandon)
def _find(
    run: Run,
    which: int,
    pure: bool,
    kappa: float,
    theta: float,
    max_inner: int,
    steps: tuple[float, float],
    chart: int,
) -> None:
    check_forcing(kappa, theta)
    if not (steps[0] > 0.0 and steps[1] > 0.0):
        fail("difference and difference_ratio must be positive", ())
    method, line = new(run.arena, _Method), usual_line(run)
    method.linear_solver = which = _choose_solver(run, which, pure, chart)
    method.pure, method.kappa, method.theta, method.chart = pure, kappa, theta, chart
    method.difference, method.difference_ratio = steps
    method.max_inner = max_inner or default_limit(run.space.dim) * (25 if which == _DESCENT else 1)
    method.seeks_zero = pure or not has_cost(run)
    settle(run, _PATIENCE)
    derive(run, run.objective)
    measure_field(run, run.here)
    if not (method.seeks_zero and which == _BASIS):  # that matrix shows its own units
        choose_units(run)
    if which == _BASIS:
        method.jacobian = new_jacobian(run)
    elif which == _CG:
        method.subproblem = new_newton_equation(run)
    else:
        method.lanczos = new_lanczos(run)
    if method.seeks_zero:
        _seek_zero(run, line, method)
    else:
        _descend(run, line, method)


@linked(lean=True)
def _descend(run: Run, line: Line, method: _Method) -> None:
    while not finished(run) and _solve_equation(run, line, method):
        _end_iteration(run, line, method, _search_downhill(run, line))


@linked(lean=True)
def _seek_zero(run: Run, line: Line, method: _Method) -> None:
    if method.linear_solver == _BASIS:
        method.damping = new_damping(run, method.jacobian)
        is_prescribed = min(method.difference, method.difference_ratio) < np.inf
        method.has_columns = not (has_hessian(run) or is_prescribed)
        if method.has_columns:
            method.columns = new_columns(run, method.jacobian, method.damping.places)
    has_failed = _take_steps(run, line, method)
    if has_failed and not method.pure and start_again(run, method.damping):
        _take_steps(run, line, method)


@linked(lean=True)
def _take_steps(run: Run, line: Line, method: _Method) -> bool:
    """Returns whether they stalled away from any zero."""
    arrival = new_arrival(run)
    while not has_arrived(run, arrival):
        if method.has_columns or not method.pure:
            measure_places(run, method.damping)
        if not _solve_equation(run, line, method):
            return False
        line.length = norm(run.space, run.here.x, line.direction)
        t = whole_step(run, line) if method.pure else damped_step(run, method.damping, line)
        _end_iteration(run, line, method, t)
    return run.status == Status.STALLED.value and not arrival.is_at_zero


@helper(lean=True)
def _end_iteration(run: Run, line: Line, method: _Method, t: float) -> None:
    method.reference = gradient_scale(run, line.length)
    advance(run, t * line.length, t > 0.0)
    if t > 0.0 and method.linear_solver == _BASIS:
        follow(run, method.jacobian.basis)


@helper(lean=True)
def _search_downhill(run: Run, line: Line) -> float:
    """Search along the Newton step, or failing that along the gradient."""
    t = 0.0
    if aim(run, line):
        # Where the curvature is nearly zero the Newton step is absurdly long.
        longest = 8.0 * max(run.space.typical_distance, reach(run))
        t = wolfe(run, line, min(1.0, longest / line.length))
    if t == 0.0 and aim_downhill(run, line):
        t = wolfe(run, line, first_step(run, line))
    return t


@linked(lean=True)
def _solve_equation(run: Run, line: Line, method: _Method) -> bool:
    """Put the Newton step in the line's direction. If it is not finite, the run ends."""
    h = min(method.difference, method.difference_ratio * run.here.grad_norm)
    set_difference_length(run, max(h, 1e-8 * reach(run)) if h < np.inf else 0.0)
    if method.linear_solver == _BASIS:
        is_finite = _factorise(run, method, line.direction)
    else:
        is_finite = _iterate(run, method, line.direction)
    if not is_finite:
        set_status(run, Status.NOT_FINITE.value)
    return is_finite


@helper(lean=True)
def _factorise(run: Run, method: _Method, step: Vector) -> bool:
    if method.has_columns:
        difference_jacobian(run, method.columns)
    else:
        assemble(run, method.jacobian)
    if not largest(method.jacobian.transposed) < np.inf:
        return False
    if method.chart:
        pull_back(run, method.jacobian, at(Space, method.chart))
    if method.seeks_zero:
        exact_step(run, method.jacobian, step)
    else:
        downhill_step(run, method.jacobian, step)
    return largest(step) < np.inf


@helper(lean=True)
def _iterate(run: Run, method: _Method, step: Vector) -> bool:
    here, which = run.here, method.linear_solver
    target = forcing(here.grad_norm, method.reference, method.kappa, method.theta)
    if method.seeks_zero:  # each entry counts, however small the norm is
        target = max(target, 0.9 * run.request.gtol, min(method.kappa, _FINEST) * here.grad_norm)
    else:
        target = max(target, needed_grad_norm(run))
    if which == _CG:
        work = method.subproblem
        minimize_model(run, work, here.grad, np.inf, target, method.max_inner)
        copy(work.step, step)
        return work.stop != Stop.NOT_FINITE.value or work.size > 0.0
    if which == _MINRES:
        minres(
            run, method.lanczos, target / here.grad_norm, method.max_inner, not method.pure, step
        )
    else:
        gradient_descent(run, method.lanczos, target / here.grad_norm, method.max_inner, step)
    return largest(step) < np.inf
