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
from rgeo._fit.lsqr import Lsqr, lsqr, new_lsqr, prepare
from rgeo._fit.model import (
    Model,
    adapt_caution,
    check_adjoint,
    linearize,
    misfit,
    new_model,
    outlook,
)
from rgeo._fit.qr_step import Dense, assemble, bend_step, dense_step, new_dense
from rgeo._fit.sparse_step import (
    CHEAPER,
    PARTIAL,
    WHOLE,
    Sparse,
    adapt_damping,
    new_sparse,
    sparse_step,
    take_point,
    undamped_step,
)
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Point
from rgeo._numerics.arguments import choice, fail
from rgeo._numerics.loss import LOSSES
from rgeo._numerics.vectors import copy
from rgeo._solver.basis import has_coordinates
from rgeo._solver.lifecycle import abandon, begin, count_or, finish, given_or, start
from rgeo._solver.objective import differentiate, evaluate, move
from rgeo._solver.oversight import finished
from rgeo._solver.residual import JVP, fit_of, has_residual, is_differenced, sample_of
from rgeo._solver.run import Run, reach
from rgeo._solver.step_length import Line, aim, new_line, try_step, wolfe
from rgeo._solver.stopping import (
    ARRIVED,
    NO_GAIN,
    advance,
    announce,
    measure_noise,
    rounding,
    slope_is_wrong,
)

__all__ = ["solve"]

_METHODS = "lm, gn"
_LINEAR_SOLVERS = "auto, qr, lsqr, cholesky, cg"
_AUTO, _QR, _LSQR, _CHOLESKY, _CG = range(5)
_PATIENCE = 5.0


class _Method(metaclass=Struct):
    model: Model
    line: Line  # its direction is the step proposed
    searches: bool
    solver: int
    max_inner: int
    dense: Dense
    iterative: Lsqr
    sparse: Sparse
    radius: float  # in the scaled variables
    least_promise: float
    gain: float  # of the last step that was accepted


@public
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
    loss : rho(z) is z for "linear", min(z, 1) + 2 max(sqrt(z) - 1, 0) for "huber" and log(1 + z)
        for "cauchy".
    f_scale : s, the size from which a residual counts as an outlier.
    linear_solver : "qr" factorises the Jacobian in a tangent basis, and "lsqr" only multiplies by
        it. "auto" is "qr" for dense Jacobians and for small problems.
    max_inner : limit on the iterations of LSQR in one step. Default: 100 dim.
    """
    searches, rho = choice(method, _METHODS, "method") == 1, choice(loss, LOSSES, "loss")
    which = choice(linear_solver, _LINEAR_SOLVERS, "linear_solver")
    limit = count_or("max_inner", given_or(max_inner, np.inf), 0)
    run = start(problem, x0, gtol, max_iter, max_time, history)
    _fit(run, searches, rho, float(f_scale), which, limit, given_or(ftol, 0.0))
    return finish(problem, run)


@helper(lean=True)
def _suits_qr(run: Run) -> bool:
    dim, sample = run.space.dim, sample_of(run.here)
    if has(run.problem, JVP) or sample.is_sparse or sample.is_in_blocks:
        return dim <= 100 and dim * (run.space.size + len(sample.residual)) <= 1 << 20
    # A stored basis is dear to keep orthonormal, and any basis is dear beside a few rows.
    return dim <= 200 or (has_coordinates(run) and 4 * len(sample.residual) >= dim)


@helper(lean=True)
def _choose_solver(run: Run, which: int) -> int:
    """One of `_QR`, `_LSQR` and `_CHOLESKY`, which also stands for `_CG`."""
    if which == _QR or which == _LSQR or not run.here.grad_norm < np.inf:
        return _LSQR if which != _QR else _QR
    is_sparse = sample_of(run.here).is_sparse or sample_of(run.here).is_in_blocks
    if which == _AUTO:
        return _QR if _suits_qr(run) else _CHOLESKY if is_sparse else _LSQR
    if not is_sparse:
        fail("this linear_solver needs terms, a sparse jac or jac_sparsity", ())
    return _CHOLESKY


@linked(on_error=abandon)
def _fit(
    run: Run, searches: bool, loss: int, f_scale: float, which: int, max_inner: int, ftol: float
) -> None:
    if not has_residual(run):
        fail("gauss_newton.solve needs a problem with a residual", ())
    if not 0.0 < f_scale < np.inf:
        fail("f_scale must be positive and finite, not {}", (f_scale,))
    if not 0.0 <= ftol < 1.0:
        fail("ftol must be at least 0 and less than 1, not {}", (ftol,))
    fit, method = fit_of(run), new(run.arena, _Method)
    fit.loss, fit.loss_scale = loss, f_scale
    begin(run, _PATIENCE)
    method.searches, method.line = searches, new_line(run, False, 1e-4, 0.9)
    method.solver, method.max_inner = _choose_solver(run, which), max_inner or 100 * run.space.dim
    method.model = model = new_model(run, run.space.dim if method.solver == _QR else run.space.size)
    model.ftol = ftol
    if method.solver == _QR:
        method.dense = new_dense(run, model)
    elif method.solver == _LSQR:
        method.iterative = new_lsqr(run, model, method.max_inner)
    else:
        factor = CHEAPER if which == _AUTO else WHOLE if which == _CHOLESKY else PARTIAL
        method.sparse = new_sparse(run, factor, not searches, method.max_inner)
    if has(run.problem, JVP) and run.space.dim > 0:
        check_adjoint(run, model)
    method.radius = method.least_promise = method.gain = np.inf
    _iterate(run, method)
    if run.status == Status.STALLED.value and not is_differenced(run):
        _suspect_jacobian(run, method)


@linked(lean=True)
def _iterate(run: Run, method: _Method) -> None:
    """Linearise the residual, minimise that model, and move by one of the two methods."""
    _examine(run, method)
    while not finished(run):
        before, tolerance = run.here.fun, method.model.ftol * run.here.fun
        if method.model.promise < tolerance or max(method.gain, method.model.fall) < tolerance:
            if not _leap(run, method, tolerance):
                run.status = Status.MAX_TIME.value if run.expired else Status.CONVERGED.value
                return
        elif method.searches:
            _search(run, method)
        else:
            _trust(run, method)
        method.gain = before - run.here.fun if run.accepted else method.gain
        _examine(run, method)


@linked(lean=True)
def _examine(run: Run, method: _Method) -> None:
    """Model the residual if the point is new, propose a step, and inform the stopping rule."""
    model = method.model
    if not max(run.gtol, 0.0) < run.here.grad_norm < np.inf or run.space.dim == 0:
        return  # the run is over
    if run.nit == 0 or run.accepted:
        linearize(run, model)
        if method.solver == _CHOLESKY and not take_point(run, model, method.sparse):
            method.solver, method.iterative = _LSQR, new_lsqr(run, model, method.max_inner)
            model.sees_all = False
        if method.solver == _QR:
            assemble(run, model, method.dense, not method.searches)
        elif method.solver == _LSQR:
            prepare(run, model, method.iterative)
    first = run.nit == 0 and not method.searches and method.solver != _CHOLESKY
    _propose(run, method, _first_radius(run, model) if first else method.radius)
    if np.isnan(model.fall):
        run.status = Status.NOT_FINITE.value
    run.outlook = outlook(run, model)
    run.is_trusted = run.outlook in (ARRIVED, NO_GAIN) and model.sees_all
    if model.promise < 0.9 * method.least_promise:  # progress that the gradient's norm may hide
        method.least_promise, run.idle = model.promise, 0.0


@linked(lean=True)
def _propose(run: Run, method: _Method, radius: float) -> None:
    """Minimise the model within the radius, and aim the line along that step."""
    method.radius = radius
    if method.solver == _QR:
        dense_step(run, method.model, method.dense, radius, method.line.direction)
    elif method.solver == _CHOLESKY:
        if method.searches:
            method.sparse.damping = 0.0
        sparse_step(run, method.model, method.sparse, radius, method.line.direction)
    else:
        lsqr(run, method.model, method.iterative, radius, method.line.direction)
    aim(run, method.line)  # its verdict on the angle would refuse good steps in scaled variables


@helper(lean=True)
def _first_radius(run: Run, model: Model) -> float:
    return max(model.terms, misfit(run))


@linked(lean=True)
def _trust(run: Run, method: _Method) -> None:
    """One iteration of Levenberg-Marquardt."""
    model, ratio = method.model, _try_step(run, method)
    if method.solver == _CHOLESKY:  # to seek the edge of a region would take several factors
        adapt_damping(method.sparse, ratio)
        method.radius = np.inf if ratio > 1e-4 else 0.5 * model.size
    elif not ratio >= 0.25:
        method.radius = (0.5 if ratio > 0.0 else 0.25) * model.size
    elif ratio > 0.75:
        method.radius = max(method.radius, (10.0 if abs(ratio - 1) < 1e-3 else 2.0) * model.size)
    adapt_caution(run, ratio)
    advance(run, method.line.length, ratio > 1e-4)


@helper(lean=True)
def _try_step(run: Run, method: _Method) -> float:
    """Evaluate the trial point. Returns the real fall over the model's, or NaN."""
    space, here, trial, line = run.space, run.here, run.trial, method.line
    step, fall = line.direction, method.model.fall
    move(run, step, trial)
    evaluate(run, trial)
    falls_short = here.fun - trial.fun + rounding(run) < 0.75 * fall
    if falls_short and method.solver == _QR and bend_step(run, method.model, method.dense, step):
        aim(run, line)
        move(run, step, trial)
        evaluate(run, trial)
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
    t = _descend(run, line)
    if t == 0.0 and method.radius == np.inf and run.outlook != NO_GAIN:
        _propose(run, method, min(_first_radius(run, model), 0.1 * model.size))
        t = _descend(run, line)
    adapt_caution(run, t)
    damped = model.size > 0.9 * method.radius
    method.radius = 4.0 * t * model.size if t > 0.0 and (damped or t < 1e-2) else np.inf
    advance(run, t * line.length, t > 0.0)


@helper(lean=True)
def _descend(run: Run, line: Line) -> float:
    return wolfe(run, line, 1.0) if -np.inf < line.slope < 0.0 else 0.0


@linked(lean=True)
def _leap(run: Run, method: _Method, tolerance: float) -> bool:
    """Steps may gain little only because they are damped. So try the undamped one, and parts of it.
    Returns whether that gained more than the tolerance."""
    model, line, before, t = method.model, method.line, run.here.fun, 1.0
    if model.promise < np.inf:
        copy(model.leap, line.direction)
    elif method.solver == _CHOLESKY:
        undamped_step(run, model, method.sparse, line.direction)
    else:
        lsqr(run, model, method.iterative, np.inf, line.direction)
    aim(run, line)
    least = rounding(run)
    while least < -t * (1.0 - 0.5 * t) * line.slope < np.inf and not run.expired:
        if try_step(run, line, t) < -least:
            differentiate(run, run.trial)
            if run.trial.grad_norm < np.inf:
                advance(run, t * line.length, True)
                break
        t, least = 0.5 * t, max(tolerance, least)
    if 0.0 < before - run.here.fun <= tolerance:
        announce(run)
    return before - run.here.fun > tolerance


@linked(lean=True)
def _suspect_jacobian(run: Run, method: _Method) -> None:
    """In badly scaled variables a wrong slope shows only along a step that is scaled too."""
    size = max(1e-4 * misfit(run), 1e-6 * method.model.terms)
    _propose(run, method, size)
    if slope_is_wrong(run, size / method.model.size, method.line.direction):
        run.status = Status.BAD_GRADIENT.value
