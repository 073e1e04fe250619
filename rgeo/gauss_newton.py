"""Least squares, by the Gauss-Newton method with a line search or by Levenberg-Marquardt.

Section 8.4 of Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds".
"""

# `_iterate` is the loop. `_trust` is an iteration of Levenberg-Marquardt, and `_search` one of
# Gauss-Newton.

from typing import Any

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Result, Status
from rgeo._bundle.roles import Function
from rgeo._fit.box import JUDGED, bounded_step, enter, new_box, verify_face
from rgeo._fit.fences import widen
from rgeo._fit.influence import keeps_influence, new_influence
from rgeo._fit.inverse_hessian import invert, new_inverse
from rgeo._fit.leap import SPENT, is_spent, leap_if_unsure, try_leap
from rgeo._fit.linear_solvers import (
    CHOLESKY,
    LINEAR_SOLVERS,
    has_whole_factor,
    minimise,
    new_stepper,
    outdoes_verification,
    take_model,
)
from rgeo._fit.method import Method, has_clipped, is_boxed, is_fenced, release_fences
from rgeo._fit.model import (
    Model,
    adapt_caution,
    check_adjoint,
    has_misfit,
    linearize,
    misfit,
    model_verdict,
)
from rgeo._fit.retreat import (
    begin_afresh,
    is_at_edge,
    is_drifting,
    leave_corner,
    leave_plateau,
    return_to_best,
    take_back,
)
from rgeo._fit.soft_directions import find_soft_directions, hides_nothing, soft_error
from rgeo._fit.sparse_step import adapt_damping
from rgeo._fit.trial import succeeds_if_corrected, try_proposal
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, at
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import choice, fail
from rgeo._numerics.loss import OwnLoss, given_loss
from rgeo._residuals.residual import check_sparsity, has_residual, is_differenced, set_loss
from rgeo._residuals.soft_differences import EXACT
from rgeo._run.course import advance, has_ended, note_step, set_status
from rgeo._run.state import JVP, InverseHessian, Run, reach
from rgeo._scaling.noise import rounding
from rgeo._scaling.preconditioning import offer_model
from rgeo._solver.given_bounds import bound_fit, flat_bounds
from rgeo._solver.given_options import count_or, given_or
from rgeo._solver.lifecycle import abandon, begin, finish, start
from rgeo._solver.repetition import is_due
from rgeo._steps.step_length import aim, backtrack, usual_line, wolfe
from rgeo._stopping.model_verdict import (
    ARRIVED,
    ELSEWHERE,
    NO_GAIN,
    UNSURE,
    report_progress,
    report_verdict,
)
from rgeo._stopping.resolution import has_run_off
from rgeo._stopping.rule import apply_rule, is_doubtful, resume
from rgeo._stopping.stalls import slope_is_wrong

__all__ = ["solve"]

_METHODS = "lm, gn"
_PATIENCE = 5.0


def _pass_own_loss(given: dict[str, Any]) -> dict[str, Any] | None:
    return {"loss": OwnLoss(id(given["loss"]))} if callable(given["loss"]) else None


@solver(rewrite=_pass_own_loss)
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 5000,
    max_time: float | None = None,
    history: bool = False,
    method: str = "lm",
    loss: str | Function = "linear",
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
        2 sqrt(1 + z) - 2 for "soft_l1", log(1 + z) for "cauchy" and arctan(z) for "arctan". From
        Python it may be a function, as for `least_squares`.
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
    is_damped, rho = choice(method, _METHODS, "method") == 0, given_loss(loss)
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
    method = new(run.arena, Method)
    method.stepper = new_stepper(run, which, is_damped, max_inner or 100 * run.space.dim)
    method.model, method.line = method.stepper.model, usual_line(run)
    method.model.ftol = ftol
    if len(run.bounds.low):
        method.box = new_box(run, method.model)
    if has(run.objective.problem, JVP) and run.space.dim > 0:
        check_adjoint(run, method.model)
    method.radius = method.least_promise = method.gain = method.sharpened_fun = np.inf
    method.influence, method.is_fresh, method.is_stale = new_influence(run), True, True
    _iterate(run, method)
    if method.retreats:
        return_to_best(run, method)
    elif run.status == Status.STALLED.value and not is_differenced(run.objective):
        _suspect_jacobian(run, method)
    if run.objective.problem.sparsity and run.nit > 0 and run.here.grad_norm < np.inf:
        check_sparsity(run, run.here)  # a derivative may have been zero at the start


@linked(lean=True)
def _iterate(run: Run, method: Method) -> None:
    """Linearise the residual, minimise that model, and move by one of the two methods."""
    model = method.model
    _examine(run, method, False)
    while not _is_over(run, method):
        before, tolerance = run.here.fun, model.ftol * run.here.fun
        is_slight = max(method.gain, model.fall) < tolerance and not is_fenced(method)
        if tolerance > 0.0 and (model.promise < tolerance or is_slight):
            try_leap(run, method, tolerance, Status.CONVERGED.value)
        elif is_spent(run, method):
            try_leap(run, method, SPENT * before, Status.ROUNDING.value)
        elif method.stepper.is_damped:
            _trust(run, method)
        else:
            _search(run, method)
        if run.status == Status.RUNNING.value:
            _examine(run, method, True)
            method.gain = before - run.here.fun if run.path.accepted else np.inf
        if is_drifting(run, method):
            leave_plateau(run, method)
            if method.is_stale:
                _examine(run, method, False)


@linked(lean=True)
def _is_over(run: Run, method: Method) -> bool:
    """Every run ends here. A verdict that the model cannot vouch for is checked, as is a variable
    that has ceased to matter, and the run may go on after all."""
    has_leapt = run.status in JUDGED
    while has_leapt or apply_rule(run):
        is_final = has_leapt and (
            method.model.ftol > 0.0 or outdoes_verification(run, method.stepper)
        )
        if not (_is_on_plateau(run, method) or is_final) and is_doubtful(run):
            if method.is_stale:
                _examine(run, method, False)
            if _sees_more(run, method):
                return has_ended(run)
            nit = run.nit
            _verify(run, method)
            if run.nit > nit and run.status in JUDGED:
                linearize(run, method.model)
                _is_on_plateau(run, method)
        if run.status != Status.RUNNING.value:
            return True
        has_leapt = False
        _examine(run, method, False)
    return False


@helper(lean=True)
def _is_on_plateau(run: Run, method: Method) -> bool:
    """If so, the run has either failed or gone back to try again."""
    is_default = run.stopping.gtol < 0.0 and run.status in JUDGED and run.space.dim > 0
    if not is_default or (run.stopping.is_trusted and len(run.bounds.low) == 0):
        return False
    return leave_corner(run, method) or leave_plateau(run, method)


@linked(lean=True)
def _sees_more(run: Run, method: Method) -> bool:
    """Whether differences along the soft directions show descent. If so the run goes on. Each round
    finds those directions better, from the Jacobian of the last."""
    may_miss = is_differenced(run.objective) and not run.stopping.is_trusted
    if not (may_miss and has_whole_factor(method.stepper)):
        return False
    has_fallen = run.here.fun < method.sharpened_fun - rounding(run)
    method.sharpened_fun, error = run.here.fun, np.inf
    while has_fallen and run.here.fun > rounding(run) and not run.budget.expired:
        is_found, method.is_stale = find_soft_directions(run, method.stepper), True
        if is_found:
            method.radius = method.least_promise = np.inf
        _examine(run, method, False)
        if is_found and run.stopping.verdict in (UNSURE, ELSEWHERE):
            note_step(run, reach(run), True, 0)
            resume(run)
            return True
        before, error = error, soft_error(run)
        has_fallen = is_found and EXACT < error < 0.1 * before
    return False


@helper(lean=True)
def _verify(run: Run, method: Method) -> None:
    is_settled = run.status != Status.STALLED.value and run.stopping.verdict in (ARRIVED, NO_GAIN)
    is_settled &= run.here.grad_norm > 0.0 and has_whole_factor(method.stepper)
    if is_settled and (run.stopping.is_trusted or hides_nothing(run, method.model)):
        if has_misfit(run):
            _challenge(run, method)
    elif outdoes_verification(run, method.stepper) and run.here.grad_norm > 0.0:
        leap_if_unsure(run, method)
    else:
        verify_face(run, method.box, False)


@linked
def _challenge(run: Run, method: Method) -> None:
    if address_of(method.inverse) == 0:
        method.inverse = new_inverse(run, method.stepper)
    release_fences(run, method)
    invert(run, method.inverse)
    offer_model(run, method.inverse.offered)
    verify_face(run, method.box, True)
    offer_model(run, at(InverseHessian, 0))
    if run.status == Status.RUNNING.value:
        begin_afresh(run, method)
    may_recede = outdoes_verification(run, method.stepper)  # as the points of a bundle do
    if run.status in JUDGED and has_run_off(run) and not (run.stopping.is_trusted or may_recede):
        set_status(run, Status.STALLED.value)


@linked(lean=True)
def _examine(run: Run, method: Method, is_step: bool) -> None:
    """Model the residual if the point is new, propose a step, and inform the stopping rule. A step
    that has thrown a variable to where it does not matter is taken back."""
    model, stepper = method.model, method.stepper
    if not run.here.grad_norm < np.inf or run.space.dim == 0:
        return
    is_new = method.is_stale or run.path.accepted
    if is_new:
        linearize(run, model)
        is_step &= run.path.accepted
        if not keeps_influence(run, model, method.influence, is_step):
            take_back(run, method)
        elif is_step and is_boxed(method):
            widen(run, method.box.fences)
    if run.here.grad_norm <= max(run.stopping.gtol, 0.0):
        report_verdict(run, run.stopping.verdict, False)
        return  # the run is over
    if is_new and is_boxed(method):
        enter(run, stepper, method.box, True)
    elif is_new:
        take_model(run, stepper, True)
    first = method.is_fresh and stepper.is_damped and stepper.solver != CHOLESKY
    method.is_fresh = method.is_stale = False
    _propose(run, method, _first_radius(run, model) if first else method.radius)
    if np.isnan(model.fall):
        set_status(run, Status.NOT_FINITE.value)
    report_verdict(run, model_verdict(run, model), model.sees_all)
    if model.promise < 0.9 * method.least_promise:
        method.least_promise = model.promise
        report_progress(run)


@linked(lean=True)
def _propose(run: Run, method: Method, radius: float) -> None:
    """Minimise the model within the radius, and aim the line along that step."""
    method.radius = radius
    if is_boxed(method):
        bounded_step(run, method.stepper, method.box, radius, method.line.direction)
    else:
        minimise(run, method.stepper, radius, method.line.direction)
    aim(run, method.line)  # its status on the angle would refuse good steps in scaled variables


@helper(lean=True)
def _first_radius(run: Run, model: Model) -> float:
    return max(model.terms, misfit(run))


@linked(lean=True)
def _trust(run: Run, method: Method) -> None:
    """One iteration of Levenberg-Marquardt."""
    model, ratio = method.model, try_proposal(run, method)
    if not ratio > 1e-4 and is_at_edge(run, method, 1.0):
        advance(run, method.line.length, False)
        return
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
def _search(run: Run, method: Method) -> None:
    """One iteration of Algorithm 14. Near a loss of rank its step is absurdly long and almost
    level. So a step is damped if it is that long, or if the last had to be cut a hundredfold."""
    model, line = method.model, method.line
    longest = 1e3 * max(reach(run), run.space.typical_distance)
    if line.length > longest:
        _propose(run, method, 1e-2 * model.size * longest / line.length)
    is_corrected = method.stepper.solver == CHOLESKY and succeeds_if_corrected(run, method)
    t = 1.0 if is_corrected else _descend(run, method)
    if t == 0.0 and method.radius == np.inf and run.stopping.verdict != NO_GAIN:
        _propose(run, method, min(_first_radius(run, model), 0.1 * model.size))
        t = _descend(run, method)
    is_blocked = t == 0.0 or (t < 1.0 and run.trial.fun - run.here.fun < 0.95 * t * line.slope)
    if is_blocked and is_at_edge(run, method, min(2.0 * t, 1.0) or 1.0):
        advance(run, line.length, False)
        return
    adapt_caution(run, t)
    damped = model.size > 0.9 * method.radius
    method.radius = 4.0 * t * model.size if t > 0.0 and (damped or t < 1e-2) else np.inf
    advance(run, t * line.length, t > 0.0)


@helper(lean=True)
def _descend(run: Run, method: Method) -> float:
    line = method.line
    if not -np.inf < line.slope < 0.0:
        return 0.0
    return backtrack(run, line, 1.0, 0.0, True) if has_clipped(method) else wolfe(run, line, 1.0)


@linked(lean=True)
def _suspect_jacobian(run: Run, method: Method) -> None:
    """In badly scaled variables a wrong slope shows only along a step that is scaled too."""
    size = max(1e-4 * misfit(run), 1e-6 * method.model.terms)
    _propose(run, method, size)
    if slope_is_wrong(run, size / method.model.size, method.line.direction):
        set_status(run, Status.BAD_GRADIENT.value)
