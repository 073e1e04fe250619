"""Least squares, by the Gauss-Newton method with a line search or by Levenberg-Marquardt.

Section 8.4 of Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds".
"""

# `_iterate` is the loop. `_trust` is an iteration of Levenberg-Marquardt, and `_search` one of
# Gauss-Newton.

from typing import Any

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Result, Status
from rgeo._bundle.space import carry, inner
from rgeo._fit.box import Box, bounded_step, enter, new_box, verify_face
from rgeo._fit.linear_solvers import (
    CHOLESKY,
    LINEAR_SOLVERS,
    QR,
    Stepper,
    leap,
    minimise,
    new_stepper,
    outdoes_verification,
    take_model,
)
from rgeo._fit.model import Model, adapt_caution, check_adjoint, linearize, misfit, model_verdict
from rgeo._fit.qr_step import correct_step
from rgeo._fit.sparse_correction import correct_sparse_step
from rgeo._fit.sparse_step import adapt_damping
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import choice, fail
from rgeo._numerics.loss import LOSSES
from rgeo._objective.evaluation import differentiate, evaluate
from rgeo._residuals.residual import check_sparsity, has_residual, is_differenced, set_loss
from rgeo._run.course import advance, set_status
from rgeo._run.history import announce
from rgeo._run.moves import move
from rgeo._run.state import JVP, Run, reach
from rgeo._scaling.noise import measure_noise, rounding
from rgeo._solver.given_bounds import bound_fit, flat_bounds
from rgeo._solver.given_options import count_or, given_or
from rgeo._solver.lifecycle import abandon, begin, finish, start
from rgeo._solver.repetition import is_due
from rgeo._steps.step_length import Line, aim, new_line, try_step, wolfe
from rgeo._stopping.model_verdict import ARRIVED, NO_GAIN, UNSURE, report_progress, report_verdict
from rgeo._stopping.rule import apply_rule, is_doubtful
from rgeo._stopping.stalls import slope_is_wrong
from rgeo._stopping.verification import verify

__all__ = ["solve"]

_METHODS = "lm, gn"
_PATIENCE = 5.0
_SPENT = 1e-10  # of the cost


class _Method(metaclass=Struct):
    model: Model
    stepper: Stepper
    box: Box  # if there are bounds
    line: Line  # its direction is the step proposed
    radius: float  # in the scaled variables
    least_promise: float
    gain: float  # of the last step that was accepted


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 5000,
    max_time: float | None = None,
    history: bool = False,
    method: str = "lm",
    loss: str = "linear",
    f_scale: float = 1.0,
    linear_solver: str = "auto",
    max_inner: int | None = None,
    ftol: float | None = None,
    bounds: Any = None,
) -> Result:
    """Minimise the squares of a `Problem`'s residual r from x0.

    The result's `fun` is sum(s^2 rho(r^2 / s^2)) / 2, which for the linear loss is |r|^2 / 2. Its
    `nfev` counts residuals, `ngev` Jacobians, and `nhev` the further calls of jvp and vjp.

    Parameters
    ----------
    gtol : stop when the Riemannian gradient's norm is at most this. Default: go on until the part
        of r that the Jacobian can explain is 1e-10 of r, or rounding, whatever the scales.
    max_iter, max_time, history : as for `rtr.solve`.
    method : "lm", a trust region in scaled variables (8.34), or "gn", a line search along the
        Gauss-Newton step (Algorithm 14).
    loss : rho(z) is z for "linear", min(z, 1) + 2 max(sqrt(z) - 1, 0) for "huber",
        2 sqrt(1 + z) - 2 for "soft_l1", log(1 + z) for "cauchy" and arctan(z) for "arctan".
    f_scale : s, the size from which a residual counts as an outlier.
    linear_solver : "qr" factorises the Jacobian in a tangent basis, and "lsqr" only multiplies by
        it. For a sparse one, "cholesky" factorises J'J, and "cg" iterates with a part of that
        factor. "auto" chooses by the Jacobian's form and size.
    max_inner : limit on the iterations of a linear solver in one step. Default: 100 dim.
    ftol : also stop, with success, once steps gain less than this part of the cost, and the
        undamped step does too.
    bounds : `(low, high)`, each a point or one number for all Euclidean variables. Only those can
        have finite bounds. `grad_norm` then leaves out the slopes that bounds hold.
    """
    is_damped, rho = choice(method, _METHODS, "method") == 0, choice(loss, LOSSES, "loss")
    which = choice(linear_solver, LINEAR_SOLVERS, "linear_solver")
    limit = count_or("max_inner", given_or(max_inner, np.inf), 0)
    low, high = flat_bounds(problem, bounds)
    run = start(problem, x0, gtol, max_iter, max_time, history)
    while is_due(run):
        _fit(run, is_damped, rho, float(f_scale), which, limit, given_or(ftol, 0.0), low, high)
    return finish(problem, run)


@linked(on_error=abandon)
def _fit(
    run: Run,
    is_damped: bool,
    loss: int,
    f_scale: float,
    which: int,
    max_inner: int,
    ftol: float,
    low: Vector,
    high: Vector,
) -> None:
    if not has_residual(run.objective):
        fail("gauss_newton.solve needs a problem with a residual", ())
    if not 0.0 <= ftol < 1.0:
        fail("ftol must be at least 0 and less than 1, not {}", (ftol,))
    set_loss(run, loss, f_scale)
    if len(low):
        bound_fit(run, low, high)
    begin(run, _PATIENCE)
    method = new(run.arena, _Method)
    method.stepper = new_stepper(run, which, is_damped, max_inner or 100 * run.space.dim)
    method.model, method.line = method.stepper.model, new_line(run, False, 1e-4, 0.9)
    method.model.ftol = ftol
    if len(run.bounds.low):
        method.box = new_box(run, method.model)
    if has(run.objective.problem, JVP) and run.space.dim > 0:
        check_adjoint(run, method.model)
    method.radius = method.least_promise = method.gain = np.inf
    _iterate(run, method)
    if run.status == Status.STALLED.value and not is_differenced(run.objective):
        _suspect_jacobian(run, method)
    if run.objective.problem.sparsity and run.nit > 0 and run.here.grad_norm < np.inf:
        check_sparsity(run, run.here)  # a derivative may have been zero at the start


@linked(lean=True)
def _iterate(run: Run, method: _Method) -> None:
    """Linearise the residual, minimise that model, and move by one of the two methods."""
    model = method.model
    _examine(run, method)
    while not _is_over(run, method):
        before, tolerance = run.here.fun, model.ftol * run.here.fun
        if tolerance > 0.0 and min(model.promise, max(method.gain, model.fall)) < tolerance:
            _leap(run, method, tolerance, Status.CONVERGED.value)
        elif _is_spent(run, method):
            _leap(run, method, _SPENT * before, Status.ROUNDING.value)
        elif method.stepper.is_damped:
            _trust(run, method)
        else:
            _search(run, method)
        if run.status <= Status.ROUNDING.value or run.status == Status.BAD_GRADIENT.value:
            return
        method.gain = before - run.here.fun if run.path.accepted else np.inf
        _examine(run, method)


@helper(lean=True)
def _is_spent(run: Run, method: _Method) -> bool:
    """The points of a bundle may recede for ever, until they cease to matter. Then the model's
    minimum is out of reach, no variable alone gains anything, and nor do steps."""
    is_slight = max(method.gain, method.model.fall) < _SPENT * run.here.fun
    is_level = run.stopping.gtol < 0.0 and run.stopping.verdict == UNSURE and run.nit >= 50
    return is_slight and is_level and outdoes_verification(run, method.stepper)


@linked(lean=True)
def _is_over(run: Run, method: _Method) -> bool:
    """A verdict that the model cannot vouch for is checked, and the run may go on after all."""
    while apply_rule(run):
        if not is_doubtful(run):
            return True
        if outdoes_verification(run, method.stepper):
            _leap_if_unsure(run, method)
        elif len(run.bounds.low):
            verify_face(run, method.box)
        else:
            verify(run)
        if run.status != Status.RUNNING.value:
            return True
        _examine(run, method)
    return False


@helper(lean=True)
def _leap_if_unsure(run: Run, method: _Method) -> None:
    if (
        run.stopping.verdict in (ARRIVED, NO_GAIN)
        or run.here.grad_norm == 0.0
        or run.nit >= run.request.max_iter
    ):
        return
    status = run.status
    set_status(run, Status.RUNNING.value)
    _leap(run, method, _SPENT * run.here.fun, status)
    if run.status == Status.RUNNING.value and not (run.path.accepted or run.budget.expired):
        set_status(run, Status.STALLED.value)


@linked(lean=True)
def _examine(run: Run, method: _Method) -> None:
    """Model the residual if the point is new, propose a step, and inform the stopping rule."""
    model, stepper = method.model, method.stepper
    if not max(run.stopping.gtol, 0.0) < run.here.grad_norm < np.inf or run.space.dim == 0:
        return  # the run is over
    if run.nit == 0 or run.path.accepted:
        linearize(run, model)
        if len(run.bounds.low):
            enter(run, stepper, method.box, True)
        else:
            take_model(run, stepper, True)
    first = run.nit == 0 and stepper.is_damped and stepper.solver != CHOLESKY
    _propose(run, method, _first_radius(run, model) if first else method.radius)
    if np.isnan(model.fall):
        set_status(run, Status.NOT_FINITE.value)
    report_verdict(run, model_verdict(run, model), model.sees_all)
    if model.promise < 0.9 * method.least_promise:
        method.least_promise = model.promise
        report_progress(run)


@linked(lean=True)
def _propose(run: Run, method: _Method, radius: float) -> None:
    """Minimise the model within the radius, and aim the line along that step."""
    method.radius = radius
    if len(run.bounds.low):
        bounded_step(run, method.stepper, method.box, radius, method.line.direction)
    else:
        minimise(run, method.stepper, radius, method.line.direction)
    aim(run, method.line)  # its status on the angle would refuse good steps in scaled variables


@helper(lean=True)
def _first_radius(run: Run, model: Model) -> float:
    return max(model.terms, misfit(run))


@linked(lean=True)
def _trust(run: Run, method: _Method) -> None:
    """One iteration of Levenberg-Marquardt."""
    model, ratio = method.model, _try_step(run, method)
    if method.stepper.solver == CHOLESKY:  # to seek the edge of a region would take several factors
        adapt_damping(method.stepper.sparse, ratio)
        method.radius = np.inf if ratio > 1e-4 else 0.5 * model.size
    elif not ratio >= 0.25:
        method.radius = (0.5 if ratio > 0.0 else 0.25) * model.size
    elif ratio > 0.75:
        method.radius = max(method.radius, (10.0 if abs(ratio - 1) < 1e-3 else 2.0) * model.size)
    adapt_caution(run, ratio)
    advance(run, method.line.length, ratio > 1e-4)


@linked(lean=True)
def _correct(run: Run, method: _Method) -> None:
    """Try to make up for a step that fell short; for a sparse one only if it gained nothing."""
    stepper, step, is_corrected = method.stepper, method.line.direction, False
    if stepper.solver == QR and not (len(run.bounds.low) and method.box.has_clipped):
        is_corrected = correct_step(run, method.model, stepper.dense, step)
        if is_corrected:
            move(run, step, run.trial)
            evaluate(run, run.trial)
    elif stepper.solver == CHOLESKY and run.trial.fun > run.here.fun:
        is_corrected = correct_sparse_step(run, method.model, stepper.sparse, step)
    if is_corrected:
        aim(run, method.line)


@helper(lean=True)
def _try_step(run: Run, method: _Method) -> float:
    """Evaluate the trial point. Returns the real fall over the model's, or NaN."""
    space, here, trial, line = run.space, run.here, run.trial, method.line
    step, fall = line.direction, method.model.fall
    move(run, step, trial)
    evaluate(run, trial)
    if here.fun - trial.fun + rounding(run) < 0.75 * fall:
        _correct(run, method)
    real_fall = here.fun - trial.fun
    if not real_fall + rounding(run) > 0.25 * fall:
        measure_noise(run, step, line.length)
    by_slopes = fall < rounding(run) and abs(real_fall) <= rounding(run)
    if not (by_slopes or real_fall > 1e-4 * fall):
        return real_fall / fall
    differentiate(run, trial)
    if by_slopes:  # the costs are rounding, but the trapezoid rule is nearly exact
        carry(space, here.x, step, trial.x, step, line.carried)
        real_fall = -0.5 * (line.slope + inner(space, trial.x, trial.grad, line.carried))
    return real_fall / fall if trial.grad_norm < np.inf else np.nan


@linked(lean=True)
def _search(run: Run, method: _Method) -> None:
    """One iteration of Algorithm 14. Near a loss of rank its step is absurdly long and almost
    level. So a step is damped if it is that long, or if the last had to be cut a hundredfold."""
    model, line = method.model, method.line
    longest = 1e3 * max(reach(run), run.space.typical_distance)
    if line.length > longest:
        _propose(run, method, 1e-2 * model.size * longest / line.length)
    is_corrected = method.stepper.solver == CHOLESKY and _succeeds_if_corrected(run, method)
    t = 1.0 if is_corrected else _descend(run, line)
    if t == 0.0 and method.radius == np.inf and run.stopping.verdict != NO_GAIN:
        _propose(run, method, min(_first_radius(run, model), 0.1 * model.size))
        t = _descend(run, line)
    adapt_caution(run, t)
    damped = model.size > 0.9 * method.radius
    method.radius = 4.0 * t * model.size if t > 0.0 and (damped or t < 1e-2) else np.inf
    advance(run, t * line.length, t > 0.0)


@linked(lean=True)
def _succeeds_if_corrected(run: Run, method: _Method) -> bool:
    """Whether the whole step fails as it is, but does well once corrected."""
    line = method.line
    if not try_step(run, line, 1.0) > 0.0:
        return False
    if not correct_sparse_step(run, method.model, method.stepper.sparse, line.step):
        return False
    differentiate(run, run.trial)
    return run.trial.grad_norm < np.inf


@helper(lean=True)
def _descend(run: Run, line: Line) -> float:
    return wolfe(run, line, 1.0) if -np.inf < line.slope < 0.0 else 0.0


@linked(lean=True)
def _leap(run: Run, method: _Method, tolerance: float, status: int) -> None:
    """Steps may gain little only because they are damped. So try the undamped one, and parts of it.
    The run ends if that gains little too, unless the edge of the cost's domain was in the way."""
    line, t, change = method.line, 1.0, 0.0
    if not (len(run.bounds.low) and method.box.has_clipped):
        leap(run, method.stepper, line.direction)
    aim(run, line)
    least, is_taken = max(rounding(run), 0.02 * tolerance), False
    while least < -t * (1.0 - 0.5 * t) * line.slope < np.inf and not (
        is_taken or run.budget.expired
    ):
        change = try_step(run, line, t)
        if change < -least:
            differentiate(run, run.trial)
            is_taken = run.trial.grad_norm < np.inf
        t, least = t if is_taken else 0.5 * t, max(tolerance, least)
    if is_taken or np.isnan(change) or run.budget.expired:
        advance(run, t * line.length, is_taken)
        if is_taken and -change <= tolerance:
            set_status(run, status)
            announce(run)
        elif is_taken and t == 1.0 and method.stepper.solver == CHOLESKY:
            method.stepper.sparse.damping, method.radius = 0.0, np.inf
    elif t < 1.0 and slope_is_wrong(run, 0.1 * t, line.direction):
        set_status(run, Status.BAD_GRADIENT.value)
    else:
        set_status(run, status)


@linked(lean=True)
def _suspect_jacobian(run: Run, method: _Method) -> None:
    """In badly scaled variables a wrong slope shows only along a step that is scaled too."""
    size = max(1e-4 * misfit(run), 1e-6 * method.model.terms)
    _propose(run, method, size)
    if slope_is_wrong(run, size / method.model.size, method.line.direction):
        set_status(run, Status.BAD_GRADIENT.value)
