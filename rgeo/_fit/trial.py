"""Trying the step that the model proposes, and bending it along a valley if it falls short."""

import numpy as np

from rgeo._bundle.space import carry, inner
from rgeo._fit.linear_solvers import (
    CHOLESKY,
    QR,
)
from rgeo._fit.method import Method, has_clipped
from rgeo._fit.qr_step import correct_step
from rgeo._fit.sparse_correction import correct_sparse_step
from rgeo._native.jit import helper, linked
from rgeo._objective.evaluation import differentiate, evaluate
from rgeo._run.moves import move
from rgeo._run.state import Run
from rgeo._scaling.noise import measure_noise, rounding
from rgeo._steps.step_length import aim, try_step


@linked(lean=True)
def _correct(run: Run, method: Method) -> None:
    """Try to make up for a step that fell short; for a sparse one only if it gained nothing."""
    stepper, step, is_corrected = method.stepper, method.line.direction, False
    if stepper.solver == QR and not has_clipped(method):
        is_corrected = correct_step(run, method.model, stepper.dense, step)
        if is_corrected:
            move(run, step, run.trial)
            evaluate(run, run.trial)
    elif stepper.solver == CHOLESKY and run.trial.fun > run.here.fun:
        is_corrected = correct_sparse_step(run, method.model, stepper.sparse, step)
    if is_corrected:
        aim(run, method.line)


@helper(lean=True)
def try_proposal(run: Run, method: Method) -> float:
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
def succeeds_if_corrected(run: Run, method: Method) -> bool:
    """Whether the whole step fails as it is, but does well once corrected."""
    line = method.line
    if not try_step(run, line, 1.0) > 0.0:
        return False
    if not correct_sparse_step(run, method.model, method.stepper.sparse, line.step):
        return False
    differentiate(run, run.trial)
    return run.trial.grad_norm < np.inf
